//! TagQueue, UntagQueue and ListQueueTags.

use quorate_service::{Queue, QueueProblem, Tags};

use crate::call::Call;
use crate::error::{SqsError, SqsResult};
use crate::input::Input;
use crate::message::characters;
use crate::output::Output;

/// CreateQueue spells the parameter in lower case.
pub(super) fn read(input: &Input, parameter: &str) -> SqsResult<Tags> {
    let mut tags = Tags::new();
    for (key, value) in input.text_map(parameter)? {
        // The Query dialect could not give it back.
        if let Some(problem) = [key, value].into_iter().find_map(characters::problem_with) {
            return Err(SqsError::invalid(format!("A tag {problem}")));
        }
        tags.insert(key.to_owned(), value.to_owned());
    }
    Ok(tags)
}

pub(super) async fn add(call: &Call<'_>, queue: &Queue, input: Input) -> SqsResult {
    let tags = read(&input, "Tags")?;
    if tags.is_empty() {
        return Err(SqsError::missing("Tags"));
    }

    call.caller.tag_queue(queue, &tags).await?;
    Ok(Output::none())
}

pub(super) async fn remove(call: &Call<'_>, queue: &Queue, input: Input) -> SqsResult {
    let keys = input.texts("TagKeys")?;
    // SQS takes an empty list for a key that is empty.
    if keys.is_empty() {
        return Err(QueueProblem::TagKeyLength.into());
    }

    call.caller.untag_queue(queue, &keys).await?;
    Ok(Output::none())
}

pub(super) async fn list(call: &Call<'_>, queue: &Queue) -> SqsResult {
    let tags = call.caller.queue_tags(queue).await?;
    let output = Output::new().text_map("Tags", tags.value);
    Ok(output.counted_by(Some(tags.reservation)))
}
