//! Starting, listing and cancelling the tasks that empty a dead-letter queue.
//!
//! These actions name queues by their ARNs, and call one that is missing a resource.

use std::ops::RangeInclusive;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use quorate_service::{MOVE_RATES, Queue};
use quorate_state_machine::proto::{MoveFailure, MoveStatus, MoveTask};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::action::Action;
use crate::address::Arn;
use crate::call::Call;
use crate::error::{Kind, SqsError, SqsResult};
use crate::input::Input;
use crate::output::Output;

const SOURCE: &str = "SourceArn";
const DESTINATION: &str = "DestinationArn";
const RATE: &str = "MaxNumberOfMessagesPerSecond";
const HANDLE: &str = "TaskHandle";
const MOVED: &str = "ApproximateNumberOfMessagesMoved";

const LISTED_TASKS: RangeInclusive<u32> = 1..=10;

/// What a task's handle holds, as JSON in base64. That is AWS's form too.
#[derive(Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
struct Handle {
    /// A UUID.
    task_id: String,
    source_arn: String,
}

pub(super) async fn start(call: &Call<'_>, input: Input) -> SqsResult {
    let source = queue_of(call, SOURCE, input.required(SOURCE)?)?;
    let to = input.text(DESTINATION)?.filter(|arn| !arn.is_empty());
    let to = to.map(|arn| queue_of(call, DESTINATION, arn)).transpose()?;
    let rate = input.whole(RATE, MOVE_RATES)?;

    let task = call.caller.start_move_task(&source, to.as_ref(), rate);
    let task = task.await.map_err(about_source)?;
    Ok(Output::new().text(HANDLE, handle_of(call, &source, &task)))
}

pub(super) async fn list(call: &Call<'_>, input: Input) -> SqsResult {
    let source = queue_of(call, SOURCE, input.required(SOURCE)?)?;
    let limit = input.whole("MaxResults", LISTED_TASKS)?.unwrap_or(1);

    let tasks = call.caller.move_tasks(&source).await;
    let tasks = tasks.map_err(about_source)?;
    let newest = tasks.iter().take(limit as usize);
    Ok(Output::new().objects("Results", newest.map(|task| entry(call, &source, task))))
}

pub(super) async fn cancel(call: &Call<'_>, input: Input) -> SqsResult {
    let handle = input.required(HANDLE)?;
    let (arn, id) = parse_handle(handle).ok_or_else(|| {
        SqsError::invalid_value(HANDLE, handle, "It is not the handle of a task.")
    })?;
    let source = queue_of(call, HANDLE, &arn)?;
    let id = u64::try_from(id.as_u128()).map_err(|_| SqsError::no_such_resource(HANDLE))?;

    let task = call.caller.cancel_move_task(&source, id).await;
    let task = task.map_err(about_source)?;
    Ok(Output::new().number(MOVED, task.moved))
}

/// The queue whose task the request starts or cancels.
pub(super) fn source(call: &Call<'_>, input: &Input) -> Option<Queue> {
    let arn = match call.action {
        Action::CancelMessageMoveTask => parse_handle(input.required(HANDLE).ok()?)?.0,
        _ => input.required(SOURCE).ok()?.to_owned(),
    };
    queue_of(call, SOURCE, &arn).ok()
}

fn queue_of(call: &Call<'_>, parameter: &str, text: &str) -> SqsResult<Queue> {
    let arn = Arn::parse(text).ok_or_else(|| {
        let reason = "A queue's ARN has the form arn:aws:sqs:REGION:ACCOUNT:NAME.";
        SqsError::invalid_value(parameter, text, reason)
    })?;
    let queue = call.queue_of_arn(&arn);
    queue.ok_or_else(|| SqsError::no_such_resource(parameter))
}

fn about_source(error: quorate_service::Error) -> SqsError {
    match SqsError::from(error) {
        error if error.kind == Kind::QueueDoesNotExist => SqsError::no_such_resource(SOURCE),
        error => error,
    }
}

fn handle_of(call: &Call<'_>, source: &Queue, task: &MoveTask) -> String {
    let handle = Handle {
        task_id: Uuid::from_u128(task.id.into()).to_string(),
        source_arn: call.queue_arn(source.name()),
    };
    BASE64_STANDARD.encode(serde_json::to_vec(&handle).expect("it holds only text"))
}

/// The source's ARN, and the task's id.
fn parse_handle(text: &str) -> Option<(String, Uuid)> {
    let handle: Handle = serde_json::from_slice(&BASE64_STANDARD.decode(text).ok()?).ok()?;
    Some((handle.source_arn, handle.task_id.parse().ok()?))
}

fn entry(call: &Call<'_>, source: &Queue, task: &MoveTask) -> Output {
    let status = match task.status() {
        MoveStatus::Running => "RUNNING",
        MoveStatus::Completed => "COMPLETED",
        MoveStatus::Cancelled => "CANCELLED",
        MoveStatus::Failed => "FAILED",
    };
    let failure = match task.failure() {
        MoveFailure::None => None,
        MoveFailure::NoDestination => Some(Kind::QueueDoesNotExist.code()),
        MoveFailure::UnknownSource => Some("CouldNotDetermineMessageSource"),
    };
    let is_running = task.status() == MoveStatus::Running;

    let entry = Output::new()
        .optional_text(HANDLE, is_running.then(|| handle_of(call, source, task)))
        .text("Status", status)
        .text(SOURCE, call.queue_arn(source.name()))
        .optional_text(DESTINATION, task.to.as_ref().map(|to| call.queue_arn(to)))
        .number(MOVED, task.moved)
        .number("ApproximateNumberOfMessagesToMove", task.to_move)
        .optional_text("FailureReason", failure)
        .number("StartedTimestamp", task.started_unix_ms);
    match task.per_second {
        0 => entry,
        rate => entry.number(RATE, rate.into()),
    }
}
