//! Claiming, renewing and releasing.

use crate::free::FreeMessages;
use crate::links::Placed;
use crate::machine::Step;
use crate::messages::REPLY_BYTES_MAX;
use crate::moves::DeadLetters;
use crate::proto::{Claim, ClaimId, ClaimRecord, QueueName, QueueRecord, Release, Renew};
use crate::tables::Tables;
use crate::timers::{FOR_EVER, Timer};
use crate::{ClaimView, Fault, Outcome, Refusal};

impl ClaimRecord {
    fn ends_ms(&self) -> u64 {
        self.started_ms + u64::from(self.ttl_s) * 1000
    }
}

impl Tables {
    pub fn live_claim(
        &self,
        queue: &QueueRecord,
        id: ClaimId,
        now_ms: u64,
    ) -> Result<Option<ClaimRecord>, Fault> {
        let claim = self.claims.get(&[queue.id, id.serial])?;
        Ok(claim.filter(|claim| claim.secret == id.secret && claim.ends_ms() > now_ms))
    }

    /// The messages of a claim that have not been deleted.
    pub fn held_messages(
        &self,
        queue: &QueueRecord,
        claim: &ClaimRecord,
    ) -> Result<Vec<Placed>, Fault> {
        let Some((first, _)) = queue.first_and_last() else {
            return Ok(Vec::new());
        };
        let mut held = Vec::new();
        // By the time a claim ends, its messages have mostly been deleted, and looking for each
        // would cost a read.
        for &position in claim
            .positions
            .iter()
            .filter(|&&position| position >= first)
        {
            held.extend(
                self.messages
                    .get(&[queue.id, position])?
                    .map(|record| Placed { position, record }),
            );
        }
        Ok(held)
    }
}

impl Step<'_> {
    pub fn claim(&mut self, name: &QueueName, claim: Claim) -> Result<Outcome, Fault> {
        self.change_queue(name, Outcome::Claimed(None), |step, queue| {
            if claim.take_over && !step.end_all_claims(queue)? {
                return Ok(Outcome::Unfinished);
            }
            match step.free_messages(queue, claim.limit as usize)? {
                Some(free) => step.claim_free_messages(name, queue, claim, free),
                None => Ok(Outcome::Unfinished),
            }
        })
    }

    /// Says whether there was work enough.
    fn end_all_claims(&mut self, queue: &mut QueueRecord) -> Result<bool, Fault> {
        let may_start = queue.is_settled(self.now_ms) && self.has_reply_room();
        Ok(may_start && self.run_timers_of(queue, Timer::ClaimEnds, FOR_EVER)?)
    }

    fn claim_free_messages(
        &mut self,
        name: &QueueName,
        queue: &mut QueueRecord,
        claim: Claim,
        mut free: FreeMessages,
    ) -> Result<Outcome, Fault> {
        let id = ClaimId {
            serial: self.next_serial(),
            secret: claim.secret,
        };
        let mut record = ClaimRecord {
            secret: id.secret,
            started_ms: self.now_ms,
            ttl_s: claim.ttl_s,
            positions: Vec::new(),
        };
        let dead_letters = DeadLetters::of(name, queue);
        let mut messages = Vec::new();
        let mut bytes = 0;
        while messages.len() < claim.limit as usize
            && bytes < REPLY_BYTES_MAX
            && let Some(mut message) = free.next(self.tables, queue)?
        {
            if let Some(dead_letters) = dead_letters
                .as_ref()
                .filter(|rule| rule.takes(&message.record))
                && self.can_move_to_dead_letters(dead_letters)?
            {
                self.move_to_dead_letters(queue, message, dead_letters)?;
                if self.work_left == 0 {
                    break;
                }
                continue;
            }
            if let Some(refusal) = self.check_claimable(name, &message, &claim)? {
                if messages.is_empty() {
                    return Ok(refusal.into());
                }
                break;
            }
            if self.keeps_shared_answer {
                self.hold_body_of(&mut message.record, queue, &name.project)?;
            }
            assert!(
                message.record.claim.is_none(),
                "message {} would have two holders",
                message.record.id
            );
            self.withdraw(queue, &mut message);
            queue.claimed_count += 1;
            message.record.claim = Some(id);
            message.record.claim_count = message.record.claim_count.saturating_add(1);
            self.save_with_grace(
                queue,
                &mut message,
                &record,
                claim.grace_s,
                claim.message_ttl_max_s,
            );
            record.positions.push(message.position);
            bytes += u64::from(message.record.body_bytes);
            messages.push(self.tables.show(&message, self.now_ms, self.with_bodies)?);
        }
        self.touch(messages.len() + free.cursor_skips);
        if messages.is_empty() {
            let stopped_short =
                free.is_cut_short() || (self.work_left == 0 && queue.claimable_count() > 0);
            return Ok(if stopped_short {
                Outcome::Unfinished
            } else {
                Outcome::Claimed(None)
            });
        }
        self.reply_bytes += bytes;
        queue.claim_count += 1;
        self.set_timer(queue, Timer::ClaimEnds, record.ends_ms(), id.serial);
        self.tables.claims.insert([queue.id, id.serial], record);
        Ok(Outcome::Claimed(Some(ClaimView {
            id,
            ttl_s: claim.ttl_s,
            age_s: 0,
            messages,
        })))
    }

    fn check_claimable(
        &self,
        name: &QueueName,
        message: &Placed,
        claim: &Claim,
    ) -> Result<Option<Refusal>, Fault> {
        if !message.record.opens_with(&claim.key_ids) {
            Ok(Some(Refusal::MissingKey))
        } else if self.keeps_shared_answer && message.record.claim_count > 0 {
            self.check_answer_room(&name.project)
        } else {
            Ok(None)
        }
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
            step.touch(claim.positions.len());
            step.cancel_timer(queue, Timer::ClaimEnds, claim.ends_ms(), id.serial);
            (claim.started_ms, claim.ttl_s) = (step.now_ms, renew.ttl_s.unwrap_or(claim.ttl_s));
            step.set_timer(queue, Timer::ClaimEnds, claim.ends_ms(), id.serial);
            for mut message in step.tables.held_messages(queue, &claim)? {
                // An expired message stays expired, even though its timer has yet to run.
                if message.record.ends_ms() > step.now_ms {
                    step.save_with_grace(
                        queue,
                        &mut message,
                        &claim,
                        renew.grace_s,
                        renew.message_ttl_max_s,
                    );
                }
            }
            step.tables.claims.put([queue.id, id.serial], claim);
            Ok(Outcome::Done)
        })
    }

    pub fn release(&mut self, name: &QueueName, release: &Release) -> Result<Outcome, Fault> {
        let id = release.claim.unwrap_or_default();
        let delay_s = |message_id| {
            release
                .message_delays_s
                .get(&message_id)
                .copied()
                .unwrap_or(release.delay_s)
        };
        self.change_queue(name, Outcome::Done, |step, queue| {
            if let Some(claim) = step.tables.live_claim(queue, id, step.now_ms)? {
                step.touch(claim.positions.len());
                for held in if release.undelivered {
                    step.tables.held_messages(queue, &claim)?
                } else {
                    Vec::new()
                } {
                    step.tables
                        .messages
                        .edit([queue.id, held.position], |message| {
                            message.claim_count -= 1
                        })?;
                }
                step.end_claim(queue, id.serial, &claim, delay_s)?;
            }
            Ok(Outcome::Done)
        })
    }

    /// Only this frees a claimed message, so a claim's surviving messages are always still its own.
    pub fn end_claim(
        &mut self,
        queue: &mut QueueRecord,
        serial: u64,
        claim: &ClaimRecord,
        delay_s: impl Fn(u64) -> u32,
    ) -> Result<(), Fault> {
        if queue.claimed_count > 0 {
            for message in self.tables.held_messages(queue, claim)? {
                let holder = message.record.claim.map(|holder| holder.serial);
                assert_eq!(
                    holder,
                    Some(serial),
                    "message {} has changed hands under its claim",
                    message.record.id
                );
                self.set_free(
                    queue,
                    message,
                    self.now_ms + u64::from(delay_s(message.record.id)) * 1000,
                );
            }
        }
        queue.claim_count -= 1;
        self.cancel_timer(queue, Timer::ClaimEnds, claim.ends_ms(), serial);
        self.tables.claims.remove([queue.id, serial]);
        Ok(())
    }
}
