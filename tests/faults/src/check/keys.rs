//! The tries that share an idempotency key are one request, with one answer. But a claim uses up
//! its key only while it lives: a try that comes after its end is a new request.

use std::collections::{BTreeMap, HashMap};

use super::cases::Case;
use super::queue::CLOCK_SLACK;
use super::verdict::{Anomaly, Verdict};
use crate::history::{Event, Op, SECOND, Time};

/// The releases and rejections that may have happened, by queue and claim.
type Releases<'a> = HashMap<(&'a str, &'a str), Vec<&'a Event>>;

/// How long the answer to a try stands for its repeats.
struct Standing {
    surely_until: Time,
    surely_over_from: Time,
}

/// Gives the history in which each request appears once, so that the other checks find any second
/// effect.
pub fn merge_tries(events: &[Event], verdict: &mut Verdict) -> Vec<Event> {
    let mut merged = Vec::new();
    let mut by_key = BTreeMap::<_, Vec<_>>::new();
    let mut releases = Releases::new();
    for event in events {
        match event.key {
            Some(key) => by_key.entry(key).or_default().push(event),
            None => merged.push(event.clone()),
        }
        if let Op::Release { claim, .. } | Op::Reject { claim } = &event.op
            && event.outcome.may_have_happened()
        {
            releases
                .entry((&event.queue, claim))
                .or_default()
                .push(event);
        }
    }

    for tries in by_key.values() {
        merged.extend(merge(tries, &releases, verdict));
    }
    merged.sort_by_key(|event| event.start);
    merged
}

fn merge(tries: &[&Event], releases: &Releases<'_>, verdict: &mut Verdict) -> Vec<Event> {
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

    let is_same = |other: &Event| other.outcome.messages() == answered.outcome.messages();
    let mut request = answered.clone();
    for other in tries {
        if other.outcome.is_uncertain() || is_same(other) {
            request.start = request.start.min(other.start);
        }
    }
    let first = standing(&request, releases);

    let mut requests = vec![request];
    for &other in tries
        .iter()
        .filter(|other| !std::ptr::eq(**other, answered))
    {
        if other.outcome.is_uncertain() {
            requests.extend(unanswered_claim(other, answered, &first));
        }
        if !other.outcome.succeeded() {
            continue;
        }

        let must_be_new = other.has_version_2 && first.surely_over_from < other.start;
        // The try that was answered last may still have taken effect first.
        let may_be_new = first.surely_until <= other.end
            || (has_messages(&other) && standing(other, releases).surely_until <= answered.end);
        verdict.judged.add_if(Case::LateRepeat, must_be_new);
        verdict
            .judged
            .add_if(Case::Repeat, has_messages(&other) && !may_be_new);

        if is_same(other) {
            if must_be_new {
                let detail = format!("{other} got the claim of {answered}, which had ended");
                verdict.report(Anomaly::EndedClaimRepeated, detail);
            }
        } else if may_be_new || (!has_messages(&other) && other.start <= answered.end) {
            // A claim that finds nothing does not use up its key.
            requests.push(other.clone());
        } else {
            let detail = format!("{other} has the key of {answered}, but another answer");
            verdict.report(Anomaly::RepeatDiffers, detail);
        }
    }
    requests
}

/// A post's answer outlasts the run, and a claim's ends with the claim.
fn standing(request: &Event, releases: &Releases<'_>) -> Standing {
    let Op::Claim { ttl_s, .. } = request.op else {
        return Standing {
            surely_until: Time::MAX,
            surely_over_from: Time::MAX,
        };
    };
    let mut standing = Standing {
        surely_until: request.start + ttl_s * SECOND - CLOCK_SLACK,
        surely_over_from: request.end + ttl_s * SECOND + CLOCK_SLACK,
    };

    let first = request.outcome.messages().first();
    let claim = first.and_then(|message| message.claim.as_deref());
    let of_claim = claim.and_then(|claim| releases.get(&(request.queue.as_str(), claim)));
    for release in of_claim.into_iter().flatten() {
        standing.surely_until = standing.surely_until.min(release.start);
        if release.outcome.succeeded() {
            standing.surely_over_from = standing.surely_over_from.min(release.end);
        }
    }
    standing
}

/// A try without an answer may have made a claim of its own: one that ran out before the `answered`
/// try, or one after the end of that try's claim.
fn unanswered_claim(uncertain: &Event, answered: &Event, first: &Standing) -> Option<Event> {
    let Op::Claim { ttl_s, .. } = uncertain.op else {
        return None;
    };
    if uncertain.start + ttl_s * SECOND - CLOCK_SLACK <= answered.end {
        return Some(uncertain.clone());
    }
    Some(Event {
        start: uncertain.start.max(first.surely_until),
        end: uncertain.end.max(first.surely_until),
        ..uncertain.clone()
    })
}
