//! Reading and deleting messages.
//!
//! A malformed message id is one that does not exist, and a malformed claim id one that holds
//! nothing.

use http::StatusCode;
use quorate_service::{DeleteGuard, Error, excerpt};
use quorate_state_machine::proto::ClaimId;
use quorate_state_machine::{Listing, Marker, MessageId, Refusal};

use crate::call::Call;
use crate::error::{ApiError, ApiResult};
use crate::render::messages::Shown;
use crate::render::reply;

/// Gets messages by id, or else lists them.
pub(super) async fn get_many(call: &Call<'_>) -> ApiResult {
    let Some(ids) = call.query.list("ids", call.limits().max_get_ids)? else {
        return list(call).await;
    };
    let messages = call
        .caller
        .get_messages(&call.queue, parse_ids(&ids))
        .await?;

    if messages.list.is_empty() && call.is_v1() {
        return Ok(reply::no_content());
    }
    if messages.list.is_empty() {
        let queue = call.queue.name();
        return Err(ApiError::not_found(format!(
            "the queue {queue} has none of these messages"
        )));
    }
    let style = call.message_style(Shown::Read)?;
    Ok(style
        .collection(&call.caller, messages)
        .await
        .reply(StatusCode::OK))
}

async fn list(call: &Call<'_>) -> ApiResult {
    let query = &call.query;
    let listing = Listing {
        after: query
            .get("marker")
            .map_or(Marker::Position(0), parse_marker),
        limit: call.page_limit()?,
        hidden_client: if query.flag("echo")? {
            None
        } else {
            call.client
        },
        include_claimed: query.flag("include_claimed")?,
        include_delayed: call.is_v2() && query.flag("include_delayed")?,
    };
    let page = call.caller.list_messages(&call.queue, listing).await?;
    if page.list.is_empty() && call.is_v1() {
        return Ok(reply::no_content());
    }

    // pyrax follows a link only if its marker is digits.
    let marker = page.list.last().map(|last| last.position.to_string());
    let path = call.queue_path() + "/messages";
    let next_page = marker.map(|marker| call.next_page(&path, &marker));

    let style = call.message_style(Shown::Read)?;
    let mut out = style.after(r#"{"messages":["#, &call.caller, page).await;
    Ok(out
        .raw("],")
        .links(next_page)
        .raw("}")
        .reply(StatusCode::OK))
}

/// openstacksdk ignores links and sends the last message's id. Nothing comes after a marker that we
/// never issued.
fn parse_marker(text: &str) -> Marker {
    match MessageId::parse(text) {
        Some(id) => Marker::Message(id),
        None => Marker::Position(text.parse().unwrap_or(u64::MAX)),
    }
}

pub(super) async fn get_one(call: &Call<'_>) -> ApiResult {
    let found = call
        .caller
        .get_messages(&call.queue, parse_ids(&[&call.item]))
        .await?;
    if found.list.is_empty() {
        let queue = call.queue.name();
        let id = excerpt(&call.item);
        return Err(ApiError::not_found(format!(
            "the queue {queue} has no message {id:?}; it may have expired"
        )));
    }

    let style = call.message_style(Shown::Read)?;
    Ok(style
        .after("", &call.caller, found)
        .await
        .reply(StatusCode::OK))
}

pub(super) async fn delete_one(call: &Call<'_>) -> ApiResult {
    let guard = match call.query.get("claim_id") {
        Some(claim) => held_by(&[claim]),
        None => DeleteGuard::Unclaimed,
    };
    delete(call, &[&call.item], guard).await
}

/// Deletes messages by id, or else pops them.
pub(super) async fn delete_many(call: &Call<'_>) -> ApiResult {
    let limits = call.limits();
    let pop_limit = if call.is_v1() {
        None
    } else {
        call.query.whole("pop", limits.claim_limit())?
    };
    let ids = call.query.list("ids", limits.max_delete_ids)?;

    match (ids, pop_limit) {
        (Some(ids), None) => delete(call, &ids, bulk_guard(call)?).await,
        (None, Some(limit)) => pop(call, limit).await,
        (Some(_), Some(_)) => Err(ApiError::invalid("give either ids or pop, not both")),
        (None, None) if call.is_v1() => Err(ApiError::missing_parameter(
            "ids is missing; name the messages to delete",
        )),
        (None, None) => Err(ApiError::missing_parameter("give either ids or pop")),
    }
}

fn bulk_guard(call: &Call<'_>) -> ApiResult<DeleteGuard> {
    let mut claims = call.query.list("claim_ids", call.limits().max_delete_ids)?;
    if let Some(claim) = call.query.get("claim_id") {
        claims.get_or_insert_default().push(claim);
    }

    let behaviour = &call.app.settings.behaviour;
    match claims {
        Some(claims) => Ok(held_by(&claims)),
        None if call.is_v2() && behaviour.require_claim_ids => Err(ApiError::missing_parameter(
            "claim_ids is missing; this server requires it beside ids",
        )),
        None if call.is_v1() && !behaviour.v1_bulk_delete_claimed => Ok(DeleteGuard::Unclaimed),
        None => Ok(DeleteGuard::None),
    }
}

async fn delete(call: &Call<'_>, ids: &[&str], guard: DeleteGuard) -> ApiResult {
    match call
        .caller
        .delete_messages(&call.queue, parse_ids(ids), guard)
        .await
    {
        Ok(()) => Ok(reply::no_content()),
        // v1 has one status for every claim that is wrong.
        Err(
            error @ Error::Refused {
                refusal: Refusal::ClaimDoesNotHold(_),
                ..
            },
        ) if call.is_v1() => {
            let mut error = ApiError::from(error);
            error.status = StatusCode::FORBIDDEN;
            Err(error)
        }
        Err(error) => Err(error.into()),
    }
}

async fn pop(call: &Call<'_>, limit: u32) -> ApiResult {
    // Before the pop, so that a mistake in it loses no message.
    let style = call.message_style(Shown::Popped)?;
    let messages = call.caller.pop_messages(&call.queue, limit).await?;
    Ok(style
        .collection(&call.caller, messages)
        .await
        .reply(StatusCode::OK))
}

fn parse_ids(ids: &[&str]) -> Vec<MessageId> {
    ids.iter().copied().filter_map(MessageId::parse).collect()
}

fn held_by(claims: &[&str]) -> DeleteGuard {
    DeleteGuard::HeldBy(claims.iter().copied().filter_map(ClaimId::parse).collect())
}
