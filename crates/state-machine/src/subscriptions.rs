//! Subscriptions, and the notifications that wait for them.
//!
//! Each subscription has a queue of its own that no client can name. A post puts a notification of
//! each message there in the same step, and the leader works that queue off like any worker. So
//! delivery is as durable as a message.

use bytes::Bytes;
use prost::Message as _;

use crate::cost::records_in;
use crate::links::Placed;
use crate::machine::Step;
use crate::proto::{
    MessageRecord, Metadata, Notification, Notify, PurgeQueue, QueueName, QueueRecord, Subscribe,
    Subscriber, SubscriptionRecord, UpdateSubscription,
};
use crate::quota::{RECORD_BYTES, bare_queue_bytes};
use crate::{Fault, Outcome, QueueView, Refusal, SubscriptionId, View};

/// The project of the server's own queues. A client's project is never empty.
pub const INTERNAL_PROJECT: &str = "";
/// Messages times subscribers in one post, which is applied in one step.
pub const NOTIFICATIONS_PER_POST_MAX: usize = 50_000;

/// What a new notification holds.
pub(crate) enum Payload {
    /// An encoded [`Notification`] of its own.
    Copy(Bytes),
    /// The shared body of a message, and the size of the notification that is made from it when it
    /// is read.
    Shared { id: u64, bytes: usize },
}

impl SubscriptionId {
    pub fn queue(self) -> QueueName {
        QueueName {
            project: INTERNAL_PROJECT.into(),
            name: self.to_string(),
        }
    }

    pub fn of_queue(queue: &QueueName) -> Option<Self> {
        (queue.project == INTERNAL_PROJECT).then(|| Self::parse(&queue.name))?
    }
}

impl SubscriptionRecord {
    /// The size of the parts that a client can make larger. A new ttl or a confirmation is never
    /// refused for room.
    fn text_bytes(&self) -> u64 {
        (self.subscriber.len() + self.options.len() + self.trust_id.as_ref().map_or(0, String::len))
            as u64
    }

    fn summary(&self) -> Subscriber {
        let is_notified = self.confirmed || !self.needs_confirmation;
        Subscriber {
            id: self.id,
            ends_ms: self.ends_ms,
            is_notified,
            backlog_max: self.backlog_max,
            backlog_bytes_max: self.backlog_bytes_max,
        }
    }
}

impl Step<'_> {
    pub fn subscribe(&mut self, name: &QueueName, subscribe: Subscribe) -> Result<Outcome, Fault> {
        if let refused @ Outcome::Refused(_) = self.create_queue(name, Metadata::default())? {
            return Ok(refused);
        }
        self.change_queue(name, Outcome::Done, |step, queue| {
            let new = subscribe.subscription.unwrap_or_default();
            match step.find_subscriber(queue, &new.subscriber)? {
                Some(old) if old.confirmed => return Ok(Refusal::SubscriberTaken.into()),
                Some(old) => return Ok(Outcome::Subscription(old.into())),
                None if queue.subscribers.len() >= subscribe.count_max as usize => {
                    return Ok(Refusal::TooManySubscriptions {
                        count_max: subscribe.count_max,
                    }
                    .into());
                }
                None => {}
            }
            let id = step.next_serial();
            let ends_ms = step.now_ms + u64::from(new.ttl_s) * 1000;
            let new = SubscriptionRecord {
                id,
                queue: Some(name.clone()),
                created_ms: step.now_ms,
                ends_ms,
                ..new
            };
            let growth = bare_queue_bytes(&SubscriptionId(id).queue()) + new.encoded_len() as u64;
            if let Some(refusal) = step.check_growth(&name.project, growth)? {
                return Ok(refusal.into());
            }
            queue.subscribers.push(new.summary());
            step.tables.subscriptions.insert([id], new.clone());
            step.ensure_queue(&SubscriptionId(id).queue())?;
            Ok(Outcome::Subscription(new.into()))
        })
    }

    pub fn update_subscription(
        &mut self,
        name: &QueueName,
        update: UpdateSubscription,
    ) -> Result<Outcome, Fault> {
        self.change_queue(name, Refusal::NoSuchSubscription.into(), |step, queue| {
            let Some(index) = queue
                .subscribers
                .iter()
                .position(|subscriber| subscriber.id == update.id)
            else {
                return Ok(Refusal::NoSuchSubscription.into());
            };
            let mut record = step.tables.subscriptions.require(&[update.id])?;
            step.touch(records_in(record.encoded_len()));
            let text_bytes_before = record.text_bytes();
            if let Some(subscriber) = update
                .subscriber
                .filter(|subscriber| *subscriber != record.subscriber)
            {
                if step.find_subscriber(queue, &subscriber)?.is_some() {
                    return Ok(Refusal::SubscriberTaken.into());
                }
                // The old subscriber's consent is not the new one's.
                record.confirmed &= !record.needs_confirmation;
                (record.subscriber, record.trust_id) = (subscriber, update.trust_id);
            }
            if let Some(ttl_s) = update.ttl_s {
                (record.ttl_s, record.ends_ms) = (ttl_s, step.now_ms + u64::from(ttl_s) * 1000);
            }
            record.options = update.options.unwrap_or(record.options);
            record.confirmed = update.confirmed.unwrap_or(record.confirmed);
            let growth = record.text_bytes().saturating_sub(text_bytes_before);
            if let Some(refusal) = step.check_growth(&name.project, growth)? {
                return Ok(refusal.into());
            }
            // What waits was meant for a subscriber that had agreed to it.
            if queue.subscribers[index].is_notified && !record.summary().is_notified {
                step.purge_queue(&SubscriptionId(update.id).queue(), PurgeQueue::default())?;
            }
            queue.subscribers[index] = record.summary();
            step.save_subscription(&record)?;
            Ok(Outcome::Subscription(record.into()))
        })
    }

    fn save_subscription(&mut self, record: &SubscriptionRecord) -> Result<(), Fault> {
        self.tables.subscriptions.put([record.id], record.clone());
        if self.has_version_2() {
            self.change_queue(
                &SubscriptionId(record.id).queue(),
                Outcome::Done,
                |_, queue| {
                    queue.settings_bytes = record.encoded_len() as u64;
                    Ok(Outcome::Done)
                },
            )?;
        }
        Ok(())
    }

    pub fn unsubscribe(&mut self, name: &QueueName, id: u64) -> Result<Outcome, Fault> {
        self.change_queue(name, Outcome::Done, |step, queue| {
            step.end_subscriptions(queue, |subscriber| subscriber.id == id)
                .map(|()| Outcome::Done)
        })
    }

    /// What still waits to be delivered goes with them.
    pub fn end_subscriptions(
        &mut self,
        queue: &mut QueueRecord,
        is_over: impl Fn(&Subscriber) -> bool,
    ) -> Result<(), Fault> {
        for subscriber in queue
            .subscribers
            .extract_if(.., |subscriber| is_over(subscriber))
        {
            if self.has_version_2() {
                // Or else one sweep could end the subscriptions of a thousand queues.
                self.spend(2);
            }
            self.tables.subscriptions.remove([subscriber.id]);
            self.delete_queue(&SubscriptionId(subscriber.id).queue())?;
        }
        Ok(())
    }

    fn find_subscriber(
        &mut self,
        queue: &QueueRecord,
        address: &str,
    ) -> Result<Option<SubscriptionRecord>, Fault> {
        for subscriber in &queue.subscribers {
            let record = self.tables.subscriptions.require(&[subscriber.id])?;
            self.touch(records_in(record.encoded_len()));
            if record.subscriber == address {
                return Ok(Some(record));
            }
        }
        Ok(None)
    }

    /// Sends one subscriber a text of the server's own, whether or not it has confirmed.
    pub fn notify(&mut self, name: &QueueName, notify: Notify) -> Result<Outcome, Fault> {
        self.change_queue(name, Refusal::NoSuchSubscription.into(), |step, queue| {
            let Some(subscriber) = queue
                .subscribers
                .iter()
                .find(|subscriber| subscriber.id == notify.id)
            else {
                return Ok(Refusal::NoSuchSubscription.into());
            };
            let notification = Notification {
                body: notify.text,
                is_verbatim: true,
                ..Notification::default()
            };
            if let Some(refusal) = step.check_growth(
                &name.project,
                RECORD_BYTES + notification.encoded_len() as u64,
            )? {
                return Ok(refusal.into());
            }
            let payload = Payload::Copy(notification.encode_to_vec().into());
            step.enqueue_notifications(subscriber, &[(0, payload)])
                .map(|()| Outcome::Done)
        })
    }

    /// Each notification comes with its key id. Those that the backlog has no room for are dropped.
    pub fn enqueue_notifications(
        &mut self,
        subscriber: &Subscriber,
        notifications: &[(u32, Payload)],
    ) -> Result<(), Fault> {
        let enqueue = |step: &mut Self, queue: &mut QueueRecord| {
            for (key_id, payload) in notifications {
                if queue.message_count >= subscriber.backlog_max
                    || queue.body_bytes >= subscriber.backlog_bytes_max
                {
                    step.touch(1);
                    step.globals
                        .totals
                        .get_or_insert_default()
                        .notifications_dropped += 1;
                    step.effects
                        .notification_dropped(SubscriptionId(subscriber.id));
                    continue;
                }
                let id = step.next_serial();
                let (shared_body, body_bytes) = match payload {
                    Payload::Copy(body) => {
                        step.tables.bodies.insert([id], body.clone());
                        (0, body.len())
                    }
                    Payload::Shared { id, bytes } => {
                        step.hold_shared_body(*id)?;
                        (*id, *bytes)
                    }
                };
                let record = MessageRecord {
                    id,
                    created_ms: step.now_ms,
                    // It ends by delivery, by giving up, or with its subscription.
                    ttl_s: u32::MAX,
                    body_bytes: body_bytes as u32,
                    key_id: *key_id,
                    shared_body,
                    ..MessageRecord::default()
                };
                step.link(
                    queue,
                    Placed {
                        position: id,
                        record,
                    },
                    "",
                )?;
            }
            Ok(Outcome::Done)
        };
        self.change_queue(
            &SubscriptionId(subscriber.id).queue(),
            Outcome::Done,
            enqueue,
        )
        .map(drop)
    }
}

impl View<'_> {
    pub fn subscription(&self, id: SubscriptionId) -> Result<Option<SubscriptionRecord>, Fault> {
        self.tables.subscriptions.get(&[id.0])
    }
}

impl QueueView<'_> {
    /// The queue's subscriptions from the id `from` on, each with its age in seconds.
    pub fn subscriptions(
        &self,
        from: u64,
        limit: usize,
    ) -> Result<Vec<(SubscriptionRecord, u64)>, Fault> {
        let live = self
            .queue
            .subscribers
            .iter()
            .filter(|subscriber| subscriber.ends_ms > self.view.now_ms);
        let wanted = live.filter(|subscriber| subscriber.id >= from).take(limit);
        let with_age = |record: SubscriptionRecord| {
            (
                self.view.now_ms.saturating_sub(record.created_ms) / 1000,
                record,
            )
        };
        wanted
            .map(|subscriber| {
                self.view
                    .tables
                    .subscriptions
                    .require(&[subscriber.id])
                    .map(with_age)
                    .map(|(age_s, record)| (record, age_s))
            })
            .collect()
    }
}
