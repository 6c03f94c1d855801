//! Listing a project's queues.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::StatusCode;
use quorate_cluster::{Charged, Unavailable, Weigh};
use quorate_state_machine::proto::{Metadata, QueueName};
use quorate_state_machine::{Fault, Summary, View};
use serde_json::{Value, json};

use crate::call::Call;
use crate::error::{ApiError, ApiResult};
use crate::reply::{self, JsonText};
use crate::routes::Version;

/// In a v2 listing, any other parameter filters on metadata.
const LISTING_PARAMETERS: [&str; 6] = [
    "marker",
    "limit",
    "detailed",
    "with_count",
    "with_stats",
    "name",
];
const FILTERS_MAX: usize = 64;
/// A step on the state thread ends after this many queues, or once it has gone through this much
/// metadata.
const STEP_QUEUES: usize = 256;
const STEP_BYTES: usize = 1 << 20;
/// A page takes no more queues once it is this large.
const PAGE_BYTES: usize = 8 << 20;
/// A listing ends with what it has after the first of these. With nothing it can only fail, so it
/// goes on for longer.
const TIME_MAX: Duration = Duration::from_secs(5);
const EMPTY_TIME_MAX: Duration = Duration::from_secs(15);

/// Which queues a listing wants, and what of them.
struct Search {
    project: String,
    name_part: Option<String>,
    filters: Vec<(String, String)>,
    detailed: bool,
}

struct Listed {
    name: String,
    /// As JSON, which takes a fraction of the memory of its entries. Empty unless the listing is
    /// detailed.
    metadata: Bytes,
}

#[derive(Default)]
struct Page {
    queues: Vec<Listed>,
    /// The last queue looked at, if there may be more.
    resume_after: Option<String>,
    project_queue_count: u64,
}

impl Weigh for Page {
    fn weight(&self) -> usize {
        self.queues
            .iter()
            .map(|queue| size_of::<Listed>() + queue.name.len() + queue.metadata.len())
            .sum()
    }
}

pub(super) async fn list(call: &Call<'_>) -> ApiResult {
    let is_v2 = call.version == Version::V2;
    let limit = call.page_limit()?;
    let search = Search::of(call)?;
    let with_count = is_v2 && call.query.flag("with_count")?;
    let with_stats = is_v2 && call.query.flag("with_stats")?;

    let found = find(call, Arc::new(search), limit).await?;
    let Page {
        queues,
        project_queue_count,
        ..
    } = found.value;
    if queues.is_empty() && call.is_v1() {
        return Ok(reply::no_content());
    }
    let stats = if with_stats {
        summaries(call, queues.iter().map(|queue| &queue.name)).await?
    } else {
        Vec::new()
    };

    let path = format!("{}/queues", call.root);
    let marker = queues.last().map(|last| last.name.clone());
    let queue_root = path.clone();
    let write = move || {
        let mut stats = stats.into_iter();
        let mut out = JsonText::default();
        out.raw(r#"{"queues":["#)
            .each(queues, |out, Listed { name, metadata }| {
                out.raw(r#"{"name":"#)
                    .value(&name)
                    .raw(r#","href":"#)
                    .value(&format!("{queue_root}/{name}"));
                if !metadata.is_empty() {
                    out.raw(r#","metadata":"#).raw(metadata);
                }
                if let Some(stats) = stats.next() {
                    out.raw(r#","stats":"#).value(&stats);
                }
                out.raw("}");
            });
        out
    };
    let mut out = call.compute(found.reservation.amount(), write).await;
    out.raw("],").links(call, &path, marker.as_deref());
    if with_count && project_queue_count > 0 {
        out.raw(r#","count":"#).value(&project_queue_count);
    }
    Ok(out.raw("}").reply(StatusCode::OK))
}

/// Reads in steps, between which writes and other projects' reads go on.
async fn find(call: &Call<'_>, search: Arc<Search>, limit: usize) -> ApiResult<Charged<Page>> {
    let started = Instant::now();
    let project = call.account();
    let replies = call.node.reply_budget();
    let mut found = replies.hold(project, Page::default());
    let mut after = call.query.get("marker").unwrap_or_default().to_owned();
    loop {
        let search = search.clone();
        let wanted = limit - found.value.queues.len();
        let read = move |view: &View<'_>| search.step(view, &after, wanted);
        let Charged {
            value: step,
            reservation,
        } = match found.value.queues.is_empty() {
            true => call.node.read_charged(project, read).await?,
            false => call.node.read_more_charged(project, read).await?,
        };
        found.value.queues.extend(step.queues);
        found.value.project_queue_count = step.project_queue_count;
        found.reservation.resize(found.value.weight());
        drop(reservation);

        let count = found.value.queues.len();
        let is_full = count == limit
            || found.reservation.amount() >= PAGE_BYTES
            || (count > 0 && replies.is_spent_for(project));
        let time_max = if count == 0 { EMPTY_TIME_MAX } else { TIME_MAX };
        match step.resume_after.filter(|_| !is_full) {
            Some(next) if started.elapsed() < time_max => after = next,
            // An empty page would say that there are no more.
            Some(_) if count == 0 => return Err(Unavailable::QueueBusy.into()),
            _ => return Ok(found),
        }
    }
}

impl Search {
    fn of(call: &Call<'_>) -> ApiResult<Self> {
        let is_v2 = call.version == Version::V2;
        let filters = || {
            call.query
                .pairs()
                .filter(|(key, _)| is_v2 && !LISTING_PARAMETERS.contains(key))
        };
        let count = filters().count();
        if count > FILTERS_MAX {
            return Err(ApiError::invalid(format!(
                "the listing has {count} filters on metadata, but may have at most {FILTERS_MAX}"
            )));
        }
        Ok(Self {
            project: call.queue.project.clone(),
            name_part: call.query.get("name").filter(|_| is_v2).map(str::to_owned),
            filters: filters()
                .map(|(key, value)| (key.to_owned(), value.to_owned()))
                .collect(),
            detailed: call.query.flag("detailed")?,
        })
    }

    /// Finds up to `wanted` queues, or as many as one step has time for.
    fn step(&self, view: &View<'_>, after: &str, wanted: usize) -> Result<Page, Fault> {
        let is_filtered = self.name_part.is_some() || !self.filters.is_empty();
        let scan_limit = if is_filtered {
            STEP_QUEUES
        } else {
            wanted.min(STEP_QUEUES)
        };
        let scanned = view.queues(&self.project, after, scan_limit, false)?;

        let mut page = Page {
            project_queue_count: scanned.project_queue_count,
            ..Page::default()
        };
        let mut work_bytes = 0;
        for (index, (name, _)) in scanned.queues.into_iter().enumerate() {
            if self
                .name_part
                .as_ref()
                .is_none_or(|part| name.contains(part))
            {
                let metadata = self.metadata_if_needed(view, &name)?;
                work_bytes += metadata.weight() * self.filters.len().max(1);
                if self
                    .filters
                    .iter()
                    .all(|(key, value)| has_value(&metadata, key, value))
                {
                    page.queues.push(Listed {
                        name: name.clone(),
                        metadata: self.show(&metadata),
                    });
                }
            }
            if index + 1 == scan_limit || page.queues.len() == wanted || work_bytes >= STEP_BYTES {
                page.resume_after = Some(name);
                break;
            }
        }
        Ok(page)
    }

    fn metadata_if_needed(&self, view: &View<'_>, name: &str) -> Result<Metadata, Fault> {
        if !self.detailed && self.filters.is_empty() {
            return Ok(Metadata::default());
        }
        Ok(view
            .metadata(&QueueName {
                project: self.project.clone(),
                name: name.to_owned(),
            })?
            .unwrap_or_default())
    }

    fn show(&self, metadata: &Metadata) -> Bytes {
        let mut out = JsonText::default();
        if self.detailed {
            out.object(
                metadata
                    .entries
                    .iter()
                    .map(|entry| (entry.key.as_str(), entry.value.as_str())),
            );
        }
        out.into_bytes()
    }
}

async fn summaries(call: &Call<'_>, names: impl Iterator<Item = &String>) -> ApiResult<Vec<Value>> {
    let names: Vec<_> = names
        .map(|name| QueueName {
            project: call.queue.project.clone(),
            name: name.clone(),
        })
        .collect();
    let found = call
        .node
        .read(move |view| {
            names
                .iter()
                .map(|name| view.summary(name))
                .collect::<Result<Vec<_>, _>>()
        })
        .await?;
    let describe = |Summary {
                        free,
                        claimed,
                        delayed,
                        body_bytes,
                        oldest_age_s,
                        totals,
                    }| {
        json!({
            "free": free, "claimed": claimed, "delayed": delayed, "total": free + claimed + delayed, "bytes": body_bytes, "oldest_age": oldest_age_s,
            "posted": totals.posted, "deleted": totals.deleted, "expired": totals.expired, "dead_lettered": totals.dead_lettered,
        })
    };
    Ok(found
        .into_iter()
        .map(Option::unwrap_or_default)
        .map(describe)
        .collect())
}

/// A query has no types, so `7` matches both the number and the string.
fn has_value(metadata: &Metadata, key: &str, wanted: &str) -> bool {
    metadata.get(key).is_some_and(|text| {
        text == wanted
            || (text.starts_with('"')
                && serde_json::from_str::<Value>(text).is_ok_and(|value| value == wanted))
    })
}
