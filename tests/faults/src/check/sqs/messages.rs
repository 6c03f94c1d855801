//! A message exists once, however often it is sent, from its first send to its delete.

use std::collections::HashMap;

use super::queue::{MessageEvents, Queue};
use crate::check::cases::Case;
use crate::check::verdict::{Anomaly, Verdict};
use crate::history::sqs::{Action, Answer};
use crate::history::{Event, Op, Outcome};

pub fn check(queue: &Queue<'_>, verdict: &mut Verdict) {
    check_origins(queue, verdict);
    for stored in queue.messages.values() {
        check_copies(queue, stored, verdict);
        check_receives_after_delete(stored, verdict);
    }
    for event in &queue.events {
        if matches!(event.outcome, Outcome::Sqs(Answer::Count(0))) {
            check_all_were_deleted(queue, event, verdict);
        }
    }
}

/// What a reply has must have been sent, and must have an id of its own.
fn check_origins(queue: &Queue<'_>, verdict: &mut Verdict) {
    let mut tokens = HashMap::new();
    for event in &queue.events {
        for message in event.outcome.sqs_messages() {
            let stored = message.token.and_then(|token| queue.messages.get(&token));
            let Some(stored) = stored.filter(|stored| stored.first_send.start <= event.end) else {
                let detail = format!("{event} returned {message:?}, which nobody had sent");
                verdict.report(Anomaly::Invented, detail);
                continue;
            };

            let token = stored.token;
            let owner = *tokens.entry(&message.id).or_insert(token);
            if owner != token {
                let detail = format!("{event} has message {token} under the id of {owner}");
                verdict.report(Anomaly::Invented, detail);
            }
        }
    }
}

/// Every send and receive must show the same copy. The clients repeat a send only to a FIFO queue,
/// and only within the time for which that remembers a deduplication id.
fn check_copies(queue: &Queue<'_>, stored: &MessageEvents<'_>, verdict: &mut Verdict) {
    let Some(((first_event, first), others)) = stored.sightings.split_first() else {
        return;
    };
    let anomaly = if queue.is_fifo {
        Anomaly::NotDeduplicated
    } else {
        Anomaly::Duplicated
    };

    for (event, message) in others {
        if message.id != first.id || message.sequence_number != first.sequence_number {
            let detail = format!("{event} has {message:?}, but {first_event} has {first:?}");
            verdict.report(anomaly, detail);
        }
        if matches!(event.op, Op::Sqs(Action::Send { .. }))
            && !std::ptr::eq(*event, stored.first_send)
        {
            let was_deleted = stored.removal_before(event).is_some();
            verdict.judged.add(Case::RepeatedSend, 1);
            verdict.judged.add_if(Case::SendAfterDelete, was_deleted);
        }
    }
}

fn check_receives_after_delete(stored: &MessageEvents<'_>, verdict: &mut Verdict) {
    verdict.judged.add(Case::Received, stored.receives.len());
    for receive in &stored.receives {
        if let Some(delete) = stored.removal_before(receive.event) {
            let token = stored.token;
            let detail = format!("{} returned message {token} after {delete}", receive.event);
            verdict.report(Anomaly::BackAfterDelete, detail);
        }
    }
}

/// `count` found the queue empty.
fn check_all_were_deleted(queue: &Queue<'_>, count: &Event, verdict: &mut Verdict) {
    for (token, stored) in &queue.messages {
        let stored_from = stored.surely_stored_from();
        if stored_from.is_none_or(|from| count.start <= from) {
            continue;
        }

        verdict.judged.add(Case::AccountedFor, 1);
        if count.end < stored.surely_stored_until() {
            let detail = format!("{count} lacks message {token} of {}", stored.first_send);
            verdict.report(Anomaly::Lost, detail);
        }
    }
}
