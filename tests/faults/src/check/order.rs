//! A claim takes the oldest free messages, and as many as it may.

use super::queue::{CLOCK_SLACK, Life, Queue};
use super::{Case, Kind, Verdict, groups};
use crate::history::{Event, Op, SECOND, Time};

/// How long a claim without an answer may still take effect, if its node acknowledges nothing more.
const LINGER_MAX: Time = 30 * SECOND;

pub fn check(queue: &Queue<'_>, all_events: &[Event], verdict: &mut Verdict) {
    let blind_spots = blind_spots(queue, all_events);
    let mut to_come: Vec<_> = queue.lives.iter().collect();
    to_come.sort_by_key(|(_, life)| std::cmp::Reverse(life.post.start));
    let mut present = Vec::new();
    for &event in queue
        .events
        .iter()
        .filter(|event| event.outcome.succeeded())
    {
        let Op::Claim { limit, .. } = event.op else {
            continue;
        };
        present.extend(std::iter::from_fn(|| {
            to_come.pop_if(|(_, life)| life.post.start < event.start)
        }));
        present.retain(|(_, life)| event.start < life.surely_stored_until());

        let messages = event.outcome.messages();
        let taken: Vec<_> = messages
            .iter()
            .filter_map(|message| queue.lives.get(&message.token?))
            .collect();
        let is_shuffled = (0..taken.len()).any(|at| {
            taken[..at]
                .iter()
                .any(|life| taken[at].is_surely_older_than(life))
        });
        if is_shuffled {
            verdict.report(
                Kind::NotOldestFirst,
                format!("{event} lists a newer message before an older one"),
            );
        }
        if blind_spots
            .iter()
            .any(|&(from, until)| from <= event.end && event.start <= until)
        {
            continue;
        }
        verdict.judged.add(Case::ClaimOrder, 1);
        let is_due = |life: &Life<'_>| {
            messages.len() < limit || taken.iter().any(|other| life.is_surely_older_than(other))
        };
        if let Some((token, _)) = present
            .iter()
            .find(|(_, life)| is_surely_free(queue, life, event) && is_due(life))
        {
            verdict.report(
                Kind::NotOldestFirst,
                format!("{event} passed over message {token}, which was free"),
            );
        }
    }
}

/// False for the messages that `claim` itself took.
fn is_surely_free(queue: &Queue<'_>, life: &Life<'_>, claim: &Event) -> bool {
    let mut holders = life.claims.iter().map(|id| &queue.claims[id]);
    life.surely_exists_during(claim)
        && holders.all(|holder| {
            holder.surely_over_from + holder.delay_max < claim.start
                || claim.end < holder.event.start
        })
        && groups::is_surely_first(queue, life, claim)
}

/// The spans in which a claim that got no answer may hold any of the messages. Commands may
/// overtake each other only until they are sent, and such a claim was sent or died with its node.
/// So it has happened, if it ever does, once that node acknowledges a later post.
fn blind_spots(queue: &Queue<'_>, all_events: &[Event]) -> Vec<(Time, Time)> {
    let span = |claim: &&Event| {
        let Op::Claim { ttl_s, .. } = claim.op else {
            return None;
        };
        let later = &all_events[all_events.partition_point(|event| event.start <= claim.end)..];
        let post = later
            .iter()
            .take_while(|event| event.start < claim.end + LINGER_MAX)
            .find(|event| {
                event.node == claim.node
                    && matches!(event.op, Op::Post { .. })
                    && event.outcome.succeeded()
            });
        Some((
            claim.start,
            post.map_or(claim.end + LINGER_MAX, |post| post.end) + ttl_s * SECOND + CLOCK_SLACK,
        ))
    };
    queue
        .events
        .iter()
        .filter(|event| event.outcome.is_uncertain())
        .filter_map(span)
        .collect()
}
