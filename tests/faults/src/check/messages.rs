//! A message exists once, from its post to its delete.

use std::collections::{HashMap, HashSet};

use super::queue::Queue;
use super::{Case, Kind, Verdict};
use crate::history::{Event, Op, Token};

/// Across all queues, a message has one id and an id has one message.
pub fn check_ids(events: &[Event], verdict: &mut Verdict) {
    let (mut ids, mut tokens) = (HashMap::new(), HashMap::new());
    for event in events {
        let mut in_reply = HashSet::new();
        for message in event.outcome.messages() {
            let (Some(token), id) = (message.token, &message.id) else {
                continue;
            };
            let (first_id, first_token) = (
                *ids.entry(token).or_insert(id),
                *tokens.entry(id).or_insert(token),
            );
            if first_id != id || !in_reply.insert(token) {
                verdict.report(
                    Kind::Duplicated,
                    format!("{event} has message {token} as {id}; it is also {first_id}"),
                );
            }
            if first_token != token {
                verdict.report(
                    Kind::Invented,
                    format!("{event} has message {token} under {id}, of {first_token}"),
                );
            }
        }
    }
}

pub fn check(queue: &Queue<'_>, verdict: &mut Verdict) {
    for event in queue
        .events
        .iter()
        .filter(|event| event.outcome.succeeded())
    {
        match &event.op {
            _ if queue.messages_move => {}
            Op::Read { message } => {
                let life = message.token.and_then(|token| queue.lives.get(&token));
                let was_deleted =
                    life.is_some_and(|life| queue.removal_before(life, event).is_some());
                verdict.judged.add_if(Case::ReadOfDeleted, was_deleted);
                check_absences(
                    queue,
                    event,
                    Case::ReadOfStored,
                    message.token.into_iter(),
                    verdict,
                );
            }
            Op::List => check_absences(
                queue,
                event,
                Case::ListedMessage,
                queue.lives.keys().copied(),
                verdict,
            ),
            _ => {}
        }
        check_sightings(queue, event, verdict);
    }
}

fn check_sightings(queue: &Queue<'_>, event: &Event, verdict: &mut Verdict) {
    for message in event.outcome.messages() {
        verdict
            .judged
            .add_if(Case::Sighting, !matches!(event.op, Op::Post { .. }));
        let life = message.token.and_then(|token| queue.lives.get(&token));
        let Some(life) = life.filter(|life| life.post.start <= event.end) else {
            verdict.report(
                Kind::Invented,
                format!("{event} returned {message:?}, which nobody had posted"),
            );
            continue;
        };
        if !life.post.outcome.may_have_happened() {
            let detail = format!(
                "{} was refused, but {event} returned its {}",
                life.post, message.id
            );
            verdict.report(Kind::UntruthfulRefusal, detail);
        }
        if let Some(delete) = queue.removal_before(life, event) {
            verdict.report(
                Kind::BackAfterDelete,
                format!("{event} returned {} after {delete}", message.id),
            );
        }
    }
}

fn check_absences(
    queue: &Queue<'_>,
    read: &Event,
    case: Case,
    asked_for: impl Iterator<Item = Token>,
    verdict: &mut Verdict,
) {
    let found: HashSet<_> = read
        .outcome
        .messages()
        .iter()
        .filter_map(|message| message.token)
        .collect();
    for token in asked_for {
        let Some(life) = queue
            .lives
            .get(&token)
            .filter(|life| life.surely_exists_during(read))
        else {
            continue;
        };
        verdict.judged.add(case, 1);
        if !found.contains(&token) {
            let turns_up = life
                .sightings
                .iter()
                .any(|sighting| sighting.end > read.start);
            let kind = if turns_up {
                Kind::StaleRead
            } else {
                Kind::Lost
            };
            verdict.report(
                kind,
                format!("{read} lacks message {token} of {}", life.post),
            );
        }
    }
}
