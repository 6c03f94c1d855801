//! A message that goes to a dead-letter queue and back is always in exactly one of the two. On
//! its last try it is handed out alone.

use super::cases::Case;
use super::queue::{MessageEvents, Queue};
use super::verdict::{Anomaly, Verdict};
use crate::history::{Event, Op, Outcome};

pub fn count_redriven(pair: &Queue<'_>, verdict: &mut Verdict) {
    for event in &pair.events {
        if let Outcome::Moved(count) = event.outcome {
            verdict.judged.add(Case::Redriven, count as usize);
        }
    }
}

/// For a queue that allows one try, so that every try is the last.
pub fn check_last_tries(pair: &Queue<'_>, verdict: &mut Verdict) {
    for &event in pair.events.iter().filter(|event| event.has_version_2) {
        let Op::Claim { limit, .. } = event.op else {
            continue;
        };
        let count = event.outcome.messages().len();
        if count > 1 {
            let detail = format!("{event} took {count} messages that were on their last try");
            verdict.report(Anomaly::LastTryShared, detail);
        }

        let is_untried = |stored: &MessageEvents<'_>| {
            let first_sighting = stored.sightings.first();
            stored.surely_exists_during(event)
                && first_sighting.is_none_or(|sighting| event.end < sighting.start)
        };
        let could_take_more = count == 1 && limit > 1 && pair.messages.values().any(is_untried);
        verdict.judged.add_if(Case::LastTry, could_take_more);
    }
}

/// `pair` has the events of both queues. Only the listings that end the history count, since a
/// message could move between any other two.
pub fn check_ending(pair: &Queue<'_>, case: Case, verdict: &mut Verdict) {
    let [.., one, other] = pair.events[..] else {
        return;
    };
    let is_listing = |event: &Event| matches!(event.op, Op::List) && event.outcome.succeeded();
    if one.queue == other.queue || !is_listing(one) || !is_listing(other) {
        return;
    }

    verdict.judged.add(case, pair.messages.len());
    for (&token, stored) in &pair.messages {
        let has_it = |list: &Event| list.outcome.tokens().any(|listed| listed == token);
        match [one, other].map(has_it) {
            [true, true] => {
                let detail = format!("{one} and {other} both have message {token}");
                verdict.report(Anomaly::Duplicated, detail);
            }
            [false, false] if stored.surely_exists_during(one) => {
                let detail = format!("{one} and {other} lack message {token} of {}", stored.post);
                verdict.report(Anomaly::Lost, detail);
            }
            _ => {}
        }
    }
}
