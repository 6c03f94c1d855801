//! Queues, their metadata and their stats.

use http::StatusCode;
use quorate_cluster::Weigh;
use quorate_service::excerpt;
use quorate_service::metadata::reserved_defaults;
use quorate_state_machine::Message;
use quorate_state_machine::proto::{Metadata, PurgeQueue};
use serde::Serialize;

use crate::call::Call;
use crate::error::{ApiError, ApiResult};
use crate::input::json::Json;
use crate::input::{headers, metadata};
use crate::render::reply::{self, JsonText, Response, iso_time};

/// Writing this many bytes of metadata is as much work as parsing one.
const WRITTEN_BYTES_PER_BYTE: usize = 4;

#[derive(Serialize)]
struct Stats {
    messages: MessageCounts,
}

#[derive(Serialize)]
struct MessageCounts {
    claimed: u64,
    /// Only if it is asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    delayed: Option<u64>,
    /// All that are not claimed, as in Zaqar, which counts the delayed ones too.
    free: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    newest: Option<QueueEnd>,
    #[serde(skip_serializing_if = "Option::is_none")]
    oldest: Option<QueueEnd>,
    total: u64,
}

#[derive(Serialize)]
struct QueueEnd {
    age: u64,
    created: String,
    href: String,
}

pub(super) async fn create(call: &Call<'_>) -> ApiResult {
    let read = |document: Json<'_>| metadata::parse(document, call.version, &call.caller);
    let metadata = if call.is_v1() {
        None
    } else {
        call.optional_json(read)?
    };
    let is_new = call.caller.create_queue(&call.queue, metadata).await?;

    let status = if is_new {
        StatusCode::CREATED
    } else {
        StatusCode::NO_CONTENT
    };
    Ok(reply::located(reply::empty(status), call.queue_path()))
}

pub(super) async fn delete(call: &Call<'_>) -> ApiResult {
    call.caller.delete_queue(&call.queue).await?;
    Ok(reply::no_content())
}

/// Without a body, everything goes.
pub(super) async fn purge(call: &Call<'_>) -> ApiResult {
    let purge = call.optional_json(read_purge)?.unwrap_or_default();
    call.caller.purge_queue(&call.queue, purge).await?;
    Ok(reply::no_content())
}

fn read_purge(document: Json<'_>) -> ApiResult<PurgeQueue> {
    let fields = document.object("the body")?;
    let items = fields
        .require("resource_types", "the body")?
        .array("resource_types")?;

    let mut purge = PurgeQueue {
        spare_messages: true,
        spare_subscriptions: true,
    };
    for item in items {
        match item.string("an item of resource_types")?.as_str() {
            "messages" => purge.spare_messages = false,
            "subscriptions" => purge.spare_subscriptions = false,
            unknown => {
                return Err(ApiError::invalid(format!(
                    "resource_types has {:?}, but may have messages and subscriptions",
                    excerpt(unknown)
                )));
            }
        }
    }
    Ok(purge)
}

pub(super) async fn exists(call: &Call<'_>) -> ApiResult {
    if call.caller.queue_exists(&call.queue).await? {
        Ok(reply::no_content())
    } else {
        Err(call.no_such_queue())
    }
}

/// In v1.1 and v2, a queue that does not exist has empty metadata.
pub(super) async fn get_metadata(call: &Call<'_>) -> ApiResult {
    let found = call.caller.get_metadata(&call.queue).await?;
    match found.value {
        None if call.is_v1() => Err(call.no_such_queue()),
        stored => Ok(show_metadata(call, stored.unwrap_or_default()).await),
    }
}

pub(super) async fn replace_metadata(call: &Call<'_>) -> ApiResult {
    let read = |document: Json<'_>| metadata::parse(document, call.version, &call.caller);
    let metadata = call.json(r#"{"owner": "billing"}"#, read)?;
    call.caller.replace_metadata(&call.queue, metadata).await?;
    Ok(reply::located(
        reply::no_content(),
        call.queue_path() + "/metadata",
    ))
}

pub(super) async fn patch_metadata(call: &Call<'_>) -> ApiResult {
    headers::check_is_patch(&call.request.headers)?;
    let example = r#"[{"op": "add", "path": "/metadata/owner", "value": "billing"}]"#;
    let edits = call.json(example, |document| {
        metadata::parse_patch(document, &call.caller)
    })?;

    let metadata = call.caller.patch_metadata(&call.queue, edits).await?;
    Ok(show_metadata(call, metadata).await)
}

/// v2 fills in the reserved keys that are unset.
async fn show_metadata(call: &Call<'_>, metadata: Metadata) -> Response {
    let defaults = reserved_defaults(call.limits());
    let is_v2 = call.is_v2();
    let work_bytes = metadata.weight() / WRITTEN_BYTES_PER_BYTE;

    let write = move || {
        let stored = metadata
            .entries
            .iter()
            .map(|entry| (entry.key.as_str(), entry.value.as_str()));
        let unset = defaults
            .iter()
            .filter(|(key, _)| is_v2 && metadata.get(key).is_none())
            .map(|(key, value)| (*key, value.as_str()));
        JsonText::default()
            .object(stored.chain(unset))
            .reply(StatusCode::OK)
    };
    call.caller.compute(work_bytes, write).await
}

/// In v1.1 and v2, a queue that does not exist has no messages.
pub(super) async fn stats(call: &Call<'_>) -> ApiResult {
    let stats = match call.caller.queue_stats(&call.queue).await? {
        None if call.is_v1() => return Err(call.no_such_queue()),
        stats => stats.unwrap_or_default(),
    };

    let describe = |(message, created_s): (Message, u64)| QueueEnd {
        age: message.age_s,
        created: iso_time(created_s),
        href: format!("{}/messages/{}", call.queue_path(), message.id),
    };
    let [oldest, newest] = match stats.oldest_and_newest {
        Some(ends) => ends.map(describe).map(Some),
        None => [None, None],
    };
    let messages = MessageCounts {
        claimed: stats.claimed,
        delayed: call.is_detailed()?.then_some(stats.delayed),
        free: stats.total - stats.claimed,
        newest,
        oldest,
        total: stats.total,
    };
    Ok(reply::json(StatusCode::OK, &Stats { messages }))
}
