//! A message has one holder, for as long as was promised and no longer.

use super::cases::Case;
use super::queue::{MessageEvents, Queue};
use super::verdict::{Anomaly, Verdict};
use crate::history::{Event, Op, Outcome, Token};

pub fn check(queue: &Queue<'_>, verdict: &mut Verdict) {
    for (&token, stored) in &queue.messages {
        check_successive_claims(queue, token, stored, verdict);
        check_late_deletes(queue, token, stored, verdict);
    }
    for event in &queue.events {
        check_answer_to_delete(queue, event, verdict);
    }
}

fn check_successive_claims(
    queue: &Queue<'_>,
    token: Token,
    stored: &MessageEvents<'_>,
    verdict: &mut Verdict,
) {
    for (position, id) in stored.claims.iter().enumerate() {
        let later = &queue.claims[id];
        if let Some(previous) = stored.claims[..position].last() {
            let was_delayed = queue.claims[previous].surely_delayed_until > 0;
            verdict.judged.add(Case::SecondClaim, 1);
            verdict.judged.add_if(Case::ClaimAfterDelay, was_delayed);
        }

        for earlier in stored.claims[..position].iter().map(|id| &queue.claims[id]) {
            let first = earlier.event;
            let second = later.event;
            if second.end < earlier.surely_live_until && first.end < later.surely_live_until {
                let detail = format!("{first} and {second} both hold message {token}");
                verdict.report(Anomaly::OverlappingClaims, detail);
            }
            if first.end < second.start && second.end < earlier.surely_delayed_until {
                let detail =
                    format!("{second} took message {token} within the delay after {first}");
                verdict.report(Anomaly::DelayEndedEarly, detail);
            }
        }
    }
}

fn check_late_deletes(
    queue: &Queue<'_>,
    token: Token,
    stored: &MessageEvents<'_>,
    verdict: &mut Verdict,
) {
    let deletes = stored.deletes.iter();
    let (late, timely): (Vec<&Event>, Vec<_>) =
        deletes.partition(|delete| is_late(queue, stored, delete));

    // Deleting a message that is already gone succeeds, whatever the claim.
    for delete in late.iter().filter(|delete| queue.surely_removes(delete)) {
        if timely.iter().all(|other| other.start > delete.end) {
            let detail = format!("{delete} removed message {token}");
            verdict.report(Anomaly::DeleteWithExpiredClaim, detail);
        }
    }
}

fn check_answer_to_delete(queue: &Queue<'_>, delete: &Event, verdict: &mut Verdict) {
    let Op::Delete { message, claim } = &delete.op else {
        return;
    };
    let Some(claim) = queue.claims.get(claim.as_str()) else {
        return;
    };
    if delete.outcome.is_error() {
        return;
    }

    let is_denied = matches!(delete.outcome, Outcome::Denied);
    if delete.end < claim.surely_live_until {
        verdict.judged.add(Case::LiveDelete, 1);
        if is_denied {
            let detail = format!("{delete} was denied within the ttl of {}", claim.event);
            verdict.report(Anomaly::ClaimEndedEarly, detail);
        }
    }

    // A late delete that succeeded is either an anomaly or found its message gone, which shows
    // nothing.
    let stored = message.token.and_then(|token| queue.messages.get(&token));
    let was_late = stored.is_some_and(|stored| is_late(queue, stored, delete));
    verdict
        .judged
        .add_if(Case::LateDelete, is_denied && was_late);
}

/// Whether the claim of a delete had surely run out, been released or been followed by another.
fn is_late(queue: &Queue<'_>, stored: &MessageEvents<'_>, delete: &Event) -> bool {
    let Op::Delete { claim, .. } = &delete.op else {
        return false;
    };
    let Some(claim) = queue.claims.get(claim.as_str()) else {
        return false;
    };
    let mut all = stored.claims.iter().map(|id| queue.claims[id].event);
    claim.surely_over_from < delete.start
        || all.any(|next| claim.event.end < next.start && next.end < delete.start)
}
