//! A claim takes as many ready messages as it may: the highest priority first, and within a
//! priority those that have queued longest.

use std::cmp::Ordering;

use super::cases::Case;
use super::groups;
use super::queue::{CLOCK_SLACK, MessageEvents, Queue};
use super::schedules::{is_surely_queued_before, latest_queue_time};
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
        check_reply(queue, event, &taken, verdict);

        let overlaps = |&(from, until): &(Time, Time)| from <= event.end && event.start <= until;
        if uncertain_spans.iter().any(overlaps) {
            continue;
        }
        verdict.judged.add(Case::ClaimOrder, 1);

        let left: Vec<_> = present
            .iter()
            .filter(|(_, stored)| is_surely_ready(queue, stored, event))
            .collect();
        let passed_over = left.iter().find_map(|(token, stored)| {
            let had_room = (messages.len() < limit).then_some(Anomaly::NotOldestFirst);
            let overtaken = taken.iter().find_map(|other| overtaking(other, stored));
            Some((token, had_room.or(overtaken)?))
        });
        if let Some((token, anomaly)) = passed_over {
            let detail = format!("{event} passed over message {token}, which was ready");
            verdict.report(anomaly, detail);
        }

        let left: Vec<_> = left.iter().map(|(_, stored)| *stored).collect();
        count_decisions(&taken, &left, verdict);
    }
}

/// The anomaly, if any, in taking `taken` ahead of `waiting`.
fn overtaking(taken: &MessageEvents<'_>, waiting: &MessageEvents<'_>) -> Option<Anomaly> {
    match waiting.priority().cmp(&taken.priority()) {
        Ordering::Greater => Some(Anomaly::PriorityIgnored),
        Ordering::Equal => {
            is_surely_queued_before(waiting, taken).then_some(Anomaly::NotOldestFirst)
        }
        Ordering::Less => None,
    }
}

/// A reply lists its messages in the order in which they were taken.
fn check_reply(
    queue: &Queue<'_>,
    claim: &Event,
    taken: &[&MessageEvents<'_>],
    verdict: &mut Verdict,
) {
    let misplaced = |earlier: usize, later: usize| {
        let waiting = taken[later];
        let is_in_its_group = |other: &MessageEvents<'_>| {
            queue
                .group_of(waiting)
                .any(|(_, member)| std::ptr::eq(member, other))
        };
        if is_in_its_group(taken[earlier]) {
            return waiting
                .is_surely_older_than(taken[earlier])
                .then_some(Anomaly::NotOldestFirst);
        }

        // Only the first of a group competes. No client schedules a grouped message, so the first
        // has the better place unless its priority is lower.
        let was_held_up = taken[earlier..later]
            .iter()
            .any(|other| is_in_its_group(other) && other.priority() < waiting.priority());
        overtaking(taken[earlier], waiting).filter(|_| !was_held_up)
    };

    let anomaly =
        (0..taken.len()).find_map(|later| (0..later).find_map(|earlier| misplaced(earlier, later)));
    if let Some(anomaly) = anomaly {
        verdict.report(anomaly, format!("{claim} lists its messages out of order"));
    }
}

/// Counts a claim that rightly took a message ahead of an older one, which a server that went by
/// the order of posts would have got wrong.
fn count_decisions(
    taken: &[&MessageEvents<'_>],
    left: &[&MessageEvents<'_>],
    verdict: &mut Verdict,
) {
    let mut averted = Vec::new();
    for (place, stored) in taken.iter().enumerate() {
        let behind = taken[place + 1..].iter().chain(left);
        let older = behind.filter(|other| other.is_surely_older_than(stored));
        averted.extend(older.filter_map(|other| overtaking(other, stored)));
    }

    let judged = &mut verdict.judged;
    judged.add_if(
        Case::PriorityOrder,
        averted.contains(&Anomaly::PriorityIgnored),
    );
    judged.add_if(Case::DueOrder, averted.contains(&Anomaly::NotOldestFirst));
}

/// False for the messages that `claim` itself took.
fn is_surely_ready(queue: &Queue<'_>, stored: &MessageEvents<'_>, claim: &Event) -> bool {
    let mut holders = stored.claims.iter().map(|id| &queue.claims[id]);
    stored.surely_exists_during(claim)
        && latest_queue_time(stored) < claim.start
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
