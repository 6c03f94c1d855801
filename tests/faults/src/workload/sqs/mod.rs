//! The SQS clients. They sign their requests and speak the JSON protocol. On an open node their
//! queues are in the project `default`, apart from those of the REST clients.
//!
//! `api.rs` turns an action into HTTP and the reply into an outcome, and `roles.rs` says what each
//! kind of client does.

pub(super) mod api;
pub(super) mod roles;

use crate::queues::{SQS_FIFO_QUEUE, SQS_STANDARD_QUEUE, sqs_late_queue};
use crate::rig::hosts::HOSTS;

pub use api::create_queue;

/// All that the clients use. In SQS a send makes no queue, so these must be made first.
pub fn queues() -> Vec<String> {
    let shared = [SQS_FIFO_QUEUE, SQS_STANDARD_QUEUE].map(String::from);
    let late = HOSTS.map(sqs_late_queue);
    shared.into_iter().chain(late).collect()
}
