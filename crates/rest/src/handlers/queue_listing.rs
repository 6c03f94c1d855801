//! Listing a project's queues.

use http::StatusCode;
use quorate_service::{ListedQueue, QueuePage, QueueSearch};
use quorate_state_machine::Summary;
use serde::Serialize;

use crate::call::Call;
use crate::error::ApiResult;
use crate::render::reply::{self, JsonText};

/// In a v2 listing, any other parameter filters on metadata.
const LISTING_PARAMETERS: [&str; 6] = [
    "marker",
    "limit",
    "detailed",
    "with_count",
    "with_stats",
    "name",
];

#[derive(Serialize)]
pub(super) struct QueueStats {
    bytes: u64,
    claimed: u64,
    dead_lettered: u64,
    delayed: u64,
    deleted: u64,
    expired: u64,
    free: u64,
    oldest_age: Option<u64>,
    posted: u64,
    total: u64,
}

impl From<Summary> for QueueStats {
    fn from(summary: Summary) -> Self {
        Self {
            bytes: summary.body_bytes,
            claimed: summary.claimed,
            dead_lettered: summary.totals.dead_lettered,
            delayed: summary.delayed,
            deleted: summary.totals.deleted,
            expired: summary.totals.expired,
            free: summary.free,
            oldest_age: summary.oldest_age_s,
            posted: summary.totals.posted,
            total: summary.total(),
        }
    }
}

pub(super) async fn list(call: &Call<'_>) -> ApiResult {
    let search = read_search(call)?;
    let with_count = call.is_v2() && call.query.flag("with_count")?;

    let found = call.caller.list_queues(search).await?;
    let QueuePage {
        queues,
        summaries,
        project_queue_count,
        ..
    } = found.value;
    if queues.is_empty() && call.is_v1() {
        return Ok(reply::no_content());
    }

    let path = format!("{}/queues", call.root);
    let next_page = queues.last().map(|last| call.next_page(&path, &last.name));
    let write = move || {
        let mut summaries = summaries.into_iter();
        let mut out = JsonText::default();
        out.raw(r#"{"queues":["#);
        out.each(queues, |out, queue| {
            write_queue(out, &path, queue, summaries.next())
        });
        out.raw("],").links(next_page);
        if with_count && project_queue_count > 0 {
            out.raw(r#","count":"#).value(&project_queue_count);
        }
        out.raw("}").reply(StatusCode::OK)
    };
    Ok(call.caller.compute(found.reservation.amount(), write).await)
}

fn read_search(call: &Call<'_>) -> ApiResult<QueueSearch> {
    let query = &call.query;
    let mut search = QueueSearch {
        after: query.get("marker").unwrap_or_default().to_owned(),
        limit: call.page_limit()?,
        name_part: None,
        filters: Vec::new(),
        with_metadata: query.flag("detailed")?,
        with_summaries: false,
    };

    if call.is_v2() {
        // Counted first, so that a query which is too long is not copied.
        let filters = || {
            query
                .pairs()
                .filter(|(key, _)| !LISTING_PARAMETERS.contains(key))
        };
        QueueSearch::check_filter_count(filters().count())?;
        search.filters = filters()
            .map(|(key, value)| (key.to_owned(), value.to_owned()))
            .collect();

        search.name_part = query.get("name").map(str::to_owned);
        search.with_summaries = query.flag("with_stats")?;
    }
    Ok(search)
}

fn write_queue(out: &mut JsonText, path: &str, queue: ListedQueue, summary: Option<Summary>) {
    let ListedQueue { name, metadata } = queue;
    out.raw(r#"{"name":"#).value(&name);
    out.raw(r#","href":"#).value(&format!("{path}/{name}"));
    if !metadata.is_empty() {
        out.raw(r#","metadata":"#).raw(metadata);
    }
    if let Some(summary) = summary {
        out.raw(r#","stats":"#).value(&QueueStats::from(summary));
    }
    out.raw("}");
}
