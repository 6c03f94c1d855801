//! Runs every check that needs only the history.

use std::collections::BTreeMap;

use super::cases::Case;
use super::queue::Queue;
use super::verdict::{Anomaly, Verdict};
use super::{
    claims, dead_letters, groups, keys, linearizable, messages, order, rejections, schedules, sqs,
};
use crate::history::{Event, Op, Outcome};
use crate::queues::{FRAGILE_QUEUE, REJECTING_QUEUE, SHORT_QUEUE_PREFIX, source_of};

/// The events must be in order of their start.
pub fn history(events: &[Event]) -> Verdict {
    let mut verdict = Verdict::default();
    for event in events {
        if let Outcome::Invalid(reply) = &event.outcome {
            verdict.report(Anomaly::InvalidReply, format!("{event} got {reply}"));
        }
    }
    sqs::check(events, &mut verdict);
    messages::check_ids(events, &mut verdict);

    let events = &keys::merge_tries(events, &mut verdict);
    let mut by_queue: BTreeMap<&str, Vec<&Event>> = BTreeMap::new();
    for event in events
        .iter()
        .filter(|event| !matches!(event.op, Op::Sqs(_)))
    {
        // A queue and its dead-letter queue are judged as one.
        let name = source_of(&event.queue).unwrap_or(&event.queue);
        by_queue.entry(name).or_default().push(event);
    }

    for (name, of_queue) in by_queue {
        let queue = Queue::index(of_queue);
        messages::check(&queue, &mut verdict);
        claims::check(&queue, &mut verdict);
        match name {
            FRAGILE_QUEUE => {
                dead_letters::check_ending(&queue, Case::MovableMessage, &mut verdict);
                dead_letters::check_last_tries(&queue, &mut verdict);
                dead_letters::count_redriven(&queue, &mut verdict);
            }
            REJECTING_QUEUE => {
                dead_letters::check_ending(&queue, Case::RejectableMessage, &mut verdict);
                rejections::check(&queue, &mut verdict);
            }
            _ => {
                groups::check(&queue, &mut verdict);
                schedules::check(&queue, &mut verdict);
                order::check(&queue, events, &mut verdict);
            }
        }
        if name.starts_with(SHORT_QUEUE_PREFIX) {
            linearizable::check(&queue.events, &mut verdict);
        }
    }
    verdict
}
