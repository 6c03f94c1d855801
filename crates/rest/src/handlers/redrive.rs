//! Moving dead letters back.

use http::StatusCode;
use quorate_service::{RedriveMarker, RedriveScope, excerpt};
use quorate_state_machine::MessageId;
use serde::Serialize;

use crate::call::Call;
use crate::error::{ApiError, ApiResult};
use crate::input::json::Json;
use crate::render::reply;

#[derive(Default)]
struct Request {
    to: Option<String>,
    scope: RedriveScope,
}

#[derive(Serialize)]
struct Redriven {
    marker: Option<String>,
    moved: u64,
    skipped: u64,
}

pub(super) async fn redrive(call: &Call<'_>) -> ApiResult {
    let Request { to, scope } = call.optional_json(read_request)?.unwrap_or_default();
    let done = call.caller.redrive(&call.queue, to, scope).await?;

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
    let fields = document
        .object("the body")?
        .only(&["queue", "marker", "ids"])?;
    let to = fields.string("queue")?;

    let scope = match (fields.get("ids"), fields.string("marker")?) {
        (None, None) => RedriveScope::All(None),
        (Some(ids), None) => RedriveScope::Only(read_ids(ids)?),
        (None, Some(text)) => {
            let unknown = || {
                ApiError::invalid(format!(
                    "marker is {:?}, which no redrive gave",
                    excerpt(&text)
                ))
            };
            RedriveScope::All(Some(parse_marker(&text).ok_or_else(unknown)?))
        }
        (Some(_), Some(_)) => return Err(ApiError::invalid("give either ids or marker, not both")),
    };
    Ok(Request { to, scope })
}

fn read_ids(ids: Json<'_>) -> ApiResult<Vec<MessageId>> {
    let read = |item: Json<'_>| {
        let text = item.string("an item of ids")?;
        let malformed = || {
            ApiError::invalid(format!(
                "ids has {:?}, which is no message's id",
                excerpt(&text)
            ))
        };
        MessageId::parse(&text).ok_or_else(malformed)
    };
    ids.array("ids")?.into_iter().map(read).collect()
}

fn parse_marker(text: &str) -> Option<RedriveMarker> {
    let (after, until) = text.split_once('-')?;
    Some(RedriveMarker {
        after: after.parse().ok()?,
        until: until.parse().ok()?,
    })
}
