//! A claim gets a message of a group only with, or after the delete of, all that came before it.

use super::queue::{Life, Queue};
use super::{Case, Kind, Verdict};
use crate::history::{Event, Op};

pub fn check(queue: &Queue<'_>, verdict: &mut Verdict) {
    for event in queue
        .events
        .iter()
        .filter(|event| matches!(event.op, Op::Claim { .. }))
    {
        let taken: Vec<_> = event
            .outcome
            .messages()
            .iter()
            .filter_map(|message| message.token)
            .collect();
        for life in taken.iter().filter_map(|token| queue.lives.get(token)) {
            let is_behind = queue
                .group_of(life)
                .any(|(_, other)| other.is_surely_older_than(life));
            verdict.judged.add_if(Case::GroupOrder, is_behind);
            let is_ahead = |other: &Life<'_>| {
                other.is_surely_older_than(life) && event.end < other.surely_stored_until()
            };
            if let Some((token, _)) = queue
                .group_of(life)
                .find(|(token, other)| !taken.contains(token) && is_ahead(other))
            {
                verdict.report(
                    Kind::GroupOutOfOrder,
                    format!("{event} went past message {token} of its group"),
                );
            }
        }
    }
}

/// True for a message without a group.
pub fn is_surely_first(queue: &Queue<'_>, life: &Life<'_>, claim: &Event) -> bool {
    queue.group_of(life).all(|(_, other)| {
        std::ptr::eq(life, other)
            || life.is_surely_older_than(other)
            || !other.post.outcome.may_have_happened()
            || queue.removal_before(other, claim).is_some()
    })
}
