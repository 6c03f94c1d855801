//! A message exists once, from its post to its delete.

use std::collections::{HashMap, HashSet};

use super::cases::Case;
use super::queue::Queue;
use super::verdict::{Anomaly, Verdict};
use crate::history::{Event, Op, Token};

/// Across all queues, a message has one id and an id has one message.
pub fn check_ids(events: &[Event], verdict: &mut Verdict) {
    let mut ids = HashMap::new();
    let mut tokens = HashMap::new();
    for event in events {
        let mut in_reply = HashSet::new();
        for message in event.outcome.messages() {
            let Some(token) = message.token else {
                continue;
            };

            let id = &message.id;
            let first_id = *ids.entry(token).or_insert(id);
            let first_token = *tokens.entry(id).or_insert(token);
            if first_id != id || !in_reply.insert(token) {
                let detail = format!("{event} has message {token} as {id}; it is also {first_id}");
                verdict.report(Anomaly::Duplicated, detail);
            }
            if first_token != token {
                let detail = format!("{event} has message {token} under {id}, of {first_token}");
                verdict.report(Anomaly::Invented, detail);
            }
        }
    }
}

pub fn check(queue: &Queue<'_>, verdict: &mut Verdict) {
    for event in &queue.events {
        if !event.outcome.succeeded() {
            continue;
        }
        match &event.op {
            _ if queue.messages_move => {}
            Op::Read { message } => {
                let stored = message.token.and_then(|token| queue.messages.get(&token));
                let was_deleted =
                    stored.is_some_and(|stored| queue.removal_before(stored, event).is_some());
                verdict.judged.add_if(Case::ReadOfDeleted, was_deleted);
                let asked_for = message.token.into_iter();
                check_absences(queue, event, Case::ReadOfStored, asked_for, verdict);
            }
            Op::List => {
                let asked_for = queue.messages.keys().copied();
                check_absences(queue, event, Case::ListedMessage, asked_for, verdict);
            }
            _ => {}
        }
        check_sightings(queue, event, verdict);
    }
}

/// What a reply has must have been posted, and not deleted.
fn check_sightings(queue: &Queue<'_>, event: &Event, verdict: &mut Verdict) {
    for message in event.outcome.messages() {
        verdict
            .judged
            .add_if(Case::Sighting, !matches!(event.op, Op::Post { .. }));

        let stored = message.token.and_then(|token| queue.messages.get(&token));
        let Some(stored) = stored.filter(|stored| stored.post.start <= event.end) else {
            let detail = format!("{event} returned {message:?}, which nobody had posted");
            verdict.report(Anomaly::Invented, detail);
            continue;
        };
        if !stored.post.outcome.may_have_happened() {
            let detail = format!(
                "{} was refused, but {event} returned its {}",
                stored.post, message.id
            );
            verdict.report(Anomaly::UntruthfulRefusal, detail);
        }
        if let Some(delete) = queue.removal_before(stored, event) {
            let detail = format!("{event} returned {} after {delete}", message.id);
            verdict.report(Anomaly::BackAfterDelete, detail);
        }
    }
}

/// A read must return each message that it asked for and that was stored throughout.
fn check_absences(
    queue: &Queue<'_>,
    read: &Event,
    case: Case,
    asked_for: impl Iterator<Item = Token>,
    verdict: &mut Verdict,
) {
    let found: HashSet<_> = read.outcome.tokens().collect();
    for token in asked_for {
        let stored = queue.messages.get(&token);
        let Some(stored) = stored.filter(|stored| stored.surely_exists_during(read)) else {
            continue;
        };
        verdict.judged.add(case, 1);
        if !found.contains(&token) {
            let turns_up = stored
                .sightings
                .iter()
                .any(|sighting| sighting.end > read.start);
            let kind = if turns_up {
                Anomaly::StaleRead
            } else {
                Anomaly::Lost
            };
            let detail = format!("{read} lacks message {token} of {}", stored.post);
            verdict.report(kind, detail);
        }
    }
}
