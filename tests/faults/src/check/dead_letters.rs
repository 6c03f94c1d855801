//! A message that goes to a dead-letter queue and back is always in exactly one of the two.

use super::queue::Queue;
use super::{Case, Kind, Verdict};
use crate::history::{Op, Outcome};

pub const FRAGILE_QUEUE: &str = "fragile";
pub const DEAD_LETTER_QUEUE: &str = "fragile-dead";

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
    if one.queue == other.queue
        || ![one, other]
            .iter()
            .all(|list| matches!(list.op, Op::List) && list.outcome.succeeded())
    {
        return;
    }
    verdict.judged.add(Case::MovableMessage, pair.lives.len());
    for (&token, life) in &pair.lives {
        match [one, other].map(|list| {
            list.outcome
                .messages()
                .iter()
                .any(|message| message.token == Some(token))
        }) {
            [true, true] => verdict.report(
                Kind::Duplicated,
                format!("{one} and {other} both have message {token}"),
            ),
            [false, false] if life.surely_exists_during(one) => {
                verdict.report(
                    Kind::Lost,
                    format!("{one} and {other} lack message {token} of {}", life.post),
                );
            }
            _ => {}
        }
    }
}
