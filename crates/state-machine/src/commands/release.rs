//! Releasing: ends a claim early, so that its messages are ready again in their old places.

use crate::context::ApplyContext;
use crate::outcome::Outcome;
use crate::proto::{ClaimRecord, QueueName, QueueRecord, Release};
use crate::store::Fault;

impl ApplyContext<'_> {
    /// Releasing a claim that has already ended is no error.
    pub fn release(&mut self, name: &QueueName, release: &Release) -> Result<Outcome, Fault> {
        let id = release.claim.unwrap_or_default();
        let delay_s = |message_id| {
            let own_delay_s = release.message_delays_s.get(&message_id);
            own_delay_s.copied().unwrap_or(release.delay_s)
        };

        self.change_queue(name, Outcome::Done, |context, queue| {
            let Some(claim) = context.tables.live_claim(queue, id, context.now_ms)? else {
                return Ok(Outcome::Done);
            };
            context.add_cost(claim.positions.len());

            if release.undelivered {
                context.uncount_tries(queue, &claim)?;
            }
            context.end_claim(queue, id.serial, &claim, delay_s)?;
            Ok(Outcome::Done)
        })
    }

    /// A claim that no client saw must not bring its messages closer to a dead-letter queue.
    fn uncount_tries(&mut self, queue: &QueueRecord, claim: &ClaimRecord) -> Result<(), Fault> {
        for held in self.tables.held_messages(queue, claim)? {
            let key = [queue.id, held.position];
            self.tables
                .messages
                .edit(key, |message| message.claim_count -= 1)?;
        }
        Ok(())
    }
}
