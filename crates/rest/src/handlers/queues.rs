//! Queues and their metadata.

use http::StatusCode;
use quorate_cluster::Weigh;
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{
    CreateQueue, DeleteQueue, Metadata, PatchMetadata, PurgeQueue, ReplaceMetadata,
};
use quorate_state_machine::{Message, Outcome, Refusal};
use serde_json::json;

use crate::call::Call;
use crate::error::{ApiError, ApiResult, excerpt};
use crate::input::json::Json;
use crate::input::{headers, metadata};
use crate::reply::{self, JsonText, Response, iso_time};
use crate::routes::Version;

pub(crate) const PATCH_MEDIA_TYPE: &str = "application/openstack-messaging-v2.0-json-patch";

fn read_metadata(call: &Call<'_>, document: Json<'_>) -> ApiResult<Metadata> {
    metadata::parse(document.object("the metadata")?, call)
}

pub(super) async fn create(call: &Call<'_>) -> ApiResult {
    let metadata = if call.is_v1() {
        None
    } else {
        call.optional_json(|document| read_metadata(call, document))?
    };
    let is_new = call
        .execute(Action::CreateQueue(CreateQueue { metadata }))
        .await?
        == Outcome::QueueCreated;
    Ok(reply::located(
        reply::empty(if is_new {
            StatusCode::CREATED
        } else {
            StatusCode::NO_CONTENT
        }),
        call.queue_path(),
    ))
}

pub(super) async fn delete(call: &Call<'_>) -> ApiResult {
    call.execute(Action::DeleteQueue(DeleteQueue {}))
        .await
        .map(|_| reply::no_content())
}

pub(super) async fn purge(call: &Call<'_>) -> ApiResult {
    let named = call.optional_json(|document| {
        let types = document
            .object("the body")?
            .require("resource_types", "the body")?
            .array("resource_types")?;
        types
            .into_iter()
            .map(|item| item.string("an item of resource_types"))
            .collect::<ApiResult<Vec<_>>>()
    })?;
    if let Some(unknown) = named
        .iter()
        .flatten()
        .find(|name| !["messages", "subscriptions"].contains(&name.as_str()))
    {
        return Err(ApiError::invalid(format!(
            "resource_types has {:?}, but may have messages and subscriptions",
            excerpt(unknown)
        )));
    }
    let spares = |kind: &str| {
        named
            .as_ref()
            .is_some_and(|named| named.iter().all(|name| name != kind))
    };
    let purge = PurgeQueue {
        spare_messages: spares("messages"),
        spare_subscriptions: spares("subscriptions"),
    };
    call.execute(Action::PurgeQueue(purge))
        .await
        .map(|_| reply::no_content())
}

pub(super) async fn exists(call: &Call<'_>) -> ApiResult {
    let queue = call.queue.clone();
    let found = call.node.read(move |view| view.summary(&queue)).await?;
    found
        .map(|_| reply::no_content())
        .ok_or_else(|| call.refused(Refusal::NoSuchQueue))
}

pub(super) async fn get_metadata(call: &Call<'_>) -> ApiResult {
    let queue = call.queue.clone();
    let found = call
        .node
        .read_charged(call.account(), move |view| view.metadata(&queue))
        .await?;
    match found.value {
        None if call.is_v1() => Err(call.refused(Refusal::NoSuchQueue)),
        stored => Ok(show_metadata(call, stored.unwrap_or_default()).await),
    }
}

pub(super) async fn replace_metadata(call: &Call<'_>) -> ApiResult {
    let metadata = Some(call.json(r#"{"owner": "billing"}"#, |document| {
        read_metadata(call, document)
    })?);
    call.execute(Action::ReplaceMetadata(ReplaceMetadata { metadata }))
        .await?;
    Ok(reply::located(
        reply::no_content(),
        call.queue_path() + "/metadata",
    ))
}

pub(super) async fn patch_metadata(call: &Call<'_>) -> ApiResult {
    let (media_type, _) = headers::content_type(&call.request.headers);
    if !media_type.eq_ignore_ascii_case(PATCH_MEDIA_TYPE) {
        let problem = format!(
            "Content-Type is {:?}, but must be {PATCH_MEDIA_TYPE}",
            excerpt(media_type)
        );
        return Err(ApiError::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            "Unsupported media type",
            problem,
        ));
    }
    let example = r#"[{"op": "add", "path": "/metadata/owner", "value": "billing"}]"#;
    let edits = call.json(example, |document| metadata::parse_patch(document, call))?;
    call.wait_for_reply_room().await?;
    match call
        .execute(Action::PatchMetadata(PatchMetadata {
            edits,
            bytes_max: call.limits().max_metadata_bytes.into(),
        }))
        .await?
    {
        Outcome::Metadata(metadata) => Ok(show_metadata(call, metadata).await),
        other => Err(ApiError::unexpected(&other)),
    }
}

/// v2 fills in the reserved keys that are unset.
async fn show_metadata(call: &Call<'_>, metadata: Metadata) -> Response {
    let defaults = metadata::reserved_defaults(call.limits());
    let is_v2 = call.version == Version::V2;
    let work_bytes = metadata.weight() / 4;
    let write = move || {
        let unset = defaults
            .iter()
            .filter(|(key, _)| is_v2 && metadata.get(key).is_none());
        let stored = metadata
            .entries
            .iter()
            .map(|entry| (entry.key.as_str(), entry.value.as_str()));
        JsonText::default()
            .object(stored.chain(unset.map(|(key, value)| (*key, value.as_str()))))
            .reply(StatusCode::OK)
    };
    call.compute(work_bytes, write).await
}

pub(super) async fn stats(call: &Call<'_>) -> ApiResult {
    let stats = match call
        .node
        .read_queue(&call.queue, |queue| queue.stats())
        .await?
    {
        None if call.is_v1() => return Err(call.refused(Refusal::NoSuchQueue)),
        stats => stats.unwrap_or_default(),
    };
    let mut messages = json!({"free": stats.total - stats.claimed, "claimed": stats.claimed, "total": stats.total});
    let describe = |(message, created_s): (Message, u64)| json!({"href": format!("{}/messages/{}", call.queue_path(), message.id), "age": message.age_s, "created": iso_time(created_s)});
    if let Some([oldest, newest]) = stats.oldest_and_newest {
        (messages["oldest"], messages["newest"]) = (describe(oldest), describe(newest));
    }
    Ok(reply::json(StatusCode::OK, &json!({"messages": messages})))
}
