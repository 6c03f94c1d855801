//! What a worker can do with a receipt: delete its message, or change how long that is hidden.
//!
//! In a standard queue any receipt of a message will do, even an old one. A FIFO queue takes only
//! that of the receive which still hides it. Neither touches a message that a claim holds.
//!
//! These commands judge time themselves, so that workers can finish while timers are overdue.

use crate::context::ApplyContext;
use crate::outcome::{Outcome, ReceiptProblem, Refusal};
use crate::proto::{ChangeVisibility, QueueName, QueueRecord, Receipt, VisibilityChange};
use crate::queue::{QueuedMessage, Timer};
use crate::store::Fault;

impl ApplyContext<'_> {
    pub fn delete_received(
        &mut self,
        name: &QueueName,
        receipts: &[Receipt],
    ) -> Result<Outcome, Fault> {
        self.change_queue(name, Refusal::NoSuchQueue.into(), |context, queue| {
            let mut results = Vec::with_capacity(receipts.len());
            for receipt in receipts {
                results.push(match context.message_of_receipt(name, queue, receipt)? {
                    Ok(message) => {
                        queue.totals.get_or_insert_default().deleted += 1;
                        context.remove_message(queue, message)?;
                        Ok(())
                    }
                    // A worker must be able to repeat a delete whose answer it did not get.
                    Err(ReceiptProblem::Gone) => Ok(()),
                    Err(problem) => Err(problem),
                });
            }
            Ok(Outcome::Receipts(results))
        })
    }

    pub fn change_visibility(
        &mut self,
        name: &QueueName,
        command: &ChangeVisibility,
    ) -> Result<Outcome, Fault> {
        self.change_queue(name, Refusal::NoSuchQueue.into(), |context, queue| {
            let mut results = Vec::with_capacity(command.changes.len());
            for change in &command.changes {
                let receipt = change.receipt.unwrap_or_default();
                results.push(match context.message_of_receipt(name, queue, &receipt)? {
                    Ok(message) if command.undelivered => {
                        context.take_back(queue, message, receipt)?
                    }
                    Ok(message) => {
                        context.hide_anew(queue, message, change, command.hidden_max_s)?
                    }
                    Err(problem) => Err(problem),
                });
            }
            Ok(Outcome::Receipts(results))
        })
    }

    fn hide_anew(
        &mut self,
        queue: &mut QueueRecord,
        mut message: QueuedMessage,
        change: &VisibilityChange,
        hidden_max_s: u32,
    ) -> Result<Result<(), ReceiptProblem>, Fault> {
        let received_ms = message.record.received_ms;
        let left_ms = (received_ms + u64::from(hidden_max_s) * 1000).saturating_sub(self.now_ms);
        let seconds_left = (left_ms / 1000) as u32;
        if change.visibility_s > seconds_left {
            return Ok(Err(ReceiptProblem::TooLong { seconds_left }));
        }

        message.record.has_changed_visibility = true;
        if change.visibility_s == 0 {
            self.return_message(queue, message, 0)?;
        } else {
            let until_ms = self.ms_after(change.visibility_s);
            self.put_in_flight(queue, &mut message, received_ms, until_ms)?;
        }
        Ok(Ok(()))
    }

    /// Undoes a receive whose client had gone, so that it brings the message no closer to a
    /// dead-letter queue.
    fn take_back(
        &mut self,
        queue: &mut QueueRecord,
        mut message: QueuedMessage,
        receipt: Receipt,
    ) -> Result<Result<(), ReceiptProblem>, Fault> {
        let record = &mut message.record;
        if record.receipt() != receipt || !record.is_in_flight || record.tries_in_this_queue() == 0
        {
            return Ok(Err(ReceiptProblem::TimedOut));
        }

        record.claim_count -= 1;
        record.had_try_back = true;
        self.return_message(queue, message, 0)?;
        Ok(Ok(()))
    }

    /// The message that a receipt may act on. No claim holds it.
    fn message_of_receipt(
        &mut self,
        name: &QueueName,
        queue: &mut QueueRecord,
        receipt: &Receipt,
    ) -> Result<Result<QueuedMessage, ReceiptProblem>, Fault> {
        self.add_cost(1);
        let Some(message) = self.live_message(queue, receipt.id)? else {
            return Ok(Err(ReceiptProblem::Gone));
        };

        let record = &message.record;
        if record.receipt_key == 0 || record.receipt_key != receipt.key {
            // A message that has moved may have had it here before. To SQS that one is gone.
            let has_moved = message.position != record.id;
            return Ok(Err(if has_moved {
                ReceiptProblem::Gone
            } else {
                ReceiptProblem::Invalid
            }));
        }
        let is_current =
            record.receipt_secret == receipt.secret && record.is_in_flight_at(self.now_ms);
        if name.is_fifo() && !is_current {
            return Ok(Err(ReceiptProblem::TimedOut));
        }

        let Some(id) = record.claim else {
            return Ok(Ok(message));
        };
        if self.tables.live_claim(queue, id, self.now_ms)?.is_some() {
            return Ok(Err(ReceiptProblem::Gone));
        }
        // Only the end of a claim may take a message from it.
        self.fire_timer(name, queue, Timer::ClaimEnds, id.serial, false)?;
        Ok(Ok(self.tables.message_at(queue, message.position)?))
    }

    /// The message with this id, unless it has expired or the queue does not hold it.
    pub(super) fn live_message(
        &self,
        queue: &QueueRecord,
        id: u64,
    ) -> Result<Option<QueuedMessage>, Fault> {
        let message = self.tables.message_by_id(queue, id)?;
        Ok(message.filter(|message| !queue.has_expired(&message.record, self.now_ms)))
    }
}
