//! Subscriptions, and the notifications that wait for them.
//!
//! Each subscription has a queue of its own that no client can name. A post puts a copy of each message there in
//! the same step, and the leader works that queue off like any worker. So delivery is as durable as a message.

use prost::Message as _;

use crate::links::Placed;
use crate::machine::Step;
use crate::proto::{
    MessageRecord, Metadata, Notification, Notify, PurgeQueue, QueueName, QueueRecord, Subscribe, Subscriber,
    SubscriptionRecord, UpdateSubscription,
};
use crate::{Fault, Outcome, QueueView, Refusal, SubscriptionId, View};

/// The project of the server's own queues. A client's project is never empty.
pub const INTERNAL_PROJECT: &str = "";
/// Messages times subscribers in one post, which is applied in one step.
pub const NOTIFICATIONS_PER_POST_MAX: usize = 50_000;

impl SubscriptionId {
    pub fn queue(self) -> QueueName {
        QueueName { project: INTERNAL_PROJECT.into(), name: self.to_string() }
    }

    pub fn of_queue(queue: &QueueName) -> Option<Self> {
        (queue.project == INTERNAL_PROJECT).then(|| Self::parse(&queue.name))?
    }
}

impl SubscriptionRecord {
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
                    return Ok(Refusal::TooManySubscriptions { count_max: subscribe.count_max }.into());
                }
                None => {}
            }
            let (id, created_ms, ends_ms) =
                (step.next_serial(), step.now_ms, step.now_ms + u64::from(new.ttl_s) * 1000);
            let new = SubscriptionRecord { id, queue: Some(name.clone()), created_ms, ends_ms, ..new };
            queue.subscribers.push(new.summary());
            step.tables.subscriptions.insert([id], new.clone());
            step.ensure_queue(&SubscriptionId(id).queue())?;
            Ok(Outcome::Subscription(new.into()))
        })
    }

    pub fn update_subscription(&mut self, name: &QueueName, update: UpdateSubscription) -> Result<Outcome, Fault> {
        self.change_queue(name, Refusal::NoSuchSubscription.into(), |step, queue| {
            let Some(index) = queue.subscribers.iter().position(|subscriber| subscriber.id == update.id) else {
                return Ok(Refusal::NoSuchSubscription.into());
            };
            let mut record = step.tables.subscriptions.require(&[update.id])?;
            if let Some(subscriber) = update.subscriber.filter(|subscriber| *subscriber != record.subscriber) {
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
            // What waits was meant for a subscriber that had agreed to it.
            if queue.subscribers[index].is_notified && !record.summary().is_notified {
                step.purge_queue(&SubscriptionId(update.id).queue(), PurgeQueue::default())?;
            }
            queue.subscribers[index] = record.summary();
            step.tables.subscriptions.put([update.id], record.clone());
            Ok(Outcome::Subscription(record.into()))
        })
    }

    pub fn unsubscribe(&mut self, name: &QueueName, id: u64) -> Result<Outcome, Fault> {
        self.change_queue(name, Outcome::Done, |step, queue| {
            step.end_subscriptions(queue, |subscriber| subscriber.id == id).map(|()| Outcome::Done)
        })
    }

    /// What still waits to be delivered goes with them.
    pub fn end_subscriptions(
        &mut self,
        queue: &mut QueueRecord,
        is_over: impl Fn(&Subscriber) -> bool,
    ) -> Result<(), Fault> {
        for subscriber in queue.subscribers.extract_if(.., |subscriber| is_over(subscriber)) {
            self.tables.subscriptions.remove([subscriber.id]);
            self.delete_queue(&SubscriptionId(subscriber.id).queue())?;
        }
        Ok(())
    }

    fn find_subscriber(&self, queue: &QueueRecord, address: &str) -> Result<Option<SubscriptionRecord>, Fault> {
        let mut records =
            queue.subscribers.iter().map(|subscriber| self.tables.subscriptions.require(&[subscriber.id]));
        records.find(|record| record.as_ref().map_or(true, |record| record.subscriber == address)).transpose()
    }

    /// Sends one subscriber a text of the server's own, whether or not it has confirmed.
    pub fn notify(&mut self, name: &QueueName, notify: Notify) -> Result<Outcome, Fault> {
        self.change_queue(name, Refusal::NoSuchSubscription.into(), |step, queue| {
            let Some(subscriber) = queue.subscribers.iter().find(|subscriber| subscriber.id == notify.id) else {
                return Ok(Refusal::NoSuchSubscription.into());
            };
            let notification = Notification { body: notify.text, is_verbatim: true, ..Notification::default() };
            step.enqueue_notifications(subscriber, &[(0, notification.encode_to_vec().into())]).map(|()| Outcome::Done)
        })
    }

    /// Each notification is its key id and its encoding. Those that the backlog has no room for are dropped.
    pub fn enqueue_notifications(
        &mut self,
        subscriber: &Subscriber,
        notifications: &[(u32, bytes::Bytes)],
    ) -> Result<(), Fault> {
        let enqueue = |step: &mut Self, queue: &mut QueueRecord| {
            for (key_id, body) in notifications {
                if queue.message_count >= subscriber.backlog_max || queue.body_bytes >= subscriber.backlog_bytes_max {
                    step.globals.totals.get_or_insert_default().notifications_dropped += 1;
                    step.effects.notification_dropped(SubscriptionId(subscriber.id));
                    continue;
                }
                let id = step.next_serial();
                // It ends by delivery, by giving up, or with its subscription.
                let (created_ms, ttl_s, body_bytes) = (step.now_ms, u32::MAX, body.len() as u32);
                let record =
                    MessageRecord { id, created_ms, ttl_s, body_bytes, key_id: *key_id, ..MessageRecord::default() };
                step.link(queue, Placed { position: id, record }, "")?;
                step.tables.bodies.insert([id], body.clone());
            }
            Ok(Outcome::Done)
        };
        self.change_queue(&SubscriptionId(subscriber.id).queue(), Outcome::Done, enqueue).map(drop)
    }
}

impl View<'_> {
    pub fn subscription(&self, id: SubscriptionId) -> Result<Option<SubscriptionRecord>, Fault> {
        self.tables.subscriptions.get(&[id.0])
    }
}

impl QueueView<'_> {
    /// The queue's subscriptions from the id `from` on, each with its age in seconds.
    pub fn subscriptions(&self, from: u64, limit: usize) -> Result<Vec<(SubscriptionRecord, u64)>, Fault> {
        let wanted = self.queue.subscribers.iter().filter(|subscriber| subscriber.id >= from).take(limit);
        let with_age = |record: SubscriptionRecord| (self.view.now_ms.saturating_sub(record.created_ms) / 1000, record);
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
