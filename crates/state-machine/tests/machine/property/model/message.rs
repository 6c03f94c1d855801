//! One message of the model, and the length of its life.

use bytes::Bytes;
use quorate_state_machine::proto::ClaimId;
use quorate_state_machine::{DeadLetter, MessageId};

use crate::property::answer::Seen;

pub struct Message {
    pub id: MessageId,
    pub client: u64,
    pub body: Bytes,
    pub group: u64,
    pub priority: u32,
    pub holder: Option<ClaimId>,
    /// How many messages its holder took before it.
    pub place_in_claim: usize,
    pub posted_ms: u64,
    pub life_from_ms: u64,
    pub ttl_s: u32,
    pub visible_ms: u64,
    /// What orders it among those of its priority.
    pub queue_time_ms: u64,
    pub deliver_at_ms: Option<u64>,
    pub tries: u32,
    pub tries_here: u32,
    pub error: String,
    pub dead_letter: Option<DeadLetter>,
}

pub fn after(start_ms: u64, seconds: u32) -> u64 {
    start_ms + u64::from(seconds) * 1000
}

impl Message {
    pub fn is_ready(&self, now_ms: u64) -> bool {
        self.holder.is_none() && self.visible_ms <= now_ms
    }

    pub fn ends_ms(&self) -> u64 {
        after(self.life_from_ms, self.ttl_s)
    }

    /// For a message that joins `queue`. Says whether its life starts later for that.
    pub fn wait_for_group(&mut self, queue: &[Message], now_ms: u64) -> bool {
        let previous = queue
            .iter()
            .rfind(|other| self.group != 0 && other.group == self.group);
        let from_ms = previous.map_or(0, |other| other.life_from_ms.max(other.visible_ms));
        let must_wait = from_ms > now_ms && from_ms > self.life_from_ms;
        if must_wait {
            self.life_from_ms = from_ms;
        }
        must_wait
    }

    pub fn seen(&self, now_ms: u64) -> Seen {
        Seen {
            id: self.id,
            ttl_s: self.ttl_s,
            age_s: now_ms.saturating_sub(self.life_from_ms) / 1000,
            claim: self.holder,
            tries: self.tries,
            body: self.body.clone(),
            priority: self.priority,
            deliver_at_ms: self.deliver_at_ms,
            error: self.error.clone(),
            dead_letter: self.dead_letter.clone(),
        }
    }

    pub fn live_until(&mut self, wanted_ms: u64, ttl_max_s: u32) {
        while self.ends_ms() < wanted_ms && self.ttl_s < ttl_max_s {
            self.ttl_s += 1;
        }
    }

    /// Says whether its life had to start again for that.
    pub fn outlive_delay(&mut self, now_ms: u64) -> bool {
        let would_be_lost = self.visible_ms > now_ms && self.visible_ms >= self.ends_ms();
        if would_be_lost {
            self.life_from_ms = self.visible_ms;
        }
        would_be_lost
    }
}
