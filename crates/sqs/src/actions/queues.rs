//! Making, finding, describing, changing, purging and deleting a queue.

use quorate_service::Queue;
use quorate_service::sqs_limits::NAME_CHARS_MAX;

use super::tags;
use crate::call::Call;
use crate::error::{SqsError, SqsResult};
use crate::input::Input;
use crate::output::Output;
use crate::queue::attributes::{self, Selection};

const FIFO_SUFFIX: &str = ".fifo";

pub(super) async fn create(call: &Call<'_>, input: Input) -> SqsResult {
    let name = input.text("QueueName")?;
    let name = name.ok_or_else(|| SqsError::missing("QueueName"))?;
    let settings = attributes::changes(call, &input)?;
    check_new_name(name, settings.is_fifo == Some(true))?;
    let tags = tags::read(&input, "tags")?;

    let queue = call.caller.sqs_queue(name.to_owned())?;
    call.caller.declare_queue(&queue, &settings, &tags).await?;
    Ok(Output::new().text("QueueUrl", call.queue_url(name)))
}

/// REST allows other names. SQS reaches those queues, but makes none.
fn check_new_name(name: &str, is_fifo: bool) -> SqsResult<()> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-');
    let is_valid = |stem: &str| {
        !stem.is_empty() && name.len() <= NAME_CHARS_MAX && stem.bytes().all(is_allowed)
    };
    let rule = "only include alphanumeric characters, hyphens, or underscores";

    let problem = match (name.strip_suffix(FIFO_SUFFIX), is_fifo) {
        (Some(stem), true) if is_valid(stem) => return Ok(()),
        (None, false) if is_valid(name) => return Ok(()),
        (_, true) => format!(
            "The name of a FIFO queue can {rule}, must end with {FIFO_SUFFIX} suffix and be 1 to \
             {NAME_CHARS_MAX} in length."
        ),
        (Some(_), false) => {
            format!("A name can end with {FIFO_SUFFIX} only if the attribute FifoQueue is true.")
        }
        (None, false) => format!("Can {rule}. 1 to {NAME_CHARS_MAX} in length"),
    };
    Err(SqsError::invalid(problem))
}

pub(super) async fn url(call: &Call<'_>, input: Input) -> SqsResult {
    let name = input.required("QueueName")?;
    let owner = input.text("QueueOwnerAWSAccountId")?;
    let queue = call.queue_named(name, owner.filter(|owner| !owner.is_empty()))?;

    call.caller.require_queue(&queue).await?;
    Ok(Output::new().text("QueueUrl", call.queue_url(name)))
}

pub(super) async fn get_attributes(call: &Call<'_>, queue: &Queue, input: Input) -> SqsResult {
    let selection = Selection::of(&input)?;

    // The counts may have to wait for the queue's timers, so they are read only on request.
    let mut found = Vec::new();
    if selection.has_counts() {
        found = attributes::of_counts(call.caller.count_messages(queue).await?);
    }
    let description = call.caller.describe_queue(queue).await?;
    found.extend(attributes::of_queue(call, queue.name(), &description.value));

    found.retain(|(name, _)| selection.has(name));
    let output = Output::new().text_map("Attributes", found);
    Ok(output.counted_by(Some(description.reservation)))
}

pub(super) async fn set_attributes(call: &Call<'_>, queue: &Queue, input: Input) -> SqsResult {
    if input.text_map("Attributes")?.is_empty() {
        return Err(SqsError::missing("Attributes"));
    }

    let changes = attributes::changes(call, &input)?;
    call.caller.change_settings(queue, &changes).await?;
    Ok(Output::none())
}

pub(super) async fn purge(call: &Call<'_>, queue: &Queue) -> SqsResult {
    call.caller.clear_queue(queue).await?;
    Ok(Output::none())
}

pub(super) async fn delete(call: &Call<'_>, queue: &Queue) -> SqsResult {
    call.caller.delete_existing_queue(queue).await?;
    Ok(Output::none())
}
