//! DeleteMessage and ChangeMessageVisibility, and their batches.

use quorate_service::sqs_limits::VISIBILITY_S;
use quorate_service::{Queue, ReceiptProblem, excerpt};

use super::batch;
use crate::call::Call;
use crate::error::{Kind, SqsError, SqsResult};
use crate::input::Input;
use crate::output::Output;

pub(super) async fn delete(call: &Call<'_>, queue: &Queue, input: Input) -> SqsResult {
    batch::only(delete_each(call, queue, &[&input]).await?)
}

pub(super) async fn delete_batch(call: &Call<'_>, queue: &Queue, input: Input) -> SqsResult {
    let (entries, ids) = batch::entries(call.action, &input)?;
    let results = delete_each(call, queue, &entries).await?;
    Ok(batch::output(ids, results))
}

pub(super) async fn change(call: &Call<'_>, queue: &Queue, input: Input) -> SqsResult {
    batch::only(change_each(call, queue, &[&input]).await?)
}

pub(super) async fn change_batch(call: &Call<'_>, queue: &Queue, input: Input) -> SqsResult {
    let (entries, ids) = batch::entries(call.action, &input)?;
    let results = change_each(call, queue, &entries).await?;
    Ok(batch::output(ids, results))
}

async fn delete_each(
    call: &Call<'_>,
    queue: &Queue,
    entries: &[&Input],
) -> SqsResult<Vec<SqsResult>> {
    let handles = entries.iter().map(|entry| entry.required("ReceiptHandle"));
    let handles: Vec<_> = handles.collect();

    let sound: Vec<&str> = handles.iter().flatten().copied().collect();
    let answers = call.caller.delete_received(queue, &sound).await?;
    Ok(batch::merge(handles, answers, result_of))
}

async fn change_each(
    call: &Call<'_>,
    queue: &Queue,
    entries: &[&Input],
) -> SqsResult<Vec<SqsResult>> {
    let changes: Vec<_> = entries.iter().map(|entry| read_change(entry)).collect();

    let sound: Vec<(&str, u32)> = changes.iter().flatten().copied().collect();
    let answers = call.caller.change_visibility(queue, &sound).await?;
    Ok(batch::merge(changes, answers, |(handle, _), answer| {
        result_of(handle, answer)
    }))
}

fn read_change(entry: &Input) -> SqsResult<(&str, u32)> {
    let handle = entry.required("ReceiptHandle")?;
    let visibility_s = entry.whole("VisibilityTimeout", VISIBILITY_S)?;
    let visibility_s = visibility_s.ok_or_else(|| SqsError::missing("VisibilityTimeout"))?;
    Ok((handle, visibility_s))
}

fn result_of(handle: &str, answer: Result<(), ReceiptProblem>) -> SqsResult {
    let Err(problem) = answer else {
        return Ok(Output::none());
    };

    let bad_handle = |reason| SqsError::invalid_value("ReceiptHandle", handle, reason);
    let too_long = |seconds_max: u32| {
        SqsError::invalid(format!(
            "The value of VisibilityTimeout is invalid. Reason: A message can be hidden for 12 \
             hours from its receive, so at most {seconds_max} more seconds."
        ))
    };
    Err(match problem {
        ReceiptProblem::Invalid => {
            let handle = excerpt(handle);
            let problem =
                format!("The input receipt handle \"{handle}\" is not a valid receipt handle.");
            SqsError::new(Kind::ReceiptHandleIsInvalid, problem)
        }
        ReceiptProblem::TimedOut => bad_handle("The receipt handle has expired."),
        ReceiptProblem::Gone => {
            bad_handle("Message does not exist or is not available for visibility timeout change.")
        }
        ReceiptProblem::TooLong { seconds_left } => too_long(seconds_left),
        ReceiptProblem::OutOfRange => too_long(*VISIBILITY_S.end()),
    })
}
