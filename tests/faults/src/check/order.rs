//! A claim takes the oldest ready messages, and as many as it may.

use super::cases::Case;
use super::groups;
use super::queue::{CLOCK_SLACK, MessageEvents, Queue};
use super::verdict::{Anomaly, Verdict};
use crate::history::{Event, Op, SECOND, Time};

/// How long a claim without an answer may still take effect, if its node acknowledges nothing more.
const LATE_EFFECT_MAX: Time = 30 * SECOND;

pub fn check(queue: &Queue<'_>, all_events: &[Event], verdict: &mut Verdict) {
    let uncertain_spans = uncertain_spans(queue, all_events);
    let mut to_come: Vec<_> = queue.messages.iter().collect();
    to_come.sort_by_key(|(_, stored)| std::cmp::Reverse(stored.post.start));
    let mut present = Vec::new();

    for &event in &queue.events {
        if !event.outcome.succeeded() {
            continue;
        }
        let Op::Claim { limit, .. } = event.op else {
            continue;
        };
        present.extend(std::iter::from_fn(|| {
            to_come.pop_if(|(_, stored)| stored.post.start < event.start)
        }));
        present.retain(|(_, stored)| event.start < stored.surely_stored_until());

        let messages = event.outcome.messages();
        let taken: Vec<_> = messages
            .iter()
            .filter_map(|message| queue.messages.get(&message.token?))
            .collect();
        let is_shuffled = (0..taken.len()).any(|at| {
            taken[..at]
                .iter()
                .any(|stored| taken[at].is_surely_older_than(stored))
        });
        if is_shuffled {
            let detail = format!("{event} lists a newer message before an older one");
            verdict.report(Anomaly::NotOldestFirst, detail);
        }

        let overlaps = |&(from, until): &(Time, Time)| from <= event.end && event.start <= until;
        if uncertain_spans.iter().any(overlaps) {
            continue;
        }
        verdict.judged.add(Case::ClaimOrder, 1);
        let is_due = |stored: &MessageEvents<'_>| {
            messages.len() < limit || taken.iter().any(|other| stored.is_surely_older_than(other))
        };
        if let Some((token, _)) = present
            .iter()
            .find(|(_, stored)| is_surely_ready(queue, stored, event) && is_due(stored))
        {
            let detail = format!("{event} passed over message {token}, which was ready");
            verdict.report(Anomaly::NotOldestFirst, detail);
        }
    }
}

/// False for the messages that `claim` itself took.
fn is_surely_ready(queue: &Queue<'_>, stored: &MessageEvents<'_>, claim: &Event) -> bool {
    let mut holders = stored.claims.iter().map(|id| &queue.claims[id]);
    stored.surely_exists_during(claim)
        && holders.all(|holder| {
            holder.surely_over_from + holder.delay_max < claim.start
                || claim.end < holder.event.start
        })
        && groups::is_surely_first(queue, stored, claim)
}

/// The spans in which a claim that got no answer may hold any of the messages. Commands may
/// overtake each other only until they are sent, and such a claim was sent or died with its node.
/// So it has happened, if it ever does, once that node acknowledges a later post.
fn uncertain_spans(queue: &Queue<'_>, all_events: &[Event]) -> Vec<(Time, Time)> {
    let span = |claim: &&Event| {
        let Op::Claim { ttl_s, .. } = claim.op else {
            return None;
        };
        let later = &all_events[all_events.partition_point(|event| event.start <= claim.end)..];
        let post = later
            .iter()
            .take_while(|event| event.start < claim.end + LATE_EFFECT_MAX)
            .find(|event| {
                event.node == claim.node
                    && matches!(event.op, Op::Post { .. })
                    && event.outcome.succeeded()
            });
        let happened_by = post.map_or(claim.end + LATE_EFFECT_MAX, |post| post.end);
        Some((claim.start, happened_by + ttl_s * SECOND + CLOCK_SLACK))
    };
    queue
        .events
        .iter()
        .filter(|event| event.outcome.is_uncertain())
        .filter_map(span)
        .collect()
}
