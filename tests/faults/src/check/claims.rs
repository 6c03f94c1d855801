//! A message has one holder, for as long as was promised and no longer.

use super::queue::{Life, Queue};
use super::{Kind, Verdict};
use crate::history::{Event, Op, Outcome};

pub fn check(queue: &Queue<'_>, verdict: &mut Verdict) {
    for (token, life) in &queue.lives {
        for (position, id) in life.claims.iter().enumerate() {
            let later = &queue.claims[id];
            for earlier in life.claims[..position].iter().map(|id| &queue.claims[id]) {
                if later.event.end < earlier.surely_live_until && earlier.event.end < later.surely_live_until {
                    let detail = format!("{} and {} both hold message {token}", earlier.event, later.event);
                    verdict.report(Kind::OverlappingClaims, detail);
                }
                if earlier.event.end < later.event.start && later.event.end < earlier.surely_delayed_until {
                    let detail =
                        format!("{} took message {token} within the delay after {}", later.event, earlier.event);
                    verdict.report(Kind::DelayEndedEarly, detail);
                }
            }
        }
        let (late, timely): (Vec<&Event>, Vec<_>) =
            life.deletes.iter().partition(|delete| is_late(queue, life, delete));
        // Deleting a message that is already gone succeeds, whatever the claim.
        for delete in late.iter().filter(|delete| queue.surely_removes(delete)) {
            if timely.iter().all(|other| other.start > delete.end) {
                verdict.report(Kind::DeleteWithExpiredClaim, format!("{delete} removed message {token}"));
            }
        }
    }
    for event in &queue.events {
        if let (Op::Delete { claim, .. }, Outcome::Denied) = (&event.op, &event.outcome)
            && let Some(claim) = queue.claims.get(claim.as_str()).filter(|claim| event.end < claim.surely_live_until)
        {
            verdict.report(Kind::ClaimEndedEarly, format!("{event} was denied within the ttl of {}", claim.event));
        }
    }
}

/// Whether the claim of a delete had surely run out, been released or been followed by another.
fn is_late(queue: &Queue<'_>, life: &Life<'_>, delete: &Event) -> bool {
    let Op::Delete { claim, .. } = &delete.op else { return false };
    let Some(claim) = queue.claims.get(claim.as_str()) else { return false };
    let mut all = life.claims.iter().map(|id| queue.claims[id].event);
    claim.surely_over_from < delete.start || all.any(|next| claim.event.end < next.start && next.end < delete.start)
}
