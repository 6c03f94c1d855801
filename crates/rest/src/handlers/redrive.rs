//! Moving dead letters back.

use std::time::{Duration, Instant};

use http::StatusCode;
use quorate_state_machine::Outcome;
use quorate_state_machine::proto::Redrive;
use quorate_state_machine::proto::command::Action;
use serde_json::json;

use crate::call::{Call, check_queue_name};
use crate::error::{ApiError, ApiResult, excerpt};
use crate::input::json::Json;
use crate::reply;

/// After this, the client is given a marker to go on with.
const TIME_MAX: Duration = Duration::from_secs(2);

fn read_request(call: &Call<'_>, document: Json<'_>) -> ApiResult<Redrive> {
    // A misspelt `queue` must not send the messages somewhere else.
    let fields = document.object("the body")?.only(&["queue", "marker"])?;
    let mut redrive = Redrive {
        to: fields.string("queue")?,
        ..Redrive::default()
    };
    if let Some(to) = &redrive.to {
        check_queue_name("queue", to, call.version, call.limits())?;
        if *to == call.queue.name {
            return Err(ApiError::invalid(
                "queue is the queue that is being redriven; name another",
            ));
        }
    }
    if let Some(marker) = fields.string("marker")? {
        let rest = marker
            .split_once('-')
            .and_then(|(after, until)| after.parse().ok().zip(until.parse().ok()));
        let (after, until) = rest.ok_or_else(|| {
            ApiError::invalid(format!(
                "marker is {:?}, which no redrive gave",
                excerpt(&marker)
            ))
        })?;
        (redrive.after, redrive.until) = (after, Some(until));
    }
    Ok(redrive)
}

pub(super) async fn redrive(call: &Call<'_>) -> ApiResult {
    let mut step = call
        .optional_json(|document| read_request(call, document))?
        .unwrap_or_default();
    let (started, mut moved_in_all, mut skipped_in_all) = (Instant::now(), 0, 0);
    let rest = loop {
        let (moved, skipped, rest) = match call.execute(Action::Redrive(step.clone())).await {
            Ok(Outcome::Redriven {
                moved,
                skipped,
                rest,
            }) => (moved, skipped, rest),
            Ok(other) => return Err(ApiError::unexpected(&other)),
            // An error would say that nothing was changed. If it lasts, the next request meets it.
            Err(_) if moved_in_all > 0 => break step.until.map(|until| (step.after, until)),
            Err(error) => return Err(error),
        };
        (moved_in_all, skipped_in_all) = (moved_in_all + moved, skipped_in_all + skipped);
        match rest {
            Some((after, until)) if started.elapsed() < TIME_MAX => {
                (step.after, step.until) = (after, Some(until))
            }
            rest => break rest,
        }
    };
    let marker = rest.map(|(after, until)| format!("{after}-{until}"));
    Ok(reply::json(
        StatusCode::OK,
        &json!({"moved": moved_in_all, "skipped": skipped_in_all, "marker": marker}),
    ))
}
