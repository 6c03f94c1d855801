//! Listing the projects, for an admin.

use http::StatusCode;
use quorate_service::{LONG_PAGE_LIMITS, ProjectPage};
use serde::Serialize;

use crate::call::{Call, root_for_admin};
use crate::error::ApiResult;
use crate::render::reply::JsonText;

const DEFAULT_LIMIT: u32 = 100;

#[derive(Serialize)]
struct Project {
    bytes: u64,
    href: String,
    id: String,
    queues: u64,
    stored_bytes: u64,
}

pub(super) async fn list(call: &Call<'_>) -> ApiResult {
    let after = call.query.get("marker").unwrap_or_default();
    let limit = call.query.whole("limit", LONG_PAGE_LIMITS)?;
    let limit = limit.unwrap_or(DEFAULT_LIMIT);
    let found = call.caller.list_projects(after, limit).await?;
    let ProjectPage { projects, has_more } = found.value;

    let last = projects.last().filter(|_| has_more);
    let next_page = last.map(|(id, _)| call.next_page("/admin/projects", id));
    let write = move || {
        let mut out = JsonText::default();
        out.raw("{").links(next_page).raw(r#","projects":["#);
        out.each(projects, |out, (id, record)| {
            out.value(&Project {
                bytes: record.body_bytes,
                href: root_for_admin(&id) + "/queues",
                id,
                queues: record.queue_count,
                // Until version 2 has counted everything, only the bodies count.
                stored_bytes: record.stored_bytes.max(record.body_bytes),
            });
        });
        out.raw("]}").reply(StatusCode::OK)
    };
    Ok(call.caller.compute(found.reservation.amount(), write).await)
}
