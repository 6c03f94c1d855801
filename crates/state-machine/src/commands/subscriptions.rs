//! Making, changing and ending subscriptions.
//!
//! A subscription has a record of its own, and a [`Subscriber`] in its queue's record with the
//! little that a post needs to know. What waits for it is the job of `notifications`.

use prost::Message as _;

use crate::context::ApplyContext;
use crate::cost::records_in;
use crate::ids::SubscriptionId;
use crate::outcome::{Outcome, Refusal};
use crate::proto::{
    PurgeQueue, QueueName, QueueRecord, Subscribe, Subscriber, SubscriptionRecord,
    UpdateSubscription,
};
use crate::queue::bare_queue_bytes;
use crate::store::Fault;

impl SubscriptionRecord {
    /// The size of the parts that a client can make larger. A new ttl or a confirmation is never
    /// refused for its size.
    fn text_bytes(&self) -> u64 {
        let trust_bytes = self.trust_id.as_ref().map_or(0, String::len);
        (self.subscriber.len() + self.options.len() + trust_bytes) as u64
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

impl ApplyContext<'_> {
    /// Subscribing again with an address that has not confirmed gives the same subscription.
    pub fn subscribe(&mut self, name: &QueueName, subscribe: Subscribe) -> Result<Outcome, Fault> {
        if let Some(refusal) = self.create_if_missing(name)? {
            return Ok(refusal.into());
        }

        self.change_queue(name, Outcome::Done, |context, queue| {
            let requested = subscribe.subscription.unwrap_or_default();
            match context.find_subscriber(queue, &requested.subscriber)? {
                Some(old) if old.confirmed => return Ok(Refusal::SubscriberTaken.into()),
                Some(old) => return Ok(Outcome::Subscription(old.into())),
                None => {}
            }
            let count_max = subscribe.count_max;
            if queue.subscribers.len() >= count_max as usize {
                return Ok(Refusal::TooManySubscriptions { count_max }.into());
            }

            let id = context.next_serial();
            let record = SubscriptionRecord {
                id,
                queue: Some(name.clone()),
                created_ms: context.now_ms,
                ends_ms: context.ms_after(requested.ttl_s),
                ..requested
            };
            let backlog = SubscriptionId(id).queue();
            let growth = bare_queue_bytes(&backlog) + record.encoded_len() as u64;
            if let Some(refusal) = context.check_growth(&name.project, growth)? {
                return Ok(refusal.into());
            }

            queue.subscribers.push(record.summary());
            context.tables.subscriptions.insert([id], record.clone());
            context.ensure_queue(&backlog)?;
            Ok(Outcome::Subscription(record.into()))
        })
    }

    pub fn update_subscription(
        &mut self,
        name: &QueueName,
        update: UpdateSubscription,
    ) -> Result<Outcome, Fault> {
        let if_missing = Refusal::NoSuchSubscription.into();
        self.change_queue(name, if_missing, |context, queue| {
            let Some(index) = queue.subscribers.iter().position(|one| one.id == update.id) else {
                return Ok(Refusal::NoSuchSubscription.into());
            };
            let mut record = context.tables.subscriptions.require(&[update.id])?;
            context.add_cost(records_in(record.encoded_len()));
            let text_bytes_before = record.text_bytes();
            let trust_before = record.trust_id.clone();

            let mut has_moved = false;
            if let Some(subscriber) = update.subscriber
                && subscriber != record.subscriber
            {
                if context.find_subscriber(queue, &subscriber)?.is_some() {
                    return Ok(Refusal::SubscriberTaken.into());
                }
                // The old subscriber's consent is not the new one's.
                record.confirmed &= !record.needs_confirmation;
                record.subscriber = subscriber;
                record.trust_id = update.trust_id;
                has_moved = true;
            }
            if let Some(ttl_s) = update.ttl_s {
                record.ttl_s = ttl_s;
                record.ends_ms = context.ms_after(ttl_s);
            }
            record.options = update.options.unwrap_or(record.options);
            record.confirmed = update.confirmed.unwrap_or(record.confirmed);

            let growth = record.text_bytes().saturating_sub(text_bytes_before);
            if let Some(refusal) = context.check_growth(&name.project, growth)? {
                return Ok(refusal.into());
            }

            if has_moved && context.has_version_2() {
                context.tables.delivery_statuses.remove([update.id]);
            }
            // What waits was meant for a subscriber that had agreed to it.
            if queue.subscribers[index].is_notified && !record.summary().is_notified {
                context.purge_queue(&SubscriptionId(update.id).queue(), PurgeQueue::default())?;
            }
            if record.trust_id != trust_before {
                context.end_trust(trust_before);
            }
            queue.subscribers[index] = record.summary();
            context.save_subscription(&record)?;
            Ok(Outcome::Subscription(record.into()))
        })
    }

    fn save_subscription(&mut self, record: &SubscriptionRecord) -> Result<(), Fault> {
        self.tables.subscriptions.put([record.id], record.clone());

        if self.has_version_2() {
            // A subscription counts towards the quota with the queue of its notifications.
            let backlog = SubscriptionId(record.id).queue();
            self.change_queue(&backlog, Outcome::Done, |_, queue| {
                queue.settings_bytes = record.encoded_len() as u64;
                Ok(Outcome::Done)
            })?;
        }
        Ok(())
    }

    pub fn unsubscribe(&mut self, name: &QueueName, id: u64) -> Result<Outcome, Fault> {
        self.change_queue(name, Outcome::Done, |context, queue| {
            context.end_subscriptions(queue, |subscriber| subscriber.id == id)?;
            Ok(Outcome::Done)
        })
    }

    fn find_subscriber(
        &mut self,
        queue: &QueueRecord,
        address: &str,
    ) -> Result<Option<SubscriptionRecord>, Fault> {
        for subscriber in &queue.subscribers {
            let record = self.tables.subscriptions.require(&[subscriber.id])?;
            self.add_cost(records_in(record.encoded_len()));
            if record.subscriber == address {
                return Ok(Some(record));
            }
        }
        Ok(None)
    }
}
