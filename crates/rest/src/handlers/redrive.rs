//! Moving dead letters back.

use http::StatusCode;
use quorate_service::{RedriveMarker, excerpt};
use serde::Serialize;

use crate::call::Call;
use crate::error::{ApiError, ApiResult};
use crate::input::json::Json;
use crate::render::reply;

#[derive(Default)]
struct Request {
    to: Option<String>,
    marker: Option<RedriveMarker>,
}

#[derive(Serialize)]
struct Redriven {
    marker: Option<String>,
    moved: u64,
    skipped: u64,
}

pub(super) async fn redrive(call: &Call<'_>) -> ApiResult {
    let Request { to, marker } = call.optional_json(read_request)?.unwrap_or_default();
    let done = call.caller.redrive(&call.queue, to, marker).await?;

    let redriven = Redriven {
        marker: done
            .rest
            .map(|rest| format!("{}-{}", rest.after, rest.until)),
        moved: done.moved,
        skipped: done.skipped,
    };
    Ok(reply::json(StatusCode::OK, &redriven))
}

fn read_request(document: Json<'_>) -> ApiResult<Request> {
    // A misspelt `queue` must not send the messages somewhere else.
    let fields = document.object("the body")?.only(&["queue", "marker"])?;
    let to = fields.string("queue")?;
    let Some(text) = fields.string("marker")? else {
        return Ok(Request { to, marker: None });
    };

    match parse_marker(&text) {
        None => Err(ApiError::invalid(format!(
            "marker is {:?}, which no redrive gave",
            excerpt(&text)
        ))),
        marker => Ok(Request { to, marker }),
    }
}

fn parse_marker(text: &str) -> Option<RedriveMarker> {
    let (after, until) = text.split_once('-')?;
    Some(RedriveMarker {
        after: after.parse().ok()?,
        until: until.parse().ok()?,
    })
}
