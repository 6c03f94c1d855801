//! A project's queues with their figures, sorted and filtered.

use http::StatusCode;
use quorate_service::{LONG_PAGE_LIMITS, Overview, OverviewMarker, OverviewRequest};
use quorate_state_machine::{QueueRow, SortKey, Summary};
use serde::Serialize;

use super::queue_listing::QueueStats;
use crate::call::Call;
use crate::error::ApiResult;
use crate::render::reply::JsonText;

/// The values of `sort`, which are the keys of a queue's stats. The first is the default.
pub(crate) const SORT_KEYS: [(&str, SortKey); 11] = [
    ("name", SortKey::Name),
    ("total", SortKey::Total),
    ("free", SortKey::Free),
    ("claimed", SortKey::Claimed),
    ("delayed", SortKey::Delayed),
    ("bytes", SortKey::Bytes),
    ("oldest_age", SortKey::OldestAge),
    ("posted", SortKey::Posted),
    ("deleted", SortKey::Deleted),
    ("expired", SortKey::Expired),
    ("dead_lettered", SortKey::DeadLettered),
];
/// The values of `order`, and whether each descends.
pub(crate) const ORDERS: [(&str, bool); 2] = [("asc", false), ("desc", true)];

#[derive(Serialize)]
struct Row {
    dead_letter_queue: Option<String>,
    href: String,
    name: String,
    stats: QueueStats,
}

#[derive(Serialize)]
struct Totals {
    bytes: u64,
    claimed: u64,
    dead_lettered: u64,
    delayed: u64,
    deleted: u64,
    expired: u64,
    free: u64,
    posted: u64,
    queues: u64,
    total: u64,
}

impl Totals {
    fn new(queues: u64, sums: Summary) -> Self {
        Self {
            bytes: sums.body_bytes,
            claimed: sums.claimed,
            dead_lettered: sums.totals.dead_lettered,
            delayed: sums.delayed,
            deleted: sums.totals.deleted,
            expired: sums.totals.expired,
            free: sums.free,
            posted: sums.totals.posted,
            queues,
            total: sums.total(),
        }
    }
}

pub(super) async fn list(call: &Call<'_>) -> ApiResult {
    let found = call.caller.overview(read_request(call)?).await?;
    let Overview {
        rows,
        next,
        project_queue_count,
        totals,
    } = found.value;

    let path = format!("{}/overview", call.root);
    let next_page = next.map(|marker| call.next_page(&path, &marker.to_string()));
    let root = call.root.clone();
    let show = move |row: QueueRow| Row {
        dead_letter_queue: row.dead_letter_queue,
        href: format!("{root}/queues/{}", row.name),
        name: row.name,
        stats: row.summary.into(),
    };

    let write = move || {
        let mut out = JsonText::default();
        out.raw(r#"{"count":"#).value(&project_queue_count);
        out.raw(",").links(next_page).raw(r#","queues":["#);
        out.each(rows, |out, row| {
            out.value(&show(row));
        });
        out.raw("]");
        if let Some((queues, sums)) = totals {
            out.raw(r#","totals":"#).value(&Totals::new(queues, sums));
        }
        out.raw("}").reply(StatusCode::OK)
    };
    Ok(call.caller.compute(found.reservation.amount(), write).await)
}

fn read_request(call: &Call<'_>) -> ApiResult<OverviewRequest> {
    let query = &call.query;
    let default_limit = call.limits().default_limit.min(*LONG_PAGE_LIMITS.end());
    let limit = query.whole("limit", LONG_PAGE_LIMITS)?;
    Ok(OverviewRequest {
        sort_key: query.choice("sort", &SORT_KEYS)?,
        is_descending: query.choice("order", &ORDERS)?,
        name_part: query.get("name").unwrap_or_default().to_owned(),
        marker: query.marker(OverviewMarker::parse)?,
        limit: limit.unwrap_or(default_limit),
        with_totals: query.flag("with_totals")?,
    })
}
