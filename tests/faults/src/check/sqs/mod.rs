//! Judges the history of the SQS clients.
//!
//! `queue.rs` arranges a queue's events by message. `messages.rs` checks that each message is
//! stored once and stays until its delete, `order.rs` that a FIFO queue keeps each group's order,
//! `visibility.rs` that a message has one holder, and `receipts.rs` that only the holder is obeyed.

mod messages;
mod order;
mod queue;
mod receipts;
mod visibility;

use std::collections::BTreeMap;

use self::queue::Queue;
use super::verdict::Verdict;
use crate::history::{Event, Op};

/// The events must be in order of their start. Those of REST are passed over.
pub fn check(events: &[Event], verdict: &mut Verdict) {
    let mut by_queue: BTreeMap<&str, Vec<&Event>> = BTreeMap::new();
    for event in events {
        if matches!(event.op, Op::Sqs(_)) {
            by_queue.entry(&event.queue).or_default().push(event);
        }
    }

    for (name, events) in by_queue {
        let queue = Queue::index(name, events);
        messages::check(&queue, verdict);
        visibility::check(&queue, verdict);
        receipts::check(&queue, verdict);
        if queue.is_fifo {
            order::check(&queue, verdict);
        }
    }
}
