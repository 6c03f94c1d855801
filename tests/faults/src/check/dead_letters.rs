//! A message that goes to a dead-letter queue and back is always in exactly one of the two.

use super::cases::Case;
use super::queue::Queue;
use super::verdict::{Anomaly, Verdict};
use crate::history::{Event, Op, Outcome};

/// `pair` has the events of both queues. Only the listings that end the history count, since a
/// message could move between any other two.
pub fn check(pair: &Queue<'_>, verdict: &mut Verdict) {
    for event in &pair.events {
        if let Outcome::Moved(count) = event.outcome {
            verdict.judged.add(Case::Redriven, count as usize);
        }
    }

    let [.., one, other] = pair.events[..] else {
        return;
    };
    let is_listing = |event: &Event| matches!(event.op, Op::List) && event.outcome.succeeded();
    if one.queue == other.queue || !is_listing(one) || !is_listing(other) {
        return;
    }

    verdict
        .judged
        .add(Case::MovableMessage, pair.messages.len());
    for (&token, stored) in &pair.messages {
        let has_it = |list: &Event| list.outcome.tokens().any(|listed| listed == token);
        match [one, other].map(has_it) {
            [true, true] => {
                let detail = format!("{one} and {other} both have message {token}");
                verdict.report(Anomaly::Duplicated, detail);
            }
            [false, false] if stored.surely_exists_during(one) => {
                let detail = format!("{one} and {other} lack message {token} of {}", stored.post);
                verdict.report(Anomaly::Lost, detail);
            }
            _ => {}
        }
    }
}
