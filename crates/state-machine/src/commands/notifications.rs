//! The notifications that wait for a subscriber.
//!
//! Each subscription has a queue of its own, its *backlog*, that no client can name. A post puts a
//! notification of each message there in the same step, and the leader works that queue off like
//! any worker. So delivery is as durable as a message.

use bytes::Bytes;
use prost::Message as _;

use crate::context::ApplyContext;
use crate::ids::SubscriptionId;
use crate::outcome::{Outcome, Refusal};
use crate::proto::{MessageRecord, Notification, Notify, QueueName, QueueRecord, Subscriber};
use crate::queue::RECORD_BYTES;
use crate::store::Fault;

pub(super) struct NewNotification {
    /// The key that the body is encrypted with; 0 if it is plain.
    pub key_id: u32,
    pub payload: Payload,
}

/// What a new notification holds.
pub(super) enum Payload {
    /// An encoded [`Notification`] of its own.
    Copy(Bytes),
    /// The shared body of a message, and the size of the notification that is made from it when it
    /// is read.
    Shared { id: u64, bytes: usize },
}

impl ApplyContext<'_> {
    /// Sends one subscriber a text of the server's own, whether or not it has confirmed.
    pub fn notify(&mut self, name: &QueueName, notify: Notify) -> Result<Outcome, Fault> {
        let if_missing = Refusal::NoSuchSubscription.into();
        self.change_queue(name, if_missing, |context, queue| {
            let Some(subscriber) = queue.subscribers.iter().find(|one| one.id == notify.id) else {
                return Ok(Refusal::NoSuchSubscription.into());
            };

            let notification = Notification {
                body: notify.text,
                is_verbatim: true,
                ..Notification::default()
            };
            let growth = RECORD_BYTES + notification.encoded_len() as u64;
            if let Some(refusal) = context.check_growth(&name.project, growth)? {
                return Ok(refusal.into());
            }

            let payload = Payload::Copy(notification.encode_to_vec().into());
            context.enqueue_notifications(subscriber, &[NewNotification { key_id: 0, payload }])?;
            Ok(Outcome::Done)
        })
    }

    /// Those that find the backlog full are dropped, and counted.
    pub(super) fn enqueue_notifications(
        &mut self,
        subscriber: &Subscriber,
        notifications: &[NewNotification],
    ) -> Result<(), Fault> {
        let subscription = SubscriptionId(subscriber.id);

        self.change_queue(&subscription.queue(), Outcome::Done, |context, backlog| {
            let mut dropped = 0;
            for notification in notifications {
                let is_full = backlog.message_count >= subscriber.backlog_max
                    || backlog.body_bytes >= subscriber.backlog_bytes_max;
                if is_full {
                    context.count_dropped_notification(subscription);
                    dropped += 1;
                } else {
                    context.append_notification(backlog, notification)?;
                }
            }

            if dropped > 0 && context.has_version_2() {
                let statuses = &mut context.tables.delivery_statuses;
                let mut status = statuses.get(&[subscriber.id])?.unwrap_or_default();
                status.dropped += dropped;
                statuses.put([subscriber.id], status);
                context.add_cost(1);
            }
            Ok(Outcome::Done)
        })?;
        Ok(())
    }

    fn count_dropped_notification(&mut self, subscription: SubscriptionId) {
        self.add_cost(1);
        let totals = self.globals.totals.get_or_insert_default();
        totals.notifications_dropped += 1;
        self.effects.notification_dropped(subscription);
    }

    fn append_notification(
        &mut self,
        backlog: &mut QueueRecord,
        notification: &NewNotification,
    ) -> Result<(), Fault> {
        let id = self.next_serial();
        let mut record = MessageRecord {
            id,
            created_ms: self.now_ms,
            // It ends by delivery, by giving up, or with its subscription.
            ttl_s: u32::MAX,
            key_id: notification.key_id,
            ..MessageRecord::default()
        };

        match &notification.payload {
            Payload::Copy(body) => {
                self.tables.bodies.insert([id], body.clone());
                record.body_bytes = body.len() as u32;
            }
            Payload::Shared { id: shared, bytes } => {
                self.hold_shared_body(*shared)?;
                record.shared_body = *shared;
                record.body_bytes = *bytes as u32;
            }
        }

        self.append_message(backlog, id, record)
    }
}
