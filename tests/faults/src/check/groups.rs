//! A claim gets a message of a group only with, or after the delete of, all that came before it.

use super::cases::Case;
use super::queue::{MessageEvents, Queue};
use super::verdict::{Anomaly, Verdict};
use crate::history::{Event, Op};

pub fn check(queue: &Queue<'_>, verdict: &mut Verdict) {
    for event in &queue.events {
        if !matches!(event.op, Op::Claim { .. }) {
            continue;
        }
        let taken: Vec<_> = event.outcome.tokens().collect();
        for stored in taken.iter().filter_map(|token| queue.messages.get(token)) {
            let is_behind = queue
                .group_of(stored)
                .any(|(_, other)| other.is_surely_older_than(stored));
            verdict.judged.add_if(Case::GroupOrder, is_behind);

            let is_ahead = |other: &MessageEvents<'_>| {
                other.is_surely_older_than(stored) && event.end < other.surely_stored_until()
            };
            if let Some((token, _)) = queue
                .group_of(stored)
                .find(|(token, other)| !taken.contains(token) && is_ahead(other))
            {
                let detail = format!("{event} went past message {token} of its group");
                verdict.report(Anomaly::GroupOutOfOrder, detail);
            }
        }
    }
}

/// True for a message without a group.
pub fn is_surely_first(queue: &Queue<'_>, stored: &MessageEvents<'_>, claim: &Event) -> bool {
    queue.group_of(stored).all(|(_, other)| {
        std::ptr::eq(stored, other)
            || stored.is_surely_older_than(other)
            || !other.post.outcome.may_have_happened()
            || queue.removal_before(other, claim).is_some()
    })
}
