//! Reading and deleting messages.

use std::collections::HashSet;

use http::StatusCode;
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{ClaimId, Delete, Guard, Pop};
use quorate_state_machine::{Listing, Marker, MessageId, Outcome, Refusal};

use crate::call::Call;
use crate::error::{ApiError, ApiResult, excerpt};
use crate::message_text::{self, Shown};
use crate::reply;
use crate::routes::Version;

pub(super) async fn get_many(call: &Call<'_>) -> ApiResult {
    let Some(ids) = call.query.list("ids", call.limits().max_get_ids)? else {
        return list(call).await;
    };
    let mut seen = HashSet::new();
    let ids: Vec<_> = ids
        .into_iter()
        .filter_map(MessageId::parse)
        .filter(|id| seen.insert(*id))
        .collect();
    let found = call
        .node
        .read_queue_charged(&call.queue, move |queue| queue.messages(&ids))
        .await?;
    let messages = found
        .value
        .ok_or_else(|| call.refused(Refusal::NoSuchQueue))?;
    match messages.is_empty() {
        false => Ok(message_text::collection(call, messages, Shown::Read)
            .await?
            .reply(StatusCode::OK)),
        true if call.is_v1() => Ok(reply::no_content()),
        true => Err(ApiError::not_found(format!(
            "the queue {} has none of these messages",
            call.queue.name
        ))),
    }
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
        include_delayed: call.version == Version::V2 && query.flag("include_delayed")?,
    };
    let page = call
        .node
        .list_messages_charged(&call.queue, listing)
        .await?;
    if page.value.is_empty() && call.is_v1() {
        return Ok(reply::no_content());
    }
    // pyrax follows a link only if its marker is digits.
    let marker = page.value.last().map(|last| last.position.to_string());
    Ok(
        message_text::after_text(call, r#"{"messages":["#, page.value, Shown::Read)
            .await?
            .raw("],")
            .links(call, &(call.queue_path() + "/messages"), marker.as_deref())
            .raw("}")
            .reply(StatusCode::OK),
    )
}

/// openstacksdk ignores links and sends the last message's id. Nothing comes after a marker that we
/// never issued.
fn parse_marker(text: &str) -> Marker {
    MessageId::parse(text).map_or_else(
        || Marker::Position(text.parse().unwrap_or(u64::MAX)),
        Marker::Message,
    )
}

pub(super) async fn get_one(call: &Call<'_>) -> ApiResult {
    let id = MessageId::parse(&call.item);
    let found = call
        .node
        .read_queue_charged(&call.queue, move |queue| queue.messages(id.as_slice()))
        .await?;
    let message = found
        .value
        .ok_or_else(|| call.refused(Refusal::NoSuchQueue))?
        .pop()
        .ok_or_else(|| {
            ApiError::not_found(format!(
                "the queue {} has no message {:?}; it may have expired",
                call.queue.name,
                excerpt(&call.item)
            ))
        })?;
    Ok(
        message_text::after_text(call, "", vec![message], Shown::Read)
            .await?
            .reply(StatusCode::OK),
    )
}

pub(super) async fn delete_one(call: &Call<'_>) -> ApiResult {
    delete(
        call,
        &[&call.item],
        call.query.get("claim_id").map(|claim| vec![claim]),
        Guard::Unclaimed,
    )
    .await
}

pub(super) async fn delete_many(call: &Call<'_>) -> ApiResult {
    let (limits, behaviour) = (call.limits(), &call.app.settings.behaviour);
    let pop = if call.is_v1() {
        None
    } else {
        call.query.whole("pop", 1..=limits.max_claim_limit)?
    };
    let ids = match (call.query.list("ids", limits.max_delete_ids)?, pop) {
        (Some(ids), None) => ids,
        (None, Some(limit)) => return pop_messages(call, limit).await,
        (Some(_), Some(_)) => return Err(ApiError::invalid("give either ids or pop, not both")),
        (None, None) if call.is_v1() => {
            return Err(ApiError::missing_parameter(
                "ids is missing; name the messages to delete",
            ));
        }
        (None, None) => return Err(ApiError::missing_parameter("give either ids or pop")),
    };
    let mut claims = call.query.list("claim_ids", limits.max_delete_ids)?;
    if let Some(claim) = call.query.get("claim_id") {
        claims.get_or_insert_default().push(claim);
    }
    if claims.is_none() && behaviour.require_claim_ids && call.version == Version::V2 {
        return Err(ApiError::missing_parameter(
            "claim_ids is missing; this server requires it beside ids",
        ));
    }
    let spares_claimed = call.is_v1() && !behaviour.v1_bulk_delete_claimed;
    delete(
        call,
        &ids,
        claims,
        if spares_claimed {
            Guard::Unclaimed
        } else {
            Guard::None
        },
    )
    .await
}

/// A malformed message id is one that does not exist, and a malformed claim id one that holds
/// nothing.
async fn delete(
    call: &Call<'_>,
    ids: &[&str],
    claims: Option<Vec<&str>>,
    without_claims: Guard,
) -> ApiResult {
    let delete = Delete {
        ids: ids
            .iter()
            .filter_map(|id| Some(MessageId::parse(id)?.0))
            .collect(),
        guard: if claims.is_some() {
            Guard::HeldByClaims
        } else {
            without_claims
        }
        .into(),
        claims: claims
            .into_iter()
            .flatten()
            .filter_map(ClaimId::parse)
            .collect(),
    };
    call.execute(Action::Delete(delete))
        .await
        .map(|_| reply::no_content())
}

async fn pop_messages(call: &Call<'_>, limit: u32) -> ApiResult {
    match call
        .execute(Action::Pop(Pop {
            limit,
            key_ids: call.app.security.keyring.key_ids(),
        }))
        .await?
    {
        Outcome::Popped(messages) => {
            let _held = message_text::hold(call, &messages);
            Ok(message_text::collection(call, messages, Shown::Popped)
                .await?
                .reply(StatusCode::OK))
        }
        other => Err(ApiError::unexpected(&other)),
    }
}
