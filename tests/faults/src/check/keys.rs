//! The tries that share an idempotency key are one request, with one answer.

use std::collections::BTreeMap;

use super::cases::Case;
use super::verdict::{Anomaly, Verdict};
use crate::history::{Event, Op};

/// Gives the history in which each request appears once, so that the other checks find any second
/// effect.
pub fn merge_tries(events: &[Event], verdict: &mut Verdict) -> Vec<Event> {
    let mut merged = Vec::new();
    let mut by_key = BTreeMap::<_, Vec<_>>::new();
    for event in events {
        match event.key {
            Some(key) => by_key.entry(key).or_default().push(event),
            None => merged.push(event.clone()),
        }
    }
    for tries in by_key.values() {
        merged.extend(merge(tries, verdict));
    }
    merged.sort_by_key(|event| event.start);
    merged
}

fn merge(tries: &[&Event], verdict: &mut Verdict) -> Vec<Event> {
    let has_messages = |event: &&Event| !event.outcome.messages().is_empty();
    let with_messages = tries.iter().copied().filter(has_messages);
    let Some(answered) = with_messages.min_by_key(|event| event.end) else {
        return match tries[0].op {
            Op::Post { .. } => {
                let uncertain = tries.iter().find(|event| event.outcome.is_uncertain());
                vec![Event::clone(uncertain.unwrap_or(&tries[0]))]
            }
            _ => tries.iter().copied().cloned().collect(),
        };
    };
    let repeats = tries.iter().copied().filter(has_messages).count() - 1;
    verdict.judged.add(Case::Repeat, repeats);

    let mut request = answered.clone();
    let mut empty_claims = Vec::new();
    for &other in tries
        .iter()
        .filter(|event| event.outcome.may_have_happened())
    {
        if other.outcome.is_uncertain() || other.outcome.messages() == answered.outcome.messages() {
            request.start = request.start.min(other.start);
        } else if has_messages(&other) || answered.end < other.start {
            let detail = format!("{other} has the key of {answered}, but another answer");
            verdict.report(Anomaly::RepeatDiffers, detail);
        } else {
            // A claim that finds nothing does not use up its key.
            empty_claims.push(other.clone());
        }
    }
    [empty_claims, vec![request]].concat()
}
