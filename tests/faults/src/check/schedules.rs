//! A scheduled message is not claimed before it is due, and then queues by that time.

use super::cases::Case;
use super::queue::{CLOCK_SLACK, MessageEvents, Queue};
use super::verdict::{Anomaly, Verdict};
use crate::history::{Due, Op, SECOND, Time};

pub fn check(queue: &Queue<'_>, verdict: &mut Verdict) {
    for (token, stored) in &queue.messages {
        if due_of(stored).is_none() {
            continue;
        }
        let due_from = earliest_queue_time(stored);

        let first = queue
            .events
            .partition_point(|event| event.start < stored.post.start);
        let before_due = queue.events[first..]
            .iter()
            .take_while(|event| event.start < due_from);
        for event in before_due.filter(|event| event.outcome.succeeded()) {
            let Op::Claim { limit, .. } = event.op else {
                continue;
            };
            let had_room = event.outcome.messages().len() < limit;
            let was_early = event.end < due_from && stored.surely_exists_during(event);
            verdict
                .judged
                .add_if(Case::ClaimBeforeDue, had_room && was_early);
        }

        let mut claims = stored.claims.iter().map(|id| queue.claims[id].event);
        if let Some(claim) = claims.find(|claim| claim.end < due_from) {
            let detail = format!("{claim} took message {token}, not due before {due_from}");
            verdict.report(Anomaly::DeliveredEarly, detail);
        }
    }
}

/// Whether `one` surely comes before `other` among the messages of one priority.
pub fn is_surely_queued_before(one: &MessageEvents<'_>, other: &MessageEvents<'_>) -> bool {
    if std::ptr::eq(one.post, other.post) {
        return one.is_surely_older_than(other);
    }
    latest_queue_time(one) < earliest_queue_time(other)
}

/// A message queues from its post, or from its due time if that is later.
fn earliest_queue_time(stored: &MessageEvents<'_>) -> Time {
    let posted = stored.post.start;
    match due_time(stored, posted) {
        Some(due) => posted.max(due.saturating_sub(CLOCK_SLACK)),
        None => posted,
    }
}

/// `Time::MAX` for a message that may never have been stored.
pub fn latest_queue_time(stored: &MessageEvents<'_>) -> Time {
    let Some(posted) = stored.surely_stored_from() else {
        return Time::MAX;
    };
    match due_time(stored, posted) {
        Some(due) => posted.max(due + CLOCK_SLACK),
        None => posted,
    }
}

/// When a scheduled message is due, if its post took effect at `posted`.
fn due_time(stored: &MessageEvents<'_>, posted: Time) -> Option<Time> {
    due_of(stored).map(|due| match due {
        Due::In { seconds } => posted + seconds * SECOND,
        Due::At { time, .. } => time,
    })
}

fn due_of(stored: &MessageEvents<'_>) -> Option<Due> {
    match stored.post.op {
        Op::Post { due, .. } => due,
        _ => None,
    }
}
