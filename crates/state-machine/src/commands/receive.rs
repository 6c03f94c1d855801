//! Receiving: the claim of SQS. It makes no claim record, but hides each message by a timer of its
//! own, and gives out a receipt for it.

use super::claim::DeadLetterRule;
use crate::context::ApplyContext;
use crate::cost::REPLY_BYTES_MAX;
use crate::outcome::{Delivery, Outcome, Refusal};
use crate::proto::{
    DeadLetterReason, Idempotency, KeptAnswer, QueueName, QueueRecord, Receipt, Receive,
};
use crate::queue::{QueuedMessage, ReadyMessages, Retention};
use crate::store::Fault;

impl ApplyContext<'_> {
    /// A repeat of an `attempt` gets the same messages and receipts, with their timers started
    /// again, as long as nobody has touched any of them.
    pub fn receive(
        &mut self,
        name: &QueueName,
        receive: &Receive,
        attempt: Option<Idempotency>,
    ) -> Result<Outcome, Fault> {
        self.change_queue(name, Refusal::NoSuchQueue.into(), |context, queue| {
            let settings = queue.settings();
            let until_ms = context.ms_after(receive.visibility_s.unwrap_or(settings.visibility_s));

            let taken = match context.earlier_receipts(queue, attempt)? {
                Some(receipts) => context.receive_again(queue, receive, &receipts, until_ms)?,
                None => context.receive_ready(name, queue, receive, attempt, until_ms)?,
            };
            let deliveries = match taken {
                Ok(deliveries) => deliveries,
                Err(outcome) => return Ok(outcome),
            };

            // Only now, or else the search would have come upon them again.
            if until_ms == context.now_ms {
                for delivery in &deliveries {
                    let message = context
                        .tables
                        .message_at(queue, delivery.message.position)?;
                    context.return_message(queue, message, 0)?;
                }
            }
            Ok(Outcome::Received {
                deliveries,
                wait_s: settings.wait_s,
            })
        })
    }

    /// Gives the deliveries, or the outcome of a receive that cannot be answered with any.
    fn receive_ready(
        &mut self,
        name: &QueueName,
        queue: &mut QueueRecord,
        receive: &Receive,
        attempt: Option<Idempotency>,
        until_ms: u64,
    ) -> Result<Result<Vec<Delivery>, Outcome>, Fault> {
        let Some(mut ready) = self.ready_messages(name, queue, receive.secrets.len())? else {
            return Ok(Err(Outcome::Unfinished));
        };
        if name.is_fifo() {
            ready.keep_to_groups();
        }

        let mut deliveries = Vec::new();
        let mut refusal = None;
        let reply_bytes_max = self.reply_bytes + REPLY_BYTES_MAX;
        for &secret in &receive.secrets {
            let Some(mut message) = self.next_to_receive(name, queue, &mut ready)? else {
                break;
            };
            refusal = self.check_receivable(name, &message, receive, attempt.is_some())?;
            if refusal.is_some() {
                break;
            }

            deliveries.push(self.receive_one(queue, &mut message, secret, until_ms)?);
            if self.reply_bytes >= reply_bytes_max {
                break;
            }
        }
        self.add_cost(ready.cursor_skips);

        if deliveries.is_empty() {
            let ran_out_of_work = self.work_left == 0 && queue.claimable_count() > 0;
            if let Some(refusal) = refusal {
                return Ok(Err(refusal.into()));
            } else if ready.is_cut_short() || ran_out_of_work {
                return Ok(Err(Outcome::Unfinished));
            }
        } else if let Some(attempt) = attempt {
            let answer = KeptAnswer {
                ends_ms: self.ms_after(attempt.window_s),
                project: name.project.clone(),
                receipts: deliveries.iter().map(|delivery| delivery.receipt).collect(),
                ..KeptAnswer::default()
            };
            self.store_answer(attempt.key(), answer)?;
        }
        Ok(Ok(deliveries))
    }

    /// The next ready message that has a try left. Those before it become dead letters.
    fn next_to_receive(
        &mut self,
        name: &QueueName,
        queue: &mut QueueRecord,
        ready: &mut ReadyMessages,
    ) -> Result<Option<QueuedMessage>, Fault> {
        while let Some(message) = ready.next(self.tables, queue)? {
            let Some(to) = self.dead_letter_queue_for(name, queue, &message)? else {
                return Ok(Some(message));
            };

            let retention = if name.is_fifo() {
                Retention::FromMove
            } else {
                Retention::FromSend
            };
            let reason = DeadLetterReason::MaxClaimCount;
            self.move_to_dead_letters(name, queue, message, &to, reason, retention)?;
            if self.work_left == 0 {
                break;
            }
        }
        Ok(None)
    }

    /// Where a message with no try left goes. If there is nowhere, it is received as usual.
    fn dead_letter_queue_for(
        &mut self,
        name: &QueueName,
        queue: &QueueRecord,
        message: &QueuedMessage,
    ) -> Result<Option<QueueName>, Fault> {
        // Most messages are on their first try, and need not pay for the rule.
        if message.record.tries_in_this_queue() == 0 {
            return Ok(None);
        }
        let rule = DeadLetterRule::of(name, queue);
        let Some(rule) = rule.filter(|rule| rule.tries_left(&message.record) == 0) else {
            return Ok(None);
        };

        // In SQS only a client makes a queue, so one that has been deleted stays so.
        let exists = if queue.setup().is_from_sqs {
            self.tables.queue(&rule.to)?.is_some()
        } else {
            self.create_if_missing(&rule.to)?.is_none()
        };
        Ok(exists.then_some(rule.to))
    }

    /// Why the receive must stop at this message, if it must.
    fn check_receivable(
        &self,
        name: &QueueName,
        message: &QueuedMessage,
        receive: &Receive,
        keeps_answer: bool,
    ) -> Result<Option<Refusal>, Fault> {
        if !message.record.is_readable_with(&receive.key_ids) {
            Ok(Some(Refusal::MissingKey))
        } else if keeps_answer && message.record.was_claimed_before() {
            self.check_answer_quota(&name.project)
        } else {
            Ok(None)
        }
    }

    fn receive_one(
        &mut self,
        queue: &mut QueueRecord,
        message: &mut QueuedMessage,
        secret: u64,
        until_ms: u64,
    ) -> Result<Delivery, Fault> {
        let record = &mut message.record;
        record.claim_count = record.tries().saturating_add(1);
        record.has_changed_visibility = false;
        // 0 is no receipt.
        record.receipt_secret = secret.max(1);
        if record.receipt_key == 0 {
            record.receipt_key = record.receipt_secret;
        }
        if record.first_received_ms == 0 {
            record.first_received_ms = self.now_ms;
        }
        self.deliver(queue, message, until_ms)
    }

    /// What the attempt gave out before, if a repeat can have it again.
    fn earlier_receipts(
        &mut self,
        queue: &QueueRecord,
        attempt: Option<Idempotency>,
    ) -> Result<Option<Vec<Receipt>>, Fault> {
        let Some(attempt) = attempt else {
            return Ok(None);
        };

        let is_true = |context: &Self, answer: &KeptAnswer| {
            for receipt in &answer.receipts {
                let message = context.live_message(queue, receipt.id)?;
                let is_untouched = message.is_some_and(|QueuedMessage { record, .. }| {
                    record.receipt() == *receipt && !record.has_changed_visibility
                });
                if !is_untouched {
                    return Ok(false);
                }
            }
            Ok(true)
        };
        let answer = self.find_answer(attempt.key(), is_true)?;
        Ok(answer.map(|answer| answer.receipts))
    }

    fn receive_again(
        &mut self,
        queue: &mut QueueRecord,
        receive: &Receive,
        receipts: &[Receipt],
        until_ms: u64,
    ) -> Result<Result<Vec<Delivery>, Outcome>, Fault> {
        if !self.has_reply_budget() {
            return Ok(Err(Outcome::Unfinished));
        }

        let mut positions = Vec::new();
        for receipt in receipts {
            let position = self.tables.position_of(queue, receipt.id)?;
            let message = self.tables.message_at(queue, position)?;
            if !message.record.is_readable_with(&receive.key_ids) {
                return Ok(Err(Refusal::MissingKey.into()));
            }
            positions.push(position);
        }

        let mut deliveries = Vec::new();
        for position in positions {
            let mut message = self.tables.message_at(queue, position)?;
            deliveries.push(self.deliver(queue, &mut message, until_ms)?);
        }
        Ok(Ok(deliveries))
    }

    /// Hides the message, for a moment at least, and counts it into the reply.
    fn deliver(
        &mut self,
        queue: &mut QueueRecord,
        message: &mut QueuedMessage,
        until_ms: u64,
    ) -> Result<Delivery, Fault> {
        let now_ms = self.now_ms;
        self.put_in_flight(queue, message, now_ms, until_ms.max(now_ms + 1))?;
        self.add_cost(1);

        let record = &message.record;
        self.reply_bytes += record.reply_bytes();
        Ok(Delivery {
            message: self
                .tables
                .message_for_reply(queue, message, now_ms, self.with_bodies)?,
            receipt: record.receipt(),
            posted_ms: record.posted_ms(),
            sent_unix_ms: self.unix_ms_of(record.posted_ms()),
            first_received_unix_ms: self.unix_ms_of(record.first_received_ms),
        })
    }
}
