//! Claiming: hides the first ready messages from other workers for a time.
//!
//! Commands are applied one after another, so two claims cannot take the same message.

use crate::context::ApplyContext;
use crate::cost::REPLY_BYTES_MAX;
use crate::outcome::{ClaimView, Outcome, Refusal};
use crate::proto::{
    Claim, ClaimId, ClaimRecord, DeadLetterReason, MessageRecord, QueueName, QueueRecord,
};
use crate::queue::{END_OF_TIME, QueuedMessage, ReadyMessages, Retention, Timer};
use crate::store::Fault;

/// Where a queue sends the messages that were claimed too often. The claim that comes upon one
/// moves it, in place of taking it.
pub(super) struct DeadLetterRule {
    pub to: QueueName,
    tries_max: u32,
}

impl DeadLetterRule {
    pub fn of(name: &QueueName, queue: &QueueRecord) -> Option<Self> {
        let tries_max = queue.policy.as_ref()?.claim_count_max?;
        let to = queue.dead_letter_queue(name)?;
        Some(Self { to, tries_max })
    }

    /// Only tries in this queue count, so in a cycle of queues a message is delivered at each stop.
    pub fn tries_left(&self, message: &MessageRecord) -> u32 {
        self.tries_max.saturating_sub(message.tries_in_this_queue())
    }
}

impl ApplyContext<'_> {
    pub fn claim(&mut self, name: &QueueName, claim: Claim) -> Result<Outcome, Fault> {
        self.change_queue(name, Outcome::Claimed(None), |context, queue| {
            if claim.take_over && !context.end_all_claims(name, queue)? {
                return Ok(Outcome::Unfinished);
            }

            match context.ready_messages(name, queue, claim.limit as usize)? {
                Some(ready) => context.claim_ready_messages(name, queue, claim, ready),
                None => Ok(Outcome::Unfinished),
            }
        })
    }

    /// Says whether the entry's budgets were enough.
    fn end_all_claims(&mut self, name: &QueueName, queue: &mut QueueRecord) -> Result<bool, Fault> {
        let may_start = !queue.has_due_timers(self.now_ms) && self.has_reply_budget();
        Ok(may_start && self.run_timers_of(name, queue, Timer::ClaimEnds, END_OF_TIME)?)
    }

    fn claim_ready_messages(
        &mut self,
        name: &QueueName,
        queue: &mut QueueRecord,
        claim: Claim,
        mut ready: ReadyMessages,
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
        let dead_letter_rule = DeadLetterRule::of(name, queue);

        let mut messages = Vec::new();
        let mut body_bytes = 0;
        while messages.len() < claim.limit as usize
            && body_bytes < REPLY_BYTES_MAX
            && let Some(mut message) = ready.next(self.tables, queue)?
        {
            // If the quota allows no dead-letter queue, the message is claimed as usual.
            if let Some(rule) = &dead_letter_rule
                && rule.tries_left(&message.record) == 0
                && self.create_if_missing(&rule.to)?.is_none()
            {
                let reason = DeadLetterReason::MaxClaimCount;
                self.move_to_dead_letters(
                    name,
                    queue,
                    message,
                    &rule.to,
                    reason,
                    Retention::AtLeast,
                )?;
                if self.work_left == 0 {
                    break;
                }
                continue;
            }

            // A worker that gives up on a whole claim would send the others after a bad message.
            let is_last_try = |rule: &DeadLetterRule| rule.tries_left(&message.record) <= 1;
            let goes_alone =
                self.has_version_2() && dead_letter_rule.as_ref().is_some_and(is_last_try);
            if goes_alone && !messages.is_empty() {
                break;
            }

            if let Some(refusal) = self.check_claimable(name, &message, &claim)? {
                if messages.is_empty() {
                    self.add_cost(ready.cursor_skips);
                    return Ok(refusal.into());
                }
                break;
            }

            if self.keeps_shared_answer {
                self.hold_body_of(&mut message.record, queue, &name.project)?;
            }
            self.mark_claimed(queue, &mut message, id)?;
            self.save_with_grace(
                queue,
                &mut message,
                &record,
                claim.grace_s,
                claim.message_ttl_max_s,
            );

            record.positions.push(message.position);
            body_bytes += message.record.reply_bytes();
            let taken =
                self.tables
                    .message_for_reply(queue, &message, self.now_ms, self.with_bodies)?;
            messages.push(taken);
            if goes_alone {
                break;
            }
        }
        self.add_cost(messages.len() + ready.cursor_skips);

        if messages.is_empty() {
            let ran_out_of_work = self.work_left == 0 && queue.claimable_count() > 0;
            if ready.is_cut_short() || ran_out_of_work {
                return Ok(Outcome::Unfinished);
            }
            return Ok(Outcome::Claimed(None));
        }

        self.reply_bytes += body_bytes;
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

    /// Why the claim must stop at this message, if it must.
    fn check_claimable(
        &self,
        name: &QueueName,
        message: &QueuedMessage,
        claim: &Claim,
    ) -> Result<Option<Refusal>, Fault> {
        if !message.record.is_readable_with(&claim.key_ids) {
            Ok(Some(Refusal::MissingKey))
        } else if self.keeps_shared_answer && message.record.was_claimed_before() {
            self.check_answer_quota(&name.project)
        } else {
            Ok(None)
        }
    }

    /// Gives a ready message to the claim, and counts the try. The caller saves the message.
    fn mark_claimed(
        &mut self,
        queue: &mut QueueRecord,
        message: &mut QueuedMessage,
        id: ClaimId,
    ) -> Result<(), Fault> {
        assert!(
            message.record.claim.is_none(),
            "message {} would have two holders",
            message.record.id
        );

        self.leave_state(queue, message)?;
        queue.claimed_count += 1;
        message.record.claim = Some(id);
        // The attempt of an earlier receive can no longer be repeated.
        message.record.has_changed_visibility |= message.record.receipt_key != 0;
        message.record.claim_count = message.record.tries().saturating_add(1);
        Ok(())
    }

    /// Saves a claimed message, with its life extended to the claim's end plus the grace.
    pub(super) fn save_with_grace(
        &mut self,
        queue: &mut QueueRecord,
        message: &mut QueuedMessage,
        claim: &ClaimRecord,
        grace_s: u32,
        ttl_max_s: u32,
    ) {
        let QueuedMessage { position, record } = message;
        let needed_until_ms = claim.ends_ms() + u64::from(grace_s) * 1000;
        let needed_s = needed_until_ms
            .saturating_sub(record.created_ms)
            .div_ceil(1000);
        let ttl_s = needed_s.min(ttl_max_s.into()) as u32;

        if ttl_s > record.ttl_s {
            self.cancel_timer(queue, Timer::MessageEnds, record.ends_ms(), *position);
            record.ttl_s = ttl_s;
            self.set_timer(queue, Timer::MessageEnds, record.ends_ms(), *position);
        }

        self.tables.messages.put([queue.id, *position], *record);
    }
}
