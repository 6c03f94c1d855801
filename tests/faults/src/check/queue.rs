//! One queue's events, arranged by message and by claim.

use std::collections::BTreeMap;

use crate::history::{Event, Op, SECOND, Time, Token};

/// How far the cluster's time may be from the suite's. Nodes learn it from each other over slow links.
pub const CLOCK_SLACK: Time = SECOND * 3 / 10;

pub struct Queue<'a> {
    pub events: Vec<&'a Event>,
    pub lives: BTreeMap<Token, Life<'a>>,
    pub claims: BTreeMap<&'a str, Claim<'a>>,
}

/// All that concerns one message, each list in order of start.
pub struct Life<'a> {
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
}

impl<'a> Queue<'a> {
    pub fn index(events: Vec<&'a Event>) -> Self {
        let (mut lives, mut claims) = (BTreeMap::new(), BTreeMap::new());
        for &event in &events {
            match &event.op {
                Op::Post { tokens, .. } => {
                    for (place_in_post, &token) in tokens.iter().enumerate() {
                        let life =
                            Life { post: event, place_in_post, sightings: vec![], claims: vec![], deletes: vec![] };
                        lives.insert(token, life);
                    }
                }
                Op::Claim { ttl_s, .. } => {
                    if let Some(id) = event.outcome.messages().first().and_then(|message| message.claim.as_deref()) {
                        let surely_live_until = event.start + ttl_s * SECOND - CLOCK_SLACK;
                        let surely_over_from = event.end + ttl_s * SECOND + CLOCK_SLACK;
                        claims.insert(id, Claim { event, surely_live_until, surely_over_from });
                    }
                }
                _ => {}
            }
        }
        let mut queue = Self { events: Vec::new(), lives, claims };
        events.iter().filter(|event| event.outcome.may_have_happened()).for_each(|event| queue.add(event));
        Self { events, ..queue }
    }

    fn add(&mut self, event: &'a Event) {
        match &event.op {
            Op::Post { .. } => {}
            Op::Claim { .. } | Op::Read { .. } | Op::List => {
                for message in event.outcome.messages() {
                    let Some(life) = message.token.and_then(|token| self.lives.get_mut(&token)) else { continue };
                    life.sightings.push(event);
                    if matches!(event.op, Op::Claim { .. }) {
                        life.claims.extend(message.claim.as_deref().filter(|id| self.claims.contains_key(id)));
                    }
                }
            }
            Op::Delete { message, .. } => {
                if let Some(life) = message.token.and_then(|token| self.lives.get_mut(&token)) {
                    life.deletes.push(event);
                }
            }
            Op::Release { claim } => {
                if let Some(claim) = self.claims.get_mut(claim.as_str()) {
                    claim.surely_live_until = claim.surely_live_until.min(event.start);
                    if event.outcome.succeeded() {
                        claim.surely_over_from = claim.surely_over_from.min(event.end);
                    }
                }
            }
        }
    }
}

impl Life<'_> {
    /// When a client first knew that the message was stored.
    pub fn surely_stored_from(&self) -> Option<Time> {
        let acknowledged = self.post.outcome.succeeded().then_some(self.post.end);
        self.sightings.iter().map(|event| event.end).chain(acknowledged).min()
    }

    pub fn surely_stored_until(&self) -> Time {
        self.deletes.first().map_or(Time::MAX, |delete| delete.start)
    }

    pub fn surely_exists_during(&self, event: &Event) -> bool {
        event.end < self.surely_stored_until() && self.surely_stored_from().is_some_and(|from| from < event.start)
    }

    pub fn is_surely_older_than(&self, other: &Self) -> bool {
        if std::ptr::eq(self.post, other.post) {
            return self.place_in_post < other.place_in_post;
        }
        self.surely_stored_from().is_some_and(|from| from < other.post.start)
    }
}
