//! Runs every check that needs only the history.

use std::collections::BTreeMap;

use super::queue::Queue;
use super::verdict::{Anomaly, Verdict};
use super::{claims, dead_letters, groups, keys, linearizable, messages, order};
use crate::history::{Event, Outcome};
use crate::queues::{FRAGILE_QUEUE, SHORT_QUEUE_PREFIX, messages_move};

/// The events must be in order of their start.
pub fn history(events: &[Event]) -> Verdict {
    let mut verdict = Verdict::default();
    for event in events {
        if let Outcome::Invalid(reply) = &event.outcome {
            verdict.report(Anomaly::InvalidReply, format!("{event} got {reply}"));
        }
    }
    messages::check_ids(events, &mut verdict);

    let events = &keys::merge_tries(events, &mut verdict);
    let mut by_queue: BTreeMap<&str, Vec<&Event>> = BTreeMap::new();
    for event in events {
        // A queue and its dead-letter queue are judged as one.
        let name = if messages_move(&event.queue) {
            FRAGILE_QUEUE
        } else {
            &event.queue
        };
        by_queue.entry(name).or_default().push(event);
    }

    for (name, of_queue) in by_queue {
        let queue = Queue::index(of_queue);
        messages::check(&queue, &mut verdict);
        claims::check(&queue, &mut verdict);
        if queue.messages_move {
            dead_letters::check(&queue, &mut verdict);
            continue;
        }
        groups::check(&queue, &mut verdict);
        order::check(&queue, events, &mut verdict);
        if name.starts_with(SHORT_QUEUE_PREFIX) {
            linearizable::check(&queue.events, &mut verdict);
        }
    }
    verdict
}
