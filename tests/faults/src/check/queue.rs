//! One queue's events, arranged by message and by claim.

use std::collections::BTreeMap;

use crate::history::{DEFAULT_PRIORITY, Event, Op, SECOND, Time, Token};
use crate::queues::messages_move;

/// How far the cluster's time may be from the suite's. Nodes learn it from each other over slow
/// connections.
pub const CLOCK_SLACK: Time = SECOND * 3 / 10;

pub struct Queue<'a> {
    pub events: Vec<&'a Event>,
    pub messages: BTreeMap<Token, MessageEvents<'a>>,
    pub claims: BTreeMap<&'a str, Claim<'a>>,
    /// Whether these are the events of a queue and of its dead-letter queue.
    pub messages_move: bool,
    groups: BTreeMap<u64, Vec<Token>>,
}

/// All that concerns one message, each list in order of start.
pub struct MessageEvents<'a> {
    pub post: &'a Event,
    pub place_in_post: usize,
    /// The claims and reads that returned it.
    pub sightings: Vec<&'a Event>,
    pub claims: Vec<&'a str>,
    /// Those that succeeded or may have.
    pub deletes: Vec<&'a Event>,
}

/// A claim that was granted.
pub struct Claim<'a> {
    pub event: &'a Event,
    pub surely_live_until: Time,
    pub surely_over_from: Time,
    /// The longest that a release may have held its messages back after that.
    pub delay_max: Time,
    /// 0 unless a release with a delay surely found the claim live.
    pub surely_delayed_until: Time,
    /// Those that succeeded or may have.
    pub rejections: Vec<&'a Event>,
}

impl<'a> Queue<'a> {
    /// The events must be in order of their start.
    pub fn index(events: Vec<&'a Event>) -> Self {
        let mut messages = BTreeMap::new();
        let mut claims = BTreeMap::new();
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for &event in &events {
            match &event.op {
                Op::Post { tokens, group, .. } => {
                    if let Some(group) = group {
                        groups.entry(*group).or_default().extend(tokens);
                    }
                    for (place_in_post, &token) in tokens.iter().enumerate() {
                        let stored = MessageEvents {
                            post: event,
                            place_in_post,
                            sightings: vec![],
                            claims: vec![],
                            deletes: vec![],
                        };
                        messages.insert(token, stored);
                    }
                }
                Op::Claim { ttl_s, .. } => {
                    let first = event.outcome.messages().first();
                    if let Some(id) = first.and_then(|message| message.claim.as_deref()) {
                        let claim = Claim {
                            event,
                            surely_live_until: event.start + ttl_s * SECOND - CLOCK_SLACK,
                            surely_over_from: event.end + ttl_s * SECOND + CLOCK_SLACK,
                            delay_max: 0,
                            surely_delayed_until: 0,
                            rejections: vec![],
                        };
                        claims.insert(id, claim);
                    }
                }
                _ => {}
            }
        }

        let messages_move = events.iter().any(|event| messages_move(&event.queue));
        let mut queue = Self {
            events: Vec::new(),
            messages,
            claims,
            messages_move,
            groups,
        };
        for event in &events {
            if event.outcome.may_have_happened() {
                queue.add(event);
            }
        }
        Self { events, ..queue }
    }

    /// All messages of its group, itself included; none if it has no group.
    pub fn group_of(
        &self,
        stored: &MessageEvents<'_>,
    ) -> impl Iterator<Item = (Token, &MessageEvents<'a>)> {
        let group = if let Op::Post { group, .. } = stored.post.op {
            group
        } else {
            None
        };
        group
            .into_iter()
            .flat_map(|group| &self.groups[&group])
            .map(|token| (*token, &self.messages[token]))
    }

    /// A delete that had surely removed the message when `event` began.
    pub fn removal_before(&self, stored: &MessageEvents<'a>, event: &Event) -> Option<&'a Event> {
        stored
            .deletes
            .iter()
            .copied()
            .find(|delete| delete.end < event.start && self.surely_removes(delete))
    }

    /// Deleting a message that has moved away succeeds too, and only a live claim keeps it from
    /// moving.
    pub fn surely_removes(&self, delete: &Event) -> bool {
        let Op::Delete { claim, .. } = &delete.op else {
            return false;
        };
        let is_held = self
            .claims
            .get(claim.as_str())
            .is_some_and(|claim| delete.end < claim.surely_live_until);
        delete.outcome.succeeded() && (is_held || !self.messages_move)
    }

    fn add(&mut self, event: &'a Event) {
        match &event.op {
            Op::Post { .. } | Op::Redrive | Op::Notify { .. } | Op::Sqs(_) => {}
            Op::Claim { .. } | Op::Read { .. } | Op::List => {
                for message in event.outcome.messages() {
                    let Some(stored) = message
                        .token
                        .and_then(|token| self.messages.get_mut(&token))
                    else {
                        continue;
                    };
                    stored.sightings.push(event);
                    if matches!(event.op, Op::Claim { .. }) {
                        let id = message.claim.as_deref();
                        stored
                            .claims
                            .extend(id.filter(|id| self.claims.contains_key(id)));
                    }
                }
            }
            Op::Delete { message, .. } => {
                if let Some(stored) = message
                    .token
                    .and_then(|token| self.messages.get_mut(&token))
                {
                    stored.deletes.push(event);
                }
            }
            Op::Release { claim, delay_s } => {
                if let Some(claim) = self.claims.get_mut(claim.as_str()) {
                    if *delay_s > 0 {
                        claim.delay_max = claim.delay_max.max(delay_s * SECOND + CLOCK_SLACK);
                        if event.outcome.succeeded() && event.end < claim.surely_live_until {
                            claim.surely_delayed_until =
                                event.start + delay_s * SECOND - CLOCK_SLACK;
                        }
                    }
                    claim.end_by(event);
                }
            }
            Op::Reject { claim } => {
                if let Some(claim) = self.claims.get_mut(claim.as_str()) {
                    claim.rejections.push(event);
                    claim.end_by(event);
                }
            }
        }
    }
}

impl Claim<'_> {
    fn end_by(&mut self, release: &Event) {
        self.surely_live_until = self.surely_live_until.min(release.start);
        if release.outcome.succeeded() {
            self.surely_over_from = self.surely_over_from.min(release.end);
        }
    }
}

impl MessageEvents<'_> {
    pub fn priority(&self) -> u8 {
        match self.post.op {
            Op::Post {
                priority: Some(priority),
                ..
            } => priority,
            _ => DEFAULT_PRIORITY,
        }
    }

    /// When a client first knew that the message was stored.
    pub fn surely_stored_from(&self) -> Option<Time> {
        let acknowledged = self.post.outcome.succeeded().then_some(self.post.end);
        self.sightings
            .iter()
            .map(|event| event.end)
            .chain(acknowledged)
            .min()
    }

    /// When the first delete that may have removed it began.
    pub fn surely_stored_until(&self) -> Time {
        self.deletes
            .first()
            .map_or(Time::MAX, |delete| delete.start)
    }

    pub fn surely_exists_during(&self, event: &Event) -> bool {
        event.end < self.surely_stored_until()
            && self
                .surely_stored_from()
                .is_some_and(|from| from < event.start)
    }

    pub fn is_surely_older_than(&self, other: &Self) -> bool {
        if std::ptr::eq(self.post, other.post) {
            return self.place_in_post < other.place_in_post;
        }
        self.surely_stored_from()
            .is_some_and(|from| from < other.post.start)
    }
}
