//! A message has one holder, for as long as was promised and no longer.

use super::queue::{Life, Queue};
use super::{Case, Kind, Verdict};
use crate::history::{Event, Op, Outcome};

pub fn check(queue: &Queue<'_>, verdict: &mut Verdict) {
    for (token, life) in &queue.lives {
        for (position, id) in life.claims.iter().enumerate() {
            let later = &queue.claims[id];
            if let Some(previous) = life.claims[..position].last() {
                verdict.judged.add(Case::SecondClaim, 1);
                verdict.judged.add_if(
                    Case::ClaimAfterDelay,
                    queue.claims[previous].surely_delayed_until > 0,
                );
            }
            for earlier in life.claims[..position].iter().map(|id| &queue.claims[id]) {
                if later.event.end < earlier.surely_live_until
                    && earlier.event.end < later.surely_live_until
                {
                    let detail = format!(
                        "{} and {} both hold message {token}",
                        earlier.event, later.event
                    );
                    verdict.report(Kind::OverlappingClaims, detail);
                }
                if earlier.event.end < later.event.start
                    && later.event.end < earlier.surely_delayed_until
                {
                    let detail = format!(
                        "{} took message {token} within the delay after {}",
                        later.event, earlier.event
                    );
                    verdict.report(Kind::DelayEndedEarly, detail);
                }
            }
        }
        let (late, timely): (Vec<&Event>, Vec<_>) = life
            .deletes
            .iter()
            .partition(|delete| is_late(queue, life, delete));
        // Deleting a message that is already gone succeeds, whatever the claim.
        for delete in late.iter().filter(|delete| queue.surely_removes(delete)) {
            if timely.iter().all(|other| other.start > delete.end) {
                verdict.report(
                    Kind::DeleteWithExpiredClaim,
                    format!("{delete} removed message {token}"),
                );
            }
        }
    }
    queue
        .events
        .iter()
        .for_each(|event| check_answer_to_delete(queue, event, verdict));
}

fn check_answer_to_delete(queue: &Queue<'_>, delete: &Event, verdict: &mut Verdict) {
    let Op::Delete { message, claim } = &delete.op else {
        return;
    };
    let Some(claim) = queue
        .claims
        .get(claim.as_str())
        .filter(|_| !delete.outcome.is_error())
    else {
        return;
    };
    let is_denied = matches!(delete.outcome, Outcome::Denied);
    if delete.end < claim.surely_live_until {
        verdict.judged.add(Case::LiveDelete, 1);
        if is_denied {
            verdict.report(
                Kind::ClaimEndedEarly,
                format!("{delete} was denied within the ttl of {}", claim.event),
            );
        }
    }
    // A late delete that succeeded is either an anomaly or found its message gone, which shows
    // nothing.
    let life = message.token.and_then(|token| queue.lives.get(&token));
    verdict.judged.add_if(
        Case::LateDelete,
        is_denied && life.is_some_and(|life| is_late(queue, life, delete)),
    );
}

/// Whether the claim of a delete had surely run out, been released or been followed by another.
fn is_late(queue: &Queue<'_>, life: &Life<'_>, delete: &Event) -> bool {
    let Op::Delete { claim, .. } = &delete.op else {
        return false;
    };
    let Some(claim) = queue.claims.get(claim.as_str()) else {
        return false;
    };
    let mut all = life.claims.iter().map(|id| queue.claims[id].event);
    claim.surely_over_from < delete.start
        || all.any(|next| claim.event.end < next.start && next.end < delete.start)
}
