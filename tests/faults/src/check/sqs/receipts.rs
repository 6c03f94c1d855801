//! A receipt is accepted within its visibility timeout. After that a standard queue still accepts
//! it, and a FIFO queue does not.

use std::collections::HashSet;

use super::queue::{MessageEvents, Queue, Touch, attempt_of};
use crate::check::cases::Case;
use crate::check::verdict::{Anomaly, Verdict};

pub fn check(queue: &Queue<'_>, verdict: &mut Verdict) {
    let events = queue.events.iter();
    let unanswered = events.filter(|event| event.outcome.is_uncertain());
    let open_attempts: HashSet<_> = unanswered.filter_map(|event| attempt_of(event)).collect();

    for stored in queue.messages.values() {
        for used in stored.deletes.iter().chain(&stored.changes) {
            // Once the message is gone, a delete succeeds and a change fails, whatever the receipt.
            if used.is_accepted.is_none() || may_be_gone(stored, used) {
                continue;
            }

            let token = stored.token;
            if !queue.is_fifo || is_surely_live(queue, stored, used) {
                verdict.judged.add(Case::LiveReceipt, 1);
                if !used.succeeded() {
                    let detail = format!("{} was refused for message {token}", used.event);
                    verdict.report(Anomaly::ReceiptRefused, detail);
                }
            } else if is_surely_expired(stored, used, &open_attempts) {
                verdict.judged.add(Case::ExpiredReceipt, 1);
                if used.succeeded() {
                    let detail = format!("{} was accepted for message {token}", used.event);
                    verdict.report(Anomaly::ExpiredReceiptAccepted, detail);
                }
            }
        }
    }
}

/// Whether another request may have deleted the message first.
fn may_be_gone(stored: &MessageEvents<'_>, used: &Touch<'_>) -> bool {
    stored.deletes.iter().any(|delete| {
        !std::ptr::eq(delete, used)
            && delete.is_accepted != Some(false)
            && delete.event.start <= used.event.end
    })
}

fn is_surely_live(queue: &Queue<'_>, stored: &MessageEvents<'_>, used: &Touch<'_>) -> bool {
    let mut holds = stored.receives.iter().chain(&stored.changes);
    holds.any(|hold| {
        hold.handle == used.handle
            && hold.succeeded()
            && hold.event.end < used.event.start
            && used.event.end < queue.surely_hidden_until(stored, hold)
    })
}

/// `open_attempts` have a try without an answer, which may start their timeouts again at any time.
fn is_surely_expired(
    stored: &MessageEvents<'_>,
    used: &Touch<'_>,
    open_attempts: &HashSet<u64>,
) -> bool {
    let holds = stored.receives.iter().chain(&stored.changes);
    let mut holds = holds.filter(|hold| {
        hold.handle == used.handle
            && !std::ptr::eq(*hold, used)
            && hold.event.start <= used.event.end
    });
    holds.all(|hold| {
        hold.surely_over_from() < used.event.start
            && attempt_of(hold.event).is_none_or(|attempt| !open_attempts.contains(&attempt))
    })
}
