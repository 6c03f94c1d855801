//! Posting, reading and deleting messages.

use std::collections::HashSet;
use std::fmt::Write;

use bytes::Bytes;
use http::StatusCode;
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{ClaimId, Delete, Guard, NewMessage, Pop, Post};
use quorate_state_machine::{Listing, Marker, MessageId, Outcome, Refusal};

use crate::call::Call;
use crate::error::{ApiError, ApiResult, excerpt};
use crate::input::idempotency;
use crate::input::json::{Json, Object};
use crate::reply::{self, JsonText, Shown};
use crate::routes::Version;

/// More would make a header longer than the 64 KiB that Python's HTTP client reads.
const LOCATION_IDS_MAX: usize = 3000;

pub(super) async fn post(call: &Call<'_>) -> ApiResult {
    let example = if call.is_v1() { r#"[{"ttl": 300, "body": ...}]"# } else { r#"{"messages": [{"body": ...}]}"# };
    let (client_high, client_low) = call.client.map(|client| client.halves()).unwrap_or_default();
    let post = Post {
        messages: call.json(example, |document| read_post(call, document))?,
        client_high,
        client_low,
        create_queue: !call.is_v1(),
        use_policy: call.version == Version::V2,
        request_bytes: call.body.len() as u64,
        default_ttl_s: call.limits().default_message_ttl,
    };
    let ids = store(call, post).await?;
    let path = call.queue_path() + "/messages";
    let response = JsonText::default()
        .raw(if call.is_v1() { r#"{"partial":false,"resources":["# } else { r#"{"resources":["# })
        .each(&ids, |out, id| _ = out.raw("\"").raw(&path).raw("/").plain(id).raw("\""))
        .raw("]}")
        .reply(StatusCode::CREATED);
    let mut location = path;
    for (index, id) in ids.iter().take(LOCATION_IDS_MAX).enumerate() {
        write!(location, "{}{id}", if index == 0 { "?ids=" } else { "," }).unwrap_or_default();
    }
    Ok(reply::located(response, location))
}

async fn store(call: &Call<'_>, mut post: Post) -> ApiResult<Vec<MessageId>> {
    let node = call.node.once(idempotency::of(call, &[b"post", &call.body])?);
    // Plain text must not enter the log even to be refused, so where encryption is in play the queue is asked first.
    let mut plain_copy = None;
    if node.encryption_is_possible() {
        let queue = call.queue.clone();
        match call.node.read(move |view| view.encrypts(&queue)).await? {
            true => seal(call, &mut post)?,
            false => plain_copy = Some(post.clone()),
        }
    }
    let mut outcome = node.execute(call.queue.clone(), Action::Post(post)).await?;
    // Encryption was turned on while this post was under way.
    if let Some(mut post) = plain_copy.filter(|_| outcome == Refusal::MustEncrypt.into()) {
        seal(call, &mut post)?;
        outcome = node.execute(call.queue.clone(), Action::Post(post)).await?;
    }
    match outcome {
        Outcome::Posted(ids) => Ok(ids),
        Outcome::Refused(refusal) => Err(call.refused(refusal)),
        other => Err(ApiError::unexpected(&other)),
    }
}

fn seal(call: &Call<'_>, post: &mut Post) -> ApiResult<()> {
    let all_sealed =
        post.messages.iter_mut().all(|message| call.app.security.keyring.seal(&call.queue.project, message));
    all_sealed.then_some(()).ok_or_else(ApiError::missing_key)
}

fn read_post(call: &Call<'_>, document: Json<'_>) -> ApiResult<Vec<NewMessage>> {
    let items = match call.is_v1() {
        true => document.array("the body of a v1 post")?,
        false => document.object("the body of a post after v1")?.require("messages", "the body")?.array("messages")?,
    };
    let count_max = call.limits().v1_max_post_messages as usize;
    if items.is_empty() {
        return Err(ApiError::invalid("the post has no messages"));
    } else if call.is_v1() && items.len() > count_max {
        return Err(ApiError::invalid(format!(
            "the post has {} messages, but may have 1 to {count_max} in v1",
            items.len()
        )));
    }
    let read =
        |(index, item): (usize, Json<'_>)| read_message(call, index, &item.object(format_args!("messages[{index}]"))?);
    items.into_iter().enumerate().map(read).collect()
}

fn read_message(call: &Call<'_>, index: usize, fields: &Object<'_>) -> ApiResult<NewMessage> {
    let limits = call.limits();
    let whole = |key, range| {
        fields.get(key).map(|value| value.whole(format_args!("messages[{index}].{key}"), range)).transpose()
    };
    let ttl_s = whole("ttl", limits.message_ttl())?;
    if ttl_s.is_none() && call.is_v1() {
        let (min, max) = limits.message_ttl().into_inner();
        return Err(ApiError::invalid_body(format!(
            "messages[{index}] has no \"ttl\"; v1 needs one from {min} to {max}"
        )));
    }
    let delay_s = if call.version == Version::V2 { whole("delay", 0..=limits.max_message_delay)? } else { None };
    let group = fields.get("group").filter(|_| call.version == Version::V2).map(|value| read_group(call, index, value));
    let body = fields
        .get_even_null("body")
        .ok_or_else(|| ApiError::invalid_body(format!("messages[{index}] has no \"body\"")))?;
    let body = body.text().as_bytes();
    // The text is the request's own buffer, unless that had to be turned into UTF-8.
    let body = if call.body.as_ptr_range().contains(&body.as_ptr()) {
        call.body.slice_ref(body)
    } else {
        Bytes::copy_from_slice(body)
    };
    Ok(NewMessage { body, ttl_s, delay_s, key_id: 0, group: group.transpose()?.unwrap_or(0) })
}

/// Only a hash is kept. Two groups that shared one would wait for each other, and no more.
fn read_group(call: &Call<'_>, index: usize, value: Json<'_>) -> ApiResult<u64> {
    let (name, length_max) =
        (value.string(format_args!("messages[{index}].group"))?, call.limits().max_group_length as usize);
    match name.chars().count() {
        length if (1..=length_max).contains(&length) => Ok(idempotency::hash(&[name.as_bytes()])[0].max(1)),
        length => Err(ApiError::invalid(format!(
            "messages[{index}].group has {length} characters, but may have 1 to {length_max}"
        ))),
    }
}

pub(super) async fn get_many(call: &Call<'_>) -> ApiResult {
    let Some(ids) = call.query.list("ids", call.limits().max_get_ids)? else { return list(call).await };
    let mut seen = HashSet::new();
    let ids: Vec<_> = ids.into_iter().filter_map(MessageId::parse).filter(|id| seen.insert(*id)).collect();
    let found = call.node.read_queue(&call.queue, move |queue| queue.messages(&ids)).await?;
    let mut messages = found.ok_or_else(|| call.refused(Refusal::NoSuchQueue))?;
    call.open(&mut messages)?;
    match messages.is_empty() {
        false => Ok(JsonText::default().message_collection(call, &messages, Shown::Read).reply(StatusCode::OK)),
        true if call.is_v1() => Ok(reply::no_content()),
        true => Err(ApiError::not_found(format!("the queue {} has none of these messages", call.queue.name))),
    }
}

async fn list(call: &Call<'_>) -> ApiResult {
    let query = &call.query;
    let listing = Listing {
        after: query.get("marker").map_or(Marker::Position(0), parse_marker),
        limit: call.page_limit()?,
        hidden_client: if query.flag("echo")? { None } else { call.client },
        include_claimed: query.flag("include_claimed")?,
        include_delayed: call.version == Version::V2 && query.flag("include_delayed")?,
    };
    let mut messages = call.node.list_messages(&call.queue, listing).await?;
    call.open(&mut messages)?;
    if messages.is_empty() && call.is_v1() {
        return Ok(reply::no_content());
    }
    // pyrax follows a link only if its marker is digits.
    let marker = messages.last().map(|last| last.position.to_string());
    Ok(JsonText::default()
        .raw(r#"{"messages":"#)
        .messages(call, &messages, Shown::Read)
        .raw(",")
        .links(call, &(call.queue_path() + "/messages"), marker.as_deref())
        .raw("}")
        .reply(StatusCode::OK))
}

/// openstacksdk ignores links and sends the last message's id. Nothing comes after a marker that we never issued.
fn parse_marker(text: &str) -> Marker {
    MessageId::parse(text).map_or_else(|| Marker::Position(text.parse().unwrap_or(u64::MAX)), Marker::Message)
}

pub(super) async fn get_one(call: &Call<'_>) -> ApiResult {
    let id = MessageId::parse(&call.item);
    let found = call.node.read_queue(&call.queue, move |queue| queue.messages(id.as_slice())).await?;
    let mut message = found.ok_or_else(|| call.refused(Refusal::NoSuchQueue))?.pop().ok_or_else(|| {
        ApiError::not_found(format!(
            "the queue {} has no message {:?}; it may have expired",
            call.queue.name,
            excerpt(&call.item)
        ))
    })?;
    call.open(std::slice::from_mut(&mut message))?;
    Ok(JsonText::default().message(call, &call.queue_path(), &message, Shown::Read).reply(StatusCode::OK))
}

pub(super) async fn delete_one(call: &Call<'_>) -> ApiResult {
    delete(call, &[&call.item], call.query.get("claim_id").map(|claim| vec![claim]), Guard::Unclaimed).await
}

pub(super) async fn delete_many(call: &Call<'_>) -> ApiResult {
    let (limits, behaviour) = (call.limits(), &call.app.settings.behaviour);
    let pop = if call.is_v1() { None } else { call.query.whole("pop", 1..=limits.max_claim_limit)? };
    let ids = match (call.query.list("ids", limits.max_delete_ids)?, pop) {
        (Some(ids), None) => ids,
        (None, Some(limit)) => return pop_messages(call, limit).await,
        (Some(_), Some(_)) => return Err(ApiError::invalid("give either ids or pop, not both")),
        (None, None) if call.is_v1() => {
            return Err(ApiError::missing_parameter("ids is missing; name the messages to delete"));
        }
        (None, None) => return Err(ApiError::missing_parameter("give either ids or pop")),
    };
    let mut claims = call.query.list("claim_ids", limits.max_delete_ids)?;
    if let Some(claim) = call.query.get("claim_id") {
        claims.get_or_insert_default().push(claim);
    }
    if claims.is_none() && behaviour.require_claim_ids && call.version == Version::V2 {
        return Err(ApiError::missing_parameter("claim_ids is missing; this server requires it beside ids"));
    }
    let spares_claimed = call.is_v1() && !behaviour.v1_bulk_delete_claimed;
    delete(call, &ids, claims, if spares_claimed { Guard::Unclaimed } else { Guard::None }).await
}

/// A malformed message id is one that does not exist, and a malformed claim id one that holds nothing.
async fn delete(call: &Call<'_>, ids: &[&str], claims: Option<Vec<&str>>, without_claims: Guard) -> ApiResult {
    let delete = Delete {
        ids: ids.iter().filter_map(|id| Some(MessageId::parse(id)?.0)).collect(),
        guard: if claims.is_some() { Guard::HeldByClaims } else { without_claims }.into(),
        claims: claims.into_iter().flatten().filter_map(ClaimId::parse).collect(),
    };
    call.execute(Action::Delete(delete)).await.map(|_| reply::no_content())
}

async fn pop_messages(call: &Call<'_>, limit: u32) -> ApiResult {
    match call.execute(Action::Pop(Pop { limit, key_ids: call.app.security.keyring.key_ids() })).await? {
        Outcome::Popped(mut messages) => {
            call.open(&mut messages)?;
            Ok(JsonText::default().message_collection(call, &messages, Shown::Popped).reply(StatusCode::OK))
        }
        other => Err(ApiError::unexpected(&other)),
    }
}
