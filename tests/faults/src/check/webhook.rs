//! The subscriber gets each message that was stored, at least once, and no other.

use std::collections::HashSet;

use super::queue::Queue;
use super::{Case, Kind, Verdict, keys};
use crate::history::{Event, Op};

/// Workers delete from it, so notifications must outlast their messages.
pub const SUBSCRIBED_QUEUE: &str = "work-a";

/// Apart from the other checks, since it holds only once the cluster has had time to deliver.
pub fn notifications(events: &[Event]) -> Verdict {
    let (events, mut verdict) = (
        keys::merge_tries(events, &mut Verdict::default()),
        Verdict::default(),
    );
    let queue = Queue::index(
        events
            .iter()
            .filter(|event| event.queue == SUBSCRIBED_QUEUE)
            .collect(),
    );
    let mut delivered = HashSet::new();
    for event in &events {
        let Op::Notify { token } = event.op else {
            continue;
        };
        match token.and_then(|token| queue.lives.get(&token)) {
            None => verdict.report(
                Kind::Invented,
                format!("{event} has {token:?}, which nobody had posted there"),
            ),
            Some(life) if !life.post.outcome.may_have_happened() => {
                verdict.report(
                    Kind::UntruthfulRefusal,
                    format!("{} was refused, but led to {event}", life.post),
                );
            }
            Some(_) => delivered.extend(token.filter(|_| event.outcome.succeeded())),
        }
    }
    for (token, life) in queue
        .lives
        .iter()
        .filter(|(_, life)| life.surely_stored_from().is_some())
    {
        verdict.judged.add(Case::Notification, 1);
        if !delivered.contains(token) {
            verdict.report(
                Kind::Undelivered,
                format!("the subscriber lacks message {token} of {}", life.post),
            );
        }
    }
    verdict
}
