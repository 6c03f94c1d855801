//! What came of the leader's tries at a batch of notifications.
//!
//! One command deletes those that are done, releases the others and updates the subscription's
//! status. So every node knows the status, at no log entry of its own.

use prost::Message as _;

use crate::context::ApplyContext;
use crate::cost::records_in;
use crate::ids::SubscriptionId;
use crate::outcome::Outcome;
use crate::proto::{Delete, FinishDeliveries, Guard, QueueName, Release};
use crate::store::Fault;

/// A status does not count towards the quota, so it must stay small. Replicas must agree.
const ERROR_BYTES_MAX: usize = 256;

impl FinishDeliveries {
    /// The first of the two commands that do this work in version 1, which keeps no status.
    pub fn to_delete(&self) -> Delete {
        Delete {
            ids: self.finished.clone(),
            guard: Guard::None.into(),
            claims: Vec::new(),
            reports_count: false,
        }
    }

    /// The second. It can give the try back only to all of the claim's notifications, or to none.
    pub fn to_release(&self) -> Release {
        Release {
            claim: self.claim,
            message_delays_s: self.retry_delays_s.clone(),
            undelivered: !self.untried.is_empty(),
            ..Release::default()
        }
    }
}

impl ApplyContext<'_> {
    pub fn finish_deliveries(
        &mut self,
        backlog: &QueueName,
        finish: &FinishDeliveries,
    ) -> Result<Outcome, Fault> {
        // The subscription may have ended during the batch.
        let Some(id) = SubscriptionId::of_queue(backlog) else {
            return Ok(Outcome::Done);
        };
        if self.tables.queue(backlog)?.is_none() {
            return Ok(Outcome::Done);
        }

        self.update_delivery_status(id, finish)?;
        self.delete(backlog, finish.to_delete())?;
        self.give_tries_back(backlog, finish)?;

        let release = Release {
            undelivered: false,
            ..finish.to_release()
        };
        self.release(backlog, &release)
    }

    fn update_delivery_status(
        &mut self,
        id: SubscriptionId,
        finish: &FinishDeliveries,
    ) -> Result<(), Fault> {
        // A batch can outlast a change of the subscriber, and says nothing of the new one.
        let subscription = self.tables.subscriptions.require(&[id.0])?;
        self.add_cost(records_in(subscription.encoded_len()));
        if subscription.subscriber != finish.subscriber {
            return Ok(());
        }

        let now_unix_ms = self.unix_ms_of(self.now_ms);
        let statuses = &mut self.tables.delivery_statuses;
        let mut status = statuses.get(&[id.0])?.unwrap_or_default();

        if finish.any_delivered {
            status.last_success_unix_ms = Some(now_unix_ms);
        }
        if let Some(error) = &finish.error {
            status.last_error_unix_ms = Some(now_unix_ms);
            status.last_error = error[..error.floor_char_boundary(ERROR_BYTES_MAX)].to_owned();
        }

        statuses.put([id.0], status);
        self.add_cost(2);
        Ok(())
    }

    fn give_tries_back(
        &mut self,
        backlog: &QueueName,
        finish: &FinishDeliveries,
    ) -> Result<(), Fault> {
        if finish.untried.is_empty() {
            return Ok(());
        }

        self.change_queue(backlog, Outcome::Done, |context, queue| {
            let id = finish.claim.unwrap_or_default();
            let Some(claim) = context.tables.live_claim(queue, id, context.now_ms)? else {
                return Ok(Outcome::Done);
            };

            for mut held in context.tables.held_messages(queue, &claim)? {
                context.add_cost(1);
                if finish.untried.contains(&held.record.id) {
                    held.record.claim_count -= 1;
                    held.record.had_try_back = true;
                    let key = [queue.id, held.position];
                    context.tables.messages.put(key, held.record);
                }
            }
            Ok(Outcome::Done)
        })?;
        Ok(())
    }
}
