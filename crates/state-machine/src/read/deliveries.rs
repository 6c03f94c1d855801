//! How the deliveries to a subscriber are going.

use super::queue_view::QueueView;
use super::view::View;
use crate::ids::{MessageId, SubscriptionId};
use crate::proto::DeliveryStatus;
use crate::store::Fault;

#[derive(Debug, Default, PartialEq)]
pub struct SubscriptionStatus {
    /// The notifications that are neither delivered nor given up.
    pub backlog: u64,
    pub deliveries: DeliveryStatus,
}

impl QueueView<'_> {
    /// For one of the queue's own subscriptions.
    pub fn subscription_status(&self, id: SubscriptionId) -> Result<SubscriptionStatus, Fault> {
        // No timer ends a notification, so the count is right even if some are due.
        let backlog = self.tables.queue(&id.queue())?;
        let deliveries = self.tables.delivery_statuses.get(&[id.0])?;
        Ok(SubscriptionStatus {
            backlog: backlog.map_or(0, |backlog| backlog.message_count),
            deliveries: deliveries.unwrap_or_default(),
        })
    }
}

impl View<'_> {
    /// The log's time at which a notification was stored. `None` if it is gone.
    pub fn notification_stored_ms(
        &self,
        subscription: SubscriptionId,
        id: MessageId,
    ) -> Result<Option<u64>, Fault> {
        let Some(backlog) = self.tables.queue(&subscription.queue())? else {
            return Ok(None);
        };
        let message = self.tables.message_by_id(&backlog, id.0)?;
        Ok(message.map(|message| message.record.posted_ms()))
    }
}
