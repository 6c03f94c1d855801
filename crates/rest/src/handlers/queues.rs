//! Queues and their metadata.

use std::time::{Duration, Instant};

use http::StatusCode;
use quorate_cluster::Unavailable;
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{CreateQueue, DeleteQueue, Metadata, PatchMetadata, PurgeQueue, ReplaceMetadata};
use quorate_state_machine::{Message, Outcome, Refusal};
use serde_json::{Value, json};

use crate::call::Call;
use crate::error::{ApiError, ApiResult, excerpt};
use crate::input::json::Json;
use crate::input::{headers, metadata};
use crate::reply::{self, JsonText, iso_time};
use crate::routes::Version;

pub(crate) const PATCH_MEDIA_TYPE: &str = "application/openstack-messaging-v2.0-json-patch";
/// In a v2 listing, any other parameter filters on metadata.
const LISTING_PARAMETERS: [&str; 5] = ["marker", "limit", "detailed", "with_count", "name"];
/// How many queues a filtered listing looks at in one read.
const FILTER_STEP: usize = 256;
const FILTER_TIME_MAX: Duration = Duration::from_secs(5);

fn read_metadata(call: &Call<'_>, document: Json<'_>) -> ApiResult<Metadata> {
    metadata::parse(document.object("the metadata")?, call)
}

pub(super) async fn create(call: &Call<'_>) -> ApiResult {
    let metadata = if call.is_v1() { None } else { call.optional_json(|document| read_metadata(call, document))? };
    let is_new = call.execute(Action::CreateQueue(CreateQueue { metadata })).await? == Outcome::QueueCreated;
    Ok(reply::located(
        reply::empty(if is_new { StatusCode::CREATED } else { StatusCode::NO_CONTENT }),
        call.queue_path(),
    ))
}

pub(super) async fn delete(call: &Call<'_>) -> ApiResult {
    call.execute(Action::DeleteQueue(DeleteQueue {})).await.map(|_| reply::no_content())
}

pub(super) async fn purge(call: &Call<'_>) -> ApiResult {
    let named = call.optional_json(|document| {
        let types = document.object("the body")?.require("resource_types", "the body")?.array("resource_types")?;
        types.into_iter().map(|item| item.string("an item of resource_types")).collect::<ApiResult<Vec<_>>>()
    })?;
    if let Some(unknown) = named.iter().flatten().find(|name| !["messages", "subscriptions"].contains(&name.as_str())) {
        return Err(ApiError::invalid(format!(
            "resource_types has {:?}, but may have messages and subscriptions",
            excerpt(unknown)
        )));
    }
    if named.is_none_or(|named| named.iter().any(|name| name == "messages")) {
        call.execute(Action::PurgeQueue(PurgeQueue {})).await?;
    }
    Ok(reply::no_content())
}

async fn stored_metadata(call: &Call<'_>) -> ApiResult<Option<Metadata>> {
    let queue = call.queue.clone();
    Ok(call.node.read(move |view| view.metadata(&queue)).await?)
}

pub(super) async fn exists(call: &Call<'_>) -> ApiResult {
    stored_metadata(call).await?.map(|_| reply::no_content()).ok_or_else(|| call.refused(Refusal::NoSuchQueue))
}

pub(super) async fn get_metadata(call: &Call<'_>) -> ApiResult {
    match stored_metadata(call).await? {
        None if call.is_v1() => Err(call.refused(Refusal::NoSuchQueue)),
        stored => Ok(JsonText::default().metadata(call, &stored.unwrap_or_default()).reply(StatusCode::OK)),
    }
}

pub(super) async fn replace_metadata(call: &Call<'_>) -> ApiResult {
    let metadata = Some(call.json(r#"{"owner": "billing"}"#, |document| read_metadata(call, document))?);
    call.execute(Action::ReplaceMetadata(ReplaceMetadata { metadata })).await?;
    Ok(reply::located(reply::no_content(), call.queue_path() + "/metadata"))
}

pub(super) async fn patch_metadata(call: &Call<'_>) -> ApiResult {
    let (media_type, _) = headers::content_type(&call.request.headers);
    if !media_type.eq_ignore_ascii_case(PATCH_MEDIA_TYPE) {
        let problem = format!("Content-Type is {:?}, but must be {PATCH_MEDIA_TYPE}", excerpt(media_type));
        return Err(ApiError::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "Unsupported media type", problem));
    }
    let example = r#"[{"op": "add", "path": "/metadata/owner", "value": "billing"}]"#;
    let edits = call.json(example, |document| metadata::parse_patch(document, call))?;
    match call
        .execute(Action::PatchMetadata(PatchMetadata { edits, bytes_max: call.limits().max_metadata_bytes.into() }))
        .await?
    {
        Outcome::Metadata(metadata) => Ok(JsonText::default().metadata(call, &metadata).reply(StatusCode::OK)),
        other => Err(ApiError::unexpected(&other)),
    }
}

impl JsonText {
    /// v2 fills in the reserved keys that are unset.
    fn metadata(&mut self, call: &Call<'_>, metadata: &Metadata) -> &mut Self {
        let defaults = metadata::reserved_defaults(call.limits());
        let unset = defaults.iter().filter(|(key, _)| call.version == Version::V2 && metadata.get(key).is_none());
        let stored = metadata.entries.iter().map(|entry| (entry.key.as_str(), entry.value.as_str()));
        self.object(stored.chain(unset.map(|(key, value)| (*key, value.as_str()))))
    }
}

pub(super) async fn stats(call: &Call<'_>) -> ApiResult {
    let stats = match call.node.read_queue(&call.queue, |queue| queue.stats()).await? {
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

pub(super) async fn list(call: &Call<'_>) -> ApiResult {
    let is_v2 = call.version == Version::V2;
    let (limit, detailed) = (call.page_limit()?, call.query.flag("detailed")?);
    let with_count = is_v2 && call.query.flag("with_count")?;
    let name_part = call.query.get("name").filter(|_| is_v2);
    let filters: Vec<_> = call.query.pairs().filter(|(key, _)| is_v2 && !LISTING_PARAMETERS.contains(key)).collect();
    let step = if name_part.is_some() || !filters.is_empty() { FILTER_STEP } else { limit };
    let with_metadata = detailed || !filters.is_empty();

    let (started, mut after, mut queues) =
        (Instant::now(), call.query.get("marker").unwrap_or_default().to_owned(), Vec::new());
    let count = loop {
        let project = call.queue.project.clone();
        let page = call.node.read(move |view| view.queues(&project, &after, step, with_metadata)).await?;
        let next = page.queues.last().filter(|_| page.queues.len() == step).map(|(name, _)| name.clone());
        let candidates = page.queues.into_iter().map(|(name, metadata)| (name, metadata.unwrap_or_default()));
        queues.extend(candidates.filter(|(name, metadata)| {
            name_part.is_none_or(|part| name.contains(part))
                && filters.iter().all(|(key, value)| has_value(metadata, key, value))
        }));
        match next.filter(|_| queues.len() < limit) {
            Some(next) if started.elapsed() < FILTER_TIME_MAX => after = next,
            Some(_) if queues.is_empty() => return Err(Unavailable::QueueBusy.into()),
            _ => break page.project_queue_count,
        }
    };
    queues.truncate(limit);
    if queues.is_empty() && call.is_v1() {
        return Ok(reply::no_content());
    }
    let (path, mut out) = (format!("{}/queues", call.root), JsonText::default());
    out.raw(r#"{"queues":["#).each(&queues, |out, (name, metadata)| {
        out.raw(r#"{"name":"#).value(name).raw(r#","href":"#).value(&format!("{path}/{name}"));
        if detailed {
            out.raw(r#","metadata":"#)
                .object(metadata.entries.iter().map(|entry| (entry.key.as_str(), entry.value.as_str())));
        }
        out.raw("}");
    });
    out.raw("],").links(call, &path, queues.last().map(|(name, _)| name.as_str()));
    if with_count && count > 0 {
        out.raw(r#","count":"#).value(&count);
    }
    Ok(out.raw("}").reply(StatusCode::OK))
}

/// A query has no types, so `7` matches both the number and the string.
fn has_value(metadata: &Metadata, key: &str, wanted: &str) -> bool {
    metadata.get(key).is_some_and(|text| {
        text == wanted
            || (text.starts_with('"') && serde_json::from_str::<Value>(text).is_ok_and(|value| value == wanted))
    })
}
