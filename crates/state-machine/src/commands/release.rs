//! Releasing: ends a claim early. Its messages are ready again in their old places, or become dead
//! letters if the worker has rejected them.

use crate::context::ApplyContext;
use crate::outcome::{Outcome, Refusal};
use crate::proto::{ClaimRecord, DeadLetterReason, QueueName, QueueRecord, Release};
use crate::queue::Retention;
use crate::store::Fault;

impl ApplyContext<'_> {
    /// Releasing a claim that has already ended is no error. Rejecting one is, since its worker
    /// would believe that the messages will not run again.
    pub fn release(&mut self, name: &QueueName, release: &Release) -> Result<Outcome, Fault> {
        let id = release.claim.unwrap_or_default();
        let delay_s = |message_id| {
            let own_delay_s = release.message_delays_s.get(&message_id);
            own_delay_s.copied().unwrap_or(release.delay_s)
        };

        let if_ended = || {
            if release.dead_letter {
                Refusal::NoSuchClaim.into()
            } else {
                Outcome::Done
            }
        };

        self.change_queue(name, if_ended(), |context, queue| {
            let mut dead_letter_queue = None;
            if release.dead_letter {
                dead_letter_queue = queue.dead_letter_queue(name);
                if dead_letter_queue.is_none() {
                    return Ok(Refusal::NoDeadLetterQueue.into());
                }
            }

            let Some(claim) = context.tables.live_claim(queue, id, context.now_ms)? else {
                return Ok(if_ended());
            };
            context.add_cost(claim.positions.len());
            if let Some(to) = &dead_letter_queue
                && let Some(refusal) = context.create_if_missing(to)?
            {
                return Ok(refusal.into());
            }

            context.note_result_of_try(queue, &claim, release)?;
            if let Some(to) = &dead_letter_queue {
                context.reject(name, queue, &claim, to)?;
            }
            context.end_claim(queue, id.serial, &claim, delay_s)?;
            Ok(Outcome::Done)
        })
    }

    fn note_result_of_try(
        &mut self,
        queue: &mut QueueRecord,
        claim: &ClaimRecord,
        release: &Release,
    ) -> Result<(), Fault> {
        if !release.undelivered && release.error.is_empty() {
            return Ok(());
        }

        for mut held in self.tables.held_messages(queue, claim)? {
            // A claim that nobody worked on must not bring a message closer to a dead-letter queue.
            held.record.claim_count -= u32::from(release.undelivered);
            held.record.had_try_back |= release.undelivered && self.has_version_2();
            if !release.error.is_empty() {
                self.set_error(queue, &mut held.record, &release.error);
            }
            self.tables
                .messages
                .put([queue.id, held.position], held.record);
        }
        Ok(())
    }

    fn reject(
        &mut self,
        name: &QueueName,
        queue: &mut QueueRecord,
        claim: &ClaimRecord,
        to: &QueueName,
    ) -> Result<(), Fault> {
        for held in self.tables.held_messages(queue, claim)? {
            // An expired message stays expired, even though its timer has yet to run.
            if !queue.has_expired(&held.record, self.now_ms) {
                // Read again, since removing a neighbour changes the record.
                let message = self.tables.message_at(queue, held.position)?;
                let reason = DeadLetterReason::Rejected;
                self.move_to_dead_letters(name, queue, message, to, reason, Retention::AtLeast)?;
            }
        }
        Ok(())
    }
}
