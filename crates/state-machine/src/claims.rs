//! Claiming, renewing, releasing, and the dead-letter move that a claim may make.

use crate::links::{FreeMessages, Placed};
use crate::machine::Step;
use crate::messages::REPLY_BYTES_MAX;
use crate::proto::{Claim, ClaimId, ClaimRecord, MessageRecord, QueueName, QueueRecord, Renew};
use crate::tables::Tables;
use crate::timers::Timer;
use crate::{ClaimView, Fault, Outcome, Refusal};

impl ClaimRecord {
    fn ends_ms(&self) -> u64 {
        self.started_ms + u64::from(self.ttl_s) * 1000
    }
}

impl Tables {
    pub fn live_claim(&self, queue: &QueueRecord, id: ClaimId, now_ms: u64) -> Result<Option<ClaimRecord>, Fault> {
        let claim = self.claims.get(&[queue.id, id.serial])?;
        Ok(claim.filter(|claim| claim.secret == id.secret && claim.ends_ms() > now_ms))
    }

    /// The messages of a claim that have not been deleted.
    pub fn held_messages(&self, queue: &QueueRecord, claim: &ClaimRecord) -> Result<Vec<Placed>, Fault> {
        let mut held = Vec::new();
        for &position in &claim.positions {
            held.extend(self.messages.get(&[queue.id, position])?.map(|record| Placed { position, record }));
        }
        Ok(held)
    }
}

/// Where a queue sends the messages that were claimed too often.
struct DeadLetters {
    queue: QueueName,
    claim_count_max: u32,
    ttl_s: Option<u32>,
}

impl DeadLetters {
    /// A queue that names itself keeps its messages.
    fn of(name: &QueueName, queue: &QueueRecord) -> Option<Self> {
        let policy = queue.policy.as_ref()?;
        let target = policy.dead_letter_queue.as_ref().filter(|target| **target != name.name)?;
        Some(Self {
            claim_count_max: policy.claim_count_max?,
            queue: QueueName { project: name.project.clone(), name: target.clone() },
            ttl_s: policy.dead_letter_ttl_s,
        })
    }

    /// Only claims in this queue count, so in a cycle of queues a message is delivered at each stop.
    fn takes(&self, message: &MessageRecord) -> bool {
        message.claim_count - message.claim_count_on_arrival >= self.claim_count_max
    }
}

impl Step<'_> {
    pub fn claim(&mut self, name: &QueueName, claim: Claim) -> Result<Outcome, Fault> {
        self.change_queue(name, Outcome::Claimed(None), |step, queue| {
            if !step.can_take_from(queue) {
                return Ok(Outcome::Unfinished);
            }
            step.claim_free_messages(queue, claim, DeadLetters::of(name, queue))
        })
    }

    fn claim_free_messages(
        &mut self,
        queue: &mut QueueRecord,
        claim: Claim,
        dead_letters: Option<DeadLetters>,
    ) -> Result<Outcome, Fault> {
        let id = ClaimId { serial: self.next_serial(), secret: claim.secret };
        let mut record =
            ClaimRecord { secret: id.secret, started_ms: self.now_ms, ttl_s: claim.ttl_s, positions: Vec::new() };
        let mut free = FreeMessages::new(claim.limit as usize);
        let (mut messages, mut bytes) = (Vec::new(), 0);
        while messages.len() < claim.limit as usize
            && bytes < REPLY_BYTES_MAX
            && let Some(mut message) = free.next(self.tables, queue)?
        {
            if let Some(dead_letters) = dead_letters.as_ref().filter(|rule| rule.takes(&message.record)) {
                self.move_to_dead_letters(queue, message, dead_letters)?;
                if self.work_left == 0 {
                    break;
                }
                continue;
            }
            if !message.record.opens_with(&claim.key_ids) {
                if messages.is_empty() {
                    return Ok(Refusal::MissingKey.into());
                }
                break;
            }
            self.withdraw(queue, &mut message);
            queue.claimed_count += 1;
            message.record.claim = Some(id);
            message.record.claim_count = message.record.claim_count.saturating_add(1);
            self.save_with_grace(queue, &mut message, &record, claim.grace_s, claim.message_ttl_max_s);
            record.positions.push(message.position);
            bytes += u64::from(message.record.body_bytes);
            messages.push(self.tables.show(&message, self.now_ms, self.with_bodies)?);
        }
        if messages.is_empty() {
            let stopped_short = self.work_left == 0 && queue.has_free_messages();
            return Ok(if stopped_short { Outcome::Unfinished } else { Outcome::Claimed(None) });
        }
        self.reply_bytes += bytes;
        queue.claim_count += 1;
        self.set_timer(queue, Timer::ClaimEnds, record.ends_ms(), id.serial);
        self.tables.claims.insert([queue.id, id.serial], record);
        Ok(Outcome::Claimed(Some(ClaimView { id, ttl_s: claim.ttl_s, age_s: 0, messages })))
    }

    fn move_to_dead_letters(
        &mut self,
        queue: &mut QueueRecord,
        message: Placed,
        dead_letters: &DeadLetters,
    ) -> Result<(), Fault> {
        self.spend(1);
        self.unlink(queue, message)?;
        let old = message.record;
        let mut record = MessageRecord { claim_count_on_arrival: old.claim_count, delay_s: 0, returned: false, ..old };
        if let Some(ttl_s) = dead_letters.ttl_s {
            (record.created_ms, record.ttl_s) = (self.now_ms, ttl_s);
        }
        self.ensure_queue(&dead_letters.queue)?;
        self.change_queue(&dead_letters.queue, Outcome::Done, |step, target| {
            // A new position puts it past the markers of those who are paging through the target.
            let position = step.next_serial();
            step.link(target, position, record).map(|()| Outcome::Done)
        })?;
        Ok(())
    }

    /// Saves a claimed message, with its life extended to the claim's end plus the grace.
    fn save_with_grace(
        &mut self,
        queue: &mut QueueRecord,
        message: &mut Placed,
        claim: &ClaimRecord,
        grace_s: u32,
        ttl_max_s: u32,
    ) {
        let Placed { position, record } = message;
        let needed_s = (claim.ends_ms() - record.created_ms).div_ceil(1000) + u64::from(grace_s);
        let ttl_s = needed_s.min(ttl_max_s.into()) as u32;
        if ttl_s > record.ttl_s {
            self.cancel_timer(queue, Timer::MessageEnds, record.ends_ms(), *position);
            record.ttl_s = ttl_s;
            self.set_timer(queue, Timer::MessageEnds, record.ends_ms(), *position);
        }
        self.tables.messages.put([queue.id, *position], *record);
    }

    pub fn renew(&mut self, name: &QueueName, renew: Renew) -> Result<Outcome, Fault> {
        let id = renew.claim.unwrap_or_default();
        self.change_queue(name, Refusal::NoSuchClaim.into(), |step, queue| {
            let Some(mut claim) = step.tables.live_claim(queue, id, step.now_ms)? else {
                return Ok(Refusal::NoSuchClaim.into());
            };
            step.cancel_timer(queue, Timer::ClaimEnds, claim.ends_ms(), id.serial);
            (claim.started_ms, claim.ttl_s) = (step.now_ms, renew.ttl_s.unwrap_or(claim.ttl_s));
            step.set_timer(queue, Timer::ClaimEnds, claim.ends_ms(), id.serial);
            for mut message in step.tables.held_messages(queue, &claim)? {
                // An expired message stays expired, even though its timer has yet to run.
                if message.record.ends_ms() > step.now_ms {
                    step.save_with_grace(queue, &mut message, &claim, renew.grace_s, renew.message_ttl_max_s);
                }
            }
            step.tables.claims.put([queue.id, id.serial], claim);
            Ok(Outcome::Done)
        })
    }

    pub fn release(&mut self, name: &QueueName, id: ClaimId) -> Result<Outcome, Fault> {
        self.change_queue(name, Outcome::Done, |step, queue| {
            if let Some(claim) = step.tables.live_claim(queue, id, step.now_ms)? {
                step.end_claim(queue, id.serial, &claim)?;
            }
            Ok(Outcome::Done)
        })
    }

    /// Only this frees a claimed message, so a claim's surviving messages are always still its own.
    pub fn end_claim(&mut self, queue: &mut QueueRecord, serial: u64, claim: &ClaimRecord) -> Result<(), Fault> {
        if queue.claimed_count > 0 {
            for message in self.tables.held_messages(queue, claim)? {
                self.set_free(queue, message);
            }
        }
        queue.claim_count -= 1;
        self.cancel_timer(queue, Timer::ClaimEnds, claim.ends_ms(), serial);
        self.tables.claims.remove([queue.id, serial]);
        Ok(())
    }
}
