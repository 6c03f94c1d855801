//! The subscriber gets each message that was stored, at least once, and no other.

use std::collections::HashSet;

use super::cases::Case;
use super::keys;
use super::queue::Queue;
use super::verdict::{Anomaly, Verdict};
use crate::history::{Event, Op};
use crate::queues::SUBSCRIBED_QUEUE;

/// Apart from the other checks, since it holds only once the cluster has had time to deliver.
pub fn notifications(events: &[Event]) -> Verdict {
    // The other checks report tries that differ.
    let events = keys::merge_tries(events, &mut Verdict::default());
    let subscribed = events
        .iter()
        .filter(|event| event.queue == SUBSCRIBED_QUEUE);
    let queue = Queue::index(subscribed.collect());

    let mut verdict = Verdict::default();
    let mut delivered = HashSet::new();
    for event in &events {
        let Op::Notify { token } = event.op else {
            continue;
        };
        match token.and_then(|token| queue.messages.get(&token)) {
            None => {
                let detail = format!("{event} has {token:?}, which nobody had posted there");
                verdict.report(Anomaly::Invented, detail);
            }
            Some(stored) if !stored.post.outcome.may_have_happened() => {
                let detail = format!("{} was refused, but led to {event}", stored.post);
                verdict.report(Anomaly::UntruthfulRefusal, detail);
            }
            Some(_) => delivered.extend(token.filter(|_| event.outcome.succeeded())),
        }
    }

    for (token, stored) in &queue.messages {
        if stored.surely_stored_from().is_none() {
            continue;
        }
        verdict.judged.add(Case::Notification, 1);
        if !delivered.contains(token) {
            let detail = format!("the subscriber lacks message {token} of {}", stored.post);
            verdict.report(Anomaly::Undelivered, detail);
        }
    }
    verdict
}
