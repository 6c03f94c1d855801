//! Deleting messages by id, and popping, which deletes the oldest ready ones as it hands them out.

use crate::context::ApplyContext;
use crate::cost::REPLY_BYTES_MAX;
use crate::ids::MessageId;
use crate::outcome::{Outcome, Refusal};
use crate::proto::{ClaimId, Delete, Guard, MessageRecord, Pop, QueueName, QueueRecord};
use crate::store::Fault;

impl ApplyContext<'_> {
    /// Deletes those of the messages that exist, or none if one fails the guard.
    ///
    /// It judges expiry itself, so that workers can finish while the queue has overdue timers.
    pub fn delete(&mut self, name: &QueueName, mut delete: Delete) -> Result<Outcome, Fault> {
        delete.ids.sort_unstable();
        delete.ids.dedup();

        let if_missing = if delete.reports_count {
            Refusal::NoSuchQueue.into()
        } else {
            Outcome::Done
        };
        self.change_queue(name, if_missing, |context, queue| {
            context.add_cost(delete.ids.len() + delete.claims.len());

            let mut positions = Vec::with_capacity(delete.ids.len());
            for &id in &delete.ids {
                let Some(message) = context.tables.message_by_id(queue, id)? else {
                    continue;
                };
                if queue.has_expired(&message.record, context.now_ms) {
                    continue;
                }
                if let Some(refusal) = context.check_guard(queue, &message.record, &delete)? {
                    return Ok(refusal.into());
                }
                positions.push(message.position);
            }

            let count = positions.len();
            queue.totals.get_or_insert_default().deleted += count as u64;
            for position in positions {
                // Read again, since removing a neighbour changes the record.
                let message = context.tables.message_at(queue, position)?;
                context.remove_message(queue, message)?;
            }
            Ok(if delete.reports_count {
                Outcome::Deleted(count)
            } else {
                Outcome::Done
            })
        })
    }

    /// Why the message may not be deleted, if it may not.
    fn check_guard(
        &self,
        queue: &QueueRecord,
        message: &MessageRecord,
        delete: &Delete,
    ) -> Result<Option<Refusal>, Fault> {
        let id = MessageId(message.id);
        Ok(match (delete.guard(), self.holder(queue, message)?) {
            (Guard::Unclaimed, _) if message.is_in_flight_at(self.now_ms) => {
                Some(Refusal::MessageClaimed(id))
            }
            (Guard::None, _) | (Guard::Unclaimed, None) => None,
            (Guard::Unclaimed, Some(_)) => Some(Refusal::MessageClaimed(id)),
            (Guard::HeldByClaims, Some(holder)) if delete.claims.contains(&holder) => None,
            (Guard::HeldByClaims, Some(_)) if self.any_is_live(queue, &delete.claims)? => {
                Some(Refusal::HeldByAnotherClaim(id))
            }
            (Guard::HeldByClaims, _) => Some(Refusal::ClaimDoesNotHold(id)),
        })
    }

    /// The live claim that holds a message.
    fn holder(
        &self,
        queue: &QueueRecord,
        message: &MessageRecord,
    ) -> Result<Option<ClaimId>, Fault> {
        let some_claim_ended = queue
            .claim_ends_from_ms
            .is_some_and(|ends_ms| ends_ms <= self.now_ms);
        match message.claim {
            Some(claim) if some_claim_ended && !self.any_is_live(queue, &[claim])? => Ok(None),
            claim => Ok(claim),
        }
    }

    fn any_is_live(&self, queue: &QueueRecord, claims: &[ClaimId]) -> Result<bool, Fault> {
        for &claim in claims {
            if self.tables.live_claim(queue, claim, self.now_ms)?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn pop(&mut self, name: &QueueName, pop: &Pop) -> Result<Outcome, Fault> {
        let limit = pop.limit as usize;

        self.change_queue(name, Outcome::Popped(Vec::new()), |context, queue| {
            let Some(mut ready) = context.ready_messages(name, queue, limit)? else {
                return Ok(Outcome::Unfinished);
            };

            let mut popped = Vec::new();
            let mut body_bytes = 0;
            let mut lacks_key = false;
            while popped.len() < limit
                && body_bytes < REPLY_BYTES_MAX
                && let Some(message) = ready.next(context.tables, queue)?
            {
                if !message.record.is_readable_with(&pop.key_ids) {
                    lacks_key = true;
                    break;
                }

                let taken = context.tables.message_for_reply(
                    queue,
                    &message,
                    context.now_ms,
                    context.with_bodies,
                )?;
                popped.push(taken);
                body_bytes += message.record.reply_bytes();

                queue.totals.get_or_insert_default().deleted += 1;
                context.remove_message(queue, message)?;
            }
            context.add_cost(ready.cursor_skips);
            // Version 1 does not count a pop that stops for want of a key, and replicas must agree.
            if !lacks_key || context.has_version_2() {
                context.reply_bytes += body_bytes;
            }

            if popped.is_empty() && lacks_key {
                return Ok(Refusal::MissingKey.into());
            }
            if popped.is_empty() && ready.is_cut_short() {
                return Ok(Outcome::Unfinished);
            }
            Ok(Outcome::Popped(popped))
        })
    }
}
