//! One SQS queue's events, arranged by message.

use std::collections::BTreeMap;

use crate::check::queue::CLOCK_SLACK;
use crate::history::sqs::{Action, Answer, Entry, Message, Receipt};
use crate::history::{Event, Op, Outcome, SECOND, Time, Token};
use crate::queues::is_fifo;

pub struct Queue<'a> {
    pub is_fifo: bool,
    pub events: Vec<&'a Event>,
    /// Those whose send may have happened.
    pub messages: BTreeMap<Token, MessageEvents<'a>>,
}

/// All that concerns one message, each list in order of start.
pub struct MessageEvents<'a> {
    pub token: Token,
    pub group: Option<u64>,
    pub first_send: &'a Event,
    pub place_in_send: usize,
    /// How each send and receive that was answered showed it.
    pub sightings: Vec<(&'a Event, &'a Message)>,
    pub receives: Vec<Touch<'a>>,
    pub changes: Vec<Touch<'a>>,
    pub deletes: Vec<Touch<'a>>,
}

/// A request that gave out a handle of a message, or used one.
#[derive(Clone, Copy)]
pub struct Touch<'a> {
    pub event: &'a Event,
    pub handle: &'a str,
    /// `None` if there was no answer.
    pub is_accepted: Option<bool>,
    /// How long it hides the message. 0 for a delete.
    pub visibility: Time,
}

impl<'a> Queue<'a> {
    pub fn index(name: &str, mut events: Vec<&'a Event>) -> Self {
        events.retain(|event| event.outcome.may_have_happened());
        let mut queue = Self {
            is_fifo: is_fifo(name),
            events: Vec::new(),
            messages: BTreeMap::new(),
        };

        // First, since a receive that waits may begin before the send of what it gets.
        for event in &events {
            if let Op::Sqs(Action::Send { entries }) = &event.op {
                queue.add_entries(event, entries);
            }
        }
        for event in &events {
            queue.add_sightings(event);
            queue.add_receipts(event);
        }
        Self { events, ..queue }
    }

    fn add_entries(&mut self, send: &'a Event, entries: &[Entry]) {
        for (place_in_send, &Entry { token, group }) in entries.iter().enumerate() {
            self.messages.entry(token).or_insert(MessageEvents {
                token,
                group,
                first_send: send,
                place_in_send,
                sightings: Vec::new(),
                receives: Vec::new(),
                changes: Vec::new(),
                deletes: Vec::new(),
            });
        }
    }

    fn add_sightings(&mut self, event: &'a Event) {
        for message in event.outcome.sqs_messages() {
            let stored = message
                .token
                .and_then(|token| self.messages.get_mut(&token));
            let Some(stored) = stored else {
                continue;
            };
            stored.sightings.push((event, message));

            if let Op::Sqs(Action::Receive { visibility_s, .. }) = event.op
                && let Some(handle) = &message.handle
            {
                stored.receives.push(Touch {
                    event,
                    handle,
                    is_accepted: Some(true),
                    visibility: visibility_s * SECOND,
                });
            }
        }
    }

    fn add_receipts(&mut self, event: &'a Event) {
        let (receipts, visibility_s) = match &event.op {
            Op::Sqs(Action::Delete { receipts }) => (receipts, None),
            Op::Sqs(Action::Change {
                receipts,
                visibility_s,
            }) => (receipts, Some(*visibility_s)),
            _ => return,
        };

        for (place, Receipt { token, handle }) in receipts.iter().enumerate() {
            let Some(stored) = self.messages.get_mut(token) else {
                continue;
            };
            let touch = Touch {
                event,
                handle,
                is_accepted: match &event.outcome {
                    Outcome::Sqs(Answer::Accepted(accepted)) => Some(accepted[place]),
                    _ => None,
                },
                visibility: visibility_s.unwrap_or(0) * SECOND,
            };
            match visibility_s {
                Some(_) => stored.changes.push(touch),
                None => stored.deletes.push(touch),
            }
        }
    }

    /// Until when the message stays hidden at least, once a receive or a change has taken effect.
    pub fn surely_hidden_until(&self, stored: &MessageEvents<'_>, hold: &Touch<'_>) -> Time {
        // In a standard queue the handle of any earlier receive will do.
        let may_override = |change: &&Touch<'_>| {
            change.may_take_effect_after(hold.event.start)
                && (!self.is_fifo || change.handle == hold.handle)
        };
        let end = |touch: &Touch<'_>| touch.event.start.max(hold.event.start) + touch.visibility;

        let ends = stored.changes.iter().filter(may_override).map(end);
        ends.fold(end(hold), Time::min).saturating_sub(CLOCK_SLACK)
    }
}

impl<'a> MessageEvents<'a> {
    /// When a client first knew that the message was stored.
    pub fn surely_stored_from(&self) -> Option<Time> {
        self.sightings.iter().map(|(event, _)| event.end).min()
    }

    /// When the first delete that may have removed it began.
    pub fn surely_stored_until(&self) -> Time {
        let mut deletes = self.deletes.iter();
        let first = deletes.find(|delete| delete.is_accepted != Some(false));
        first.map_or(Time::MAX, |delete| delete.event.start)
    }

    /// A delete that had surely removed the message when `event` began.
    pub fn removal_before(&self, event: &Event) -> Option<&'a Event> {
        let accepted = self.deletes.iter().filter(|delete| delete.succeeded());
        accepted
            .map(|delete| delete.event)
            .find(|delete| delete.end < event.start)
    }

    pub fn sequence_number(&self) -> Option<u128> {
        self.sightings.first()?.1.sequence_number
    }
}

impl Touch<'_> {
    pub fn succeeded(&self) -> bool {
        self.is_accepted == Some(true)
    }

    /// A request without an answer may take effect at any later time.
    fn may_take_effect_after(&self, time: Time) -> bool {
        self.is_accepted
            .is_none_or(|is_accepted| is_accepted && time <= self.event.end)
    }

    /// When the timeout that it set had run out at the latest.
    pub fn surely_over_from(&self) -> Time {
        match self.is_accepted {
            Some(true) => self.event.end + self.visibility + CLOCK_SLACK,
            Some(false) => 0,
            None => Time::MAX,
        }
    }
}

/// The attempt id of a receive that has one.
pub fn attempt_of(event: &Event) -> Option<u64> {
    match event.op {
        Op::Sqs(Action::Receive { attempt, .. }) => attempt,
        _ => None,
    }
}
