//! A FIFO queue numbers the messages of a group in the order of their sends. A receive gets one
//! only behind, or after the delete of, all that have lower numbers.
//!
//! The numbers also settle the order of sends that overlapped, or that got no answer.

use std::collections::BTreeMap;

use super::queue::{MessageEvents, Queue};
use crate::check::cases::Case;
use crate::check::verdict::{Anomaly, Verdict};

pub fn check(queue: &Queue<'_>, verdict: &mut Verdict) {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for stored in queue.messages.values() {
        if stored.sequence_number().is_some() {
            groups.entry(stored.group).or_default().push(stored);
        }
    }

    for mut group in groups.into_values() {
        group.sort_by_key(|stored| stored.sequence_number());
        for (place, stored) in group.iter().enumerate().skip(1) {
            check_number(stored, &group[..place], verdict);
            check_receives(stored, &group[..place], verdict);
        }
    }
}

fn check_number(stored: &MessageEvents<'_>, ahead: &[&MessageEvents<'_>], verdict: &mut Verdict) {
    let stored_from = stored.surely_stored_from();
    let is_misnumbered = |other: &MessageEvents<'_>| {
        if other.sequence_number() == stored.sequence_number() {
            true
        } else if std::ptr::eq(other.first_send, stored.first_send) {
            stored.place_in_send < other.place_in_send
        } else {
            stored_from.is_some_and(|from| from < other.first_send.start)
        }
    };

    if let Some(other) = ahead.iter().find(|other| is_misnumbered(other)) {
        let detail = format!(
            "the sequence numbers of messages {} and {} are not in the order of {} and {}",
            stored.token, other.token, stored.first_send, other.first_send
        );
        verdict.report(Anomaly::FifoOutOfOrder, detail);
    }
}

fn check_receives(stored: &MessageEvents<'_>, ahead: &[&MessageEvents<'_>], verdict: &mut Verdict) {
    for receive in stored.receives.iter().map(|receive| receive.event) {
        verdict.judged.add(Case::FifoOrder, 1);

        let reply = receive.outcome.sqs_messages().iter();
        let listed_before: Vec<_> = reply
            .filter_map(|message| message.token)
            .take_while(|&token| token != stored.token)
            .collect();
        let passed = ahead.iter().find(|other| {
            receive.end < other.surely_stored_until() && !listed_before.contains(&other.token)
        });
        if let Some(other) = passed {
            let detail = format!(
                "{receive} has message {} ahead of message {} of its group",
                stored.token, other.token
            );
            verdict.report(Anomaly::FifoOutOfOrder, detail);
        }
    }
}
