//! What each action does. A handler reads its `Input`, calls the service and returns an `Output`.
//!
//! - `send`, `receive`, `receipts`, `batch`: the actions on messages.
//! - `queues`, `listings`, `tags`, `permissions`, `move_tasks`: those on queues.

mod batch;
mod listings;
mod move_tasks;
mod permissions;
mod queues;
mod receipts;
mod receive;
mod send;
mod tags;

use quorate_service::Queue;

use crate::action::Action::*;
use crate::call::Call;
use crate::error::SqsResult;
use crate::input::Input;

/// The actions on queues are boxed, so that a send or a waiting receive does not have their size.
pub(crate) async fn run(call: &Call<'_>, input: Input) -> SqsResult {
    match call.action {
        CreateQueue => Box::pin(queues::create(call, input)).await,
        GetQueueUrl => Box::pin(queues::url(call, input)).await,
        ListQueues => Box::pin(listings::queues(call, input)).await,
        StartMessageMoveTask => Box::pin(move_tasks::start(call, input)).await,
        ListMessageMoveTasks => Box::pin(move_tasks::list(call, input)).await,
        CancelMessageMoveTask => Box::pin(move_tasks::cancel(call, input)).await,
        _ => {
            let queue = call.queue(&input)?;
            match run_on_queue(call, &queue, input).await {
                Err(error) if error.is_about_input() => {
                    Err(call.unless_missing(&queue, error).await)
                }
                result => result,
            }
        }
    }
}

/// The queue that the audit log names. `None` if the action is not audited, or will be refused for
/// naming none.
pub(crate) fn audited_queue(call: &Call<'_>, input: &Input) -> Option<Queue> {
    if !call.action.operation().is_audited_on_queue() {
        return None;
    }
    match call.action {
        StartMessageMoveTask | CancelMessageMoveTask => move_tasks::source(call, input),
        _ => call.queue(input).ok(),
    }
}

async fn run_on_queue(call: &Call<'_>, queue: &Queue, input: Input) -> SqsResult {
    match call.action {
        SendMessage => send::one(call, queue, input).await,
        SendMessageBatch => send::batch(call, queue, input).await,
        ReceiveMessage => receive::receive(call, queue, input).await,
        DeleteMessage => receipts::delete(call, queue, input).await,
        DeleteMessageBatch => receipts::delete_batch(call, queue, input).await,
        ChangeMessageVisibility => receipts::change(call, queue, input).await,
        ChangeMessageVisibilityBatch => receipts::change_batch(call, queue, input).await,

        GetQueueAttributes => Box::pin(queues::get_attributes(call, queue, input)).await,
        SetQueueAttributes => Box::pin(queues::set_attributes(call, queue, input)).await,
        PurgeQueue => Box::pin(queues::purge(call, queue)).await,
        DeleteQueue => Box::pin(queues::delete(call, queue)).await,
        ListDeadLetterSourceQueues => Box::pin(listings::sources(call, queue, input)).await,
        TagQueue => Box::pin(tags::add(call, queue, input)).await,
        UntagQueue => Box::pin(tags::remove(call, queue, input)).await,
        ListQueueTags => Box::pin(tags::list(call, queue)).await,
        AddPermission => Box::pin(permissions::add(call, queue, input)).await,
        RemovePermission => Box::pin(permissions::remove(call, queue, input)).await,

        CreateQueue
        | GetQueueUrl
        | ListQueues
        | StartMessageMoveTask
        | ListMessageMoveTasks
        | CancelMessageMoveTask => unreachable!("`run` takes the actions without a QueueUrl"),
    }
}
