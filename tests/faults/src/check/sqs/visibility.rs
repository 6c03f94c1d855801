//! No receive gets a message within its visibility timeout, except a repeat of the attempt that
//! hid it. That gets the same messages and handles.

use std::collections::HashMap;

use super::queue::{MessageEvents, Queue, Touch, attempt_of};
use crate::check::cases::Case;
use crate::check::verdict::{Anomaly, Verdict};
use crate::history::sqs::{Action, Message};
use crate::history::{Event, Op, Time};

pub fn check(queue: &Queue<'_>, verdict: &mut Verdict) {
    let mut with_room = queue.events.clone();
    with_room.retain(|event| is_receive_with_room(event));

    for stored in queue.messages.values() {
        for (place, receive) in stored.receives.iter().enumerate() {
            for earlier in &stored.receives[..place] {
                check_two_receives(queue, stored, earlier, receive, verdict);
            }
            let until = queue.surely_hidden_until(stored, receive);
            let was_sought = any_within(&with_room, receive.event.end, until);
            verdict.judged.add_if(Case::HiddenByReceive, was_sought);
        }
        for change in stored.changes.iter().filter(|change| change.succeeded()) {
            check_change(queue, stored, change, &with_room, verdict);
        }
    }
    check_attempts(queue, verdict);
}

/// Such a receive would have taken any message that was wrongly visible.
fn is_receive_with_room(event: &Event) -> bool {
    let Op::Sqs(Action::Receive { limit, .. }) = event.op else {
        return false;
    };
    event.outcome.succeeded() && event.outcome.sqs_messages().len() < limit
}

fn any_within(events: &[&Event], from: Time, until: Time) -> bool {
    let later = &events[events.partition_point(|event| event.start <= from)..];
    later
        .iter()
        .take_while(|event| event.start < until)
        .any(|event| event.end < until)
}

/// Whichever took effect first, the other must be able to have come after its timeout.
fn check_two_receives(
    queue: &Queue<'_>,
    stored: &MessageEvents<'_>,
    first: &Touch<'_>,
    second: &Touch<'_>,
    verdict: &mut Verdict,
) {
    let is_repeat = attempt_of(first.event).is_some()
        && attempt_of(first.event) == attempt_of(second.event)
        && first.handle == second.handle;
    let cannot_follow = |later: &Touch<'_>, earlier: &Touch<'_>| {
        let until = queue.surely_hidden_until(stored, earlier);
        later.event.end < until.max(earlier.event.start)
    };

    if !is_repeat && cannot_follow(second, first) && cannot_follow(first, second) {
        let token = stored.token;
        let detail = format!(
            "{} and {} both hold message {token}",
            first.event, second.event
        );
        verdict.report(Anomaly::ReceivedWhileHidden, detail);
    }
}

fn check_change(
    queue: &Queue<'_>,
    stored: &MessageEvents<'_>,
    change: &Touch<'_>,
    with_room: &[&Event],
    verdict: &mut Verdict,
) {
    // A late change may act on a receive that got no answer, which its node may then undo.
    let is_timely = stored.receives.iter().any(|receive| {
        receive.handle == change.handle
            && change.event.end < queue.surely_hidden_until(stored, receive)
    });
    if !is_timely && !queue.is_fifo {
        return;
    }

    let until = queue.surely_hidden_until(stored, change);
    let (later, earlier): (Vec<&Touch<'_>>, Vec<_>) = stored
        .receives
        .iter()
        .partition(|receive| change.event.end < receive.event.start);

    if let Some(receive) = later.iter().find(|receive| receive.event.end < until) {
        let detail = format!(
            "{} got message {}, which {} had hidden",
            receive.event, stored.token, change.event
        );
        verdict.report(Anomaly::ReceivedWhileHidden, detail);
    }

    // Until its receive's own timeout is over, a change that was ignored would not show.
    let timeouts = earlier.iter().map(|receive| receive.surely_over_from());
    let from = timeouts.fold(change.event.end, Time::max);
    let was_sought = any_within(with_room, from, until);
    verdict.judged.add_if(Case::HiddenByChange, was_sought);
}

fn check_attempts(queue: &Queue<'_>, verdict: &mut Verdict) {
    let mut last_tries = HashMap::new();
    for &repeat in &queue.events {
        let Some(attempt) = attempt_of(repeat).filter(|_| repeat.outcome.succeeded()) else {
            continue;
        };
        let Some(first) = last_tries.insert(attempt, repeat) else {
            continue;
        };

        // A receive that finds nothing does not use up its attempt id.
        let messages = first.outcome.sqs_messages();
        let is_untouched = |message| is_surely_untouched(queue, message, first, repeat);
        if messages.is_empty() || repeat.start <= first.end || !messages.iter().all(is_untouched) {
            continue;
        }

        verdict.judged.add(Case::RepeatedAttempt, 1);
        if repeat.outcome.sqs_messages() != messages {
            let detail = format!("{repeat} has the attempt id of {first}, but another answer");
            verdict.report(Anomaly::RepeatDiffers, detail);
        }
    }
}

/// Whether the message was still as the `first` try had left it, throughout the `repeat`.
fn is_surely_untouched(
    queue: &Queue<'_>,
    message: &Message,
    first: &Event,
    repeat: &Event,
) -> bool {
    let Some(stored) = message.token.and_then(|token| queue.messages.get(&token)) else {
        return false;
    };
    let mut receives = stored.receives.iter();
    let Some(hold) = receives.find(|receive| std::ptr::eq(receive.event, first)) else {
        return false;
    };

    let mut uses = stored.changes.iter().chain(&stored.deletes);
    repeat.end < queue.surely_hidden_until(stored, hold)
        && uses.all(|used| used.handle != hold.handle || repeat.end < used.event.start)
}
