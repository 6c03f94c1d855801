//! A message is in its own queue until a live claim rejects it, and from then on in the dead-letter
//! queue. Nothing else moves a message between these two, so each read of either can be judged.

use std::collections::HashSet;

use super::cases::Case;
use super::queue::Queue;
use super::verdict::{Anomaly, Verdict};
use crate::history::{Event, Op, Outcome, Token};
use crate::queues::REJECTED_QUEUE;

/// `pair` has the events of both queues.
pub fn check(pair: &Queue<'_>, verdict: &mut Verdict) {
    for event in pair.events.iter().filter(|event| !event.outcome.is_error()) {
        let found: HashSet<_> = event.outcome.tokens().collect();
        let sought: Vec<_> = match &event.op {
            Op::Read { message } => message.token.into_iter().collect(),
            Op::List => pair.messages.keys().copied().collect(),
            Op::Claim { .. } => event.outcome.tokens().collect(),
            Op::Reject { claim } => {
                check_answer(pair, event, claim, verdict);
                continue;
            }
            _ => continue,
        };
        for token in sought {
            check_place(pair, event, token, found.contains(&token), verdict);
        }
    }
}

/// A rejection succeeds if, and only if, its claim is live.
fn check_answer(pair: &Queue<'_>, rejection: &Event, claim: &str, verdict: &mut Verdict) {
    let Some(claim) = pair.claims.get(claim) else {
        return;
    };
    let is_denied = matches!(rejection.outcome, Outcome::Denied);

    if is_denied && rejection.end < claim.surely_live_until {
        let detail = format!("{rejection} was denied within the ttl of {}", claim.event);
        verdict.report(Anomaly::ClaimEndedEarly, detail);
    }
    if !is_denied && claim.surely_over_from < rejection.start {
        let detail = format!("{rejection} succeeded after the end of {}", claim.event);
        verdict.report(Anomaly::WronglyRejected, detail);
    }
}

fn check_place(
    pair: &Queue<'_>,
    read: &Event,
    token: Token,
    is_found: bool,
    verdict: &mut Verdict,
) {
    let stored = pair.messages.get(&token);
    let Some(stored) = stored.filter(|stored| is_found || stored.surely_exists_during(read)) else {
        return;
    };
    let rejections = || {
        stored
            .claims
            .iter()
            .flat_map(|id| &pair.claims[id].rejections)
    };
    let is_dead_letter_queue = read.queue == REJECTED_QUEUE;
    let verb = if is_found { "has" } else { "lacks" };

    let sure = rejections().find(|one| one.outcome.succeeded() && one.end < read.start);
    if let Some(rejection) = sure {
        let case = if is_dead_letter_queue {
            Case::SoughtInDeadLetters
        } else {
            Case::SoughtInOwnQueue
        };
        verdict.judged.add(case, 1);
        if is_found != is_dead_letter_queue {
            let detail = format!("{read} {verb} message {token}, after {rejection}");
            verdict.report(Anomaly::NotRejected, detail);
        }
    } else if is_found == is_dead_letter_queue && rejections().all(|one| read.end < one.start) {
        let anomaly = if is_found {
            Anomaly::WronglyRejected
        } else {
            Anomaly::Lost
        };
        let detail = format!("{read} {verb} message {token}, which nobody had rejected");
        verdict.report(anomaly, detail);
    }
}
