//! What each action does. A handler reads its `Input`, calls the service and returns an `Output`.

mod batch;
mod receipts;
mod receive;
mod send;

use quorate_service::Queue;

use crate::action::Action;
use crate::call::Call;
use crate::error::{Kind, SqsError, SqsResult};
use crate::input::Input;

pub(crate) async fn run(call: &Call<'_>, input: Input) -> SqsResult {
    match call.action {
        // The actions without a `QueueUrl` go here, as in:
        // Action::CreateQueue => queues::create(call, input).await,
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

async fn run_on_queue(call: &Call<'_>, queue: &Queue, input: Input) -> SqsResult {
    match call.action {
        Action::SendMessage => send::one(call, queue, input).await,
        Action::SendMessageBatch => send::batch(call, queue, input).await,
        Action::ReceiveMessage => receive::receive(call, queue, input).await,
        Action::DeleteMessage => receipts::delete(call, queue, input).await,
        Action::DeleteMessageBatch => receipts::delete_batch(call, queue, input).await,
        Action::ChangeMessageVisibility => receipts::change(call, queue, input).await,
        Action::ChangeMessageVisibilityBatch => receipts::change_batch(call, queue, input).await,
        other => Err(SqsError::new(
            Kind::UnsupportedOperation,
            format!("{} is not served yet.", other.name()),
        )),
    }
}
