//! Renewing: starts a live claim's time again.

use crate::context::ApplyContext;
use crate::outcome::{Outcome, Refusal};
use crate::proto::{QueueName, Renew};
use crate::queue::Timer;
use crate::store::Fault;

impl ApplyContext<'_> {
    pub fn renew(&mut self, name: &QueueName, renew: Renew) -> Result<Outcome, Fault> {
        let id = renew.claim.unwrap_or_default();

        self.change_queue(name, Refusal::NoSuchClaim.into(), |context, queue| {
            let Some(mut claim) = context.tables.live_claim(queue, id, context.now_ms)? else {
                return Ok(Refusal::NoSuchClaim.into());
            };
            context.add_cost(claim.positions.len());

            context.cancel_timer(queue, Timer::ClaimEnds, claim.ends_ms(), id.serial);
            claim.started_ms = context.now_ms;
            claim.ttl_s = renew.ttl_s.unwrap_or(claim.ttl_s);
            context.set_timer(queue, Timer::ClaimEnds, claim.ends_ms(), id.serial);

            let ttl_max_s = renew.message_ttl_max_s;
            for mut message in context.tables.held_messages(queue, &claim)? {
                // An expired message stays expired, even though its timer has yet to run.
                if !queue.has_expired(&message.record, context.now_ms) {
                    context.save_with_grace(queue, &mut message, &claim, renew.grace_s, ttl_max_s);
                }
            }

            context.tables.claims.put([queue.id, id.serial], claim);
            Ok(Outcome::Done)
        })
    }
}
