//! Listing a project's queues.

use std::time::{Duration, Instant};

use http::StatusCode;
use quorate_cluster::Unavailable;
use quorate_state_machine::Summary;
use quorate_state_machine::proto::{Metadata, QueueName};
use serde_json::{Value, json};

use crate::call::Call;
use crate::error::ApiResult;
use crate::reply::{self, JsonText};
use crate::routes::Version;

/// In a v2 listing, any other parameter filters on metadata.
const LISTING_PARAMETERS: [&str; 6] = ["marker", "limit", "detailed", "with_count", "with_stats", "name"];
/// How many queues a filtered listing looks at in one read.
const FILTER_STEP: usize = 256;
const FILTER_TIME_MAX: Duration = Duration::from_secs(5);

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
    let mut stats = match is_v2 && call.query.flag("with_stats")? {
        true => summaries(call, queues.iter().map(|(name, _)| name)).await?.into_iter(),
        false => Vec::new().into_iter(),
    };
    let (path, mut out) = (format!("{}/queues", call.root), JsonText::default());
    out.raw(r#"{"queues":["#).each(&queues, |out, (name, metadata)| {
        out.raw(r#"{"name":"#).value(name).raw(r#","href":"#).value(&format!("{path}/{name}"));
        if detailed {
            out.raw(r#","metadata":"#)
                .object(metadata.entries.iter().map(|entry| (entry.key.as_str(), entry.value.as_str())));
        }
        if let Some(stats) = stats.next() {
            out.raw(r#","stats":"#).value(&stats);
        }
        out.raw("}");
    });
    out.raw("],").links(call, &path, queues.last().map(|(name, _)| name.as_str()));
    if with_count && count > 0 {
        out.raw(r#","count":"#).value(&count);
    }
    Ok(out.raw("}").reply(StatusCode::OK))
}

async fn summaries(call: &Call<'_>, names: impl Iterator<Item = &String>) -> ApiResult<Vec<Value>> {
    let names: Vec<_> =
        names.map(|name| QueueName { project: call.queue.project.clone(), name: name.clone() }).collect();
    let found =
        call.node.read(move |view| names.iter().map(|name| view.summary(name)).collect::<Result<Vec<_>, _>>()).await?;
    let describe = |Summary { free, claimed, delayed, body_bytes, oldest_age_s, totals }| {
        json!({
            "free": free, "claimed": claimed, "delayed": delayed, "total": free + claimed + delayed, "bytes": body_bytes, "oldest_age": oldest_age_s,
            "posted": totals.posted, "deleted": totals.deleted, "expired": totals.expired, "dead_lettered": totals.dead_lettered,
        })
    };
    Ok(found.into_iter().map(Option::unwrap_or_default).map(describe).collect())
}

/// A query has no types, so `7` matches both the number and the string.
fn has_value(metadata: &Metadata, key: &str, wanted: &str) -> bool {
    metadata.get(key).is_some_and(|text| {
        text == wanted
            || (text.starts_with('"') && serde_json::from_str::<Value>(text).is_ok_and(|value| value == wanted))
    })
}
