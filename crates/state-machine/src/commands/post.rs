//! Posting: adds messages to the end of a queue, all of them or none.

use bytes::Bytes;
use prost::Message as _;

use super::notifications::{NewNotification, Payload};
use crate::context::ApplyContext;
use crate::cost::NOTIFICATIONS_PER_POST_MAX;
use crate::ids::MessageId;
use crate::outcome::{DEFAULT_PRIORITY, Outcome, PRIORITY_MAX, Refusal};
use crate::proto::new_message::Due;
use crate::proto::{
    MessageRecord, Notification, Policy, Post, QueueName, QueueRecord, SharedBody, Subscriber,
};
use crate::queue::{RECORD_BYTES, bare_queue_bytes};
use crate::store::Fault;

/// Whose rules a new message follows.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Rules {
    Zaqar,
    Sqs,
}

fn body_bytes_of(post: &Post) -> u64 {
    let bodies = post.messages.iter().map(|message| &message.body);
    bodies.map(|body| body.len() as u64).sum()
}

/// What a post and its kept answers add to the bytes that their project stores.
pub(super) fn growth_by(post: &Post, queue: Option<&QueueRecord>, answers: usize) -> u64 {
    // Each message has a record, and with subscribers one for each of them and one for the body
    // that they share.
    let subscribers = queue.map_or(0, |queue| notified_subscribers(queue).count());
    let records_each = 1 + subscribers + usize::from(subscribers > 0);
    let records = post.messages.len() * records_each + answers;
    body_bytes_of(post) + records as u64 * RECORD_BYTES
}

impl ApplyContext<'_> {
    pub fn post(&mut self, name: &QueueName, post: Post) -> Result<Outcome, Fault> {
        let answers = usize::from(self.keeps_shared_answer);
        if post.create_queue && self.tables.queue(name)?.is_none() {
            // A refused post leaves no queue behind.
            if let Some(refusal) = self.check_post_quota(name, None, &post, answers)? {
                return Ok(refusal.into());
            }
            if let Some(refusal) = self.create_if_missing(name)? {
                return Ok(refusal.into());
            }
        }

        self.change_queue(name, Refusal::NoSuchQueue.into(), |context, queue| {
            if let Some(refusal) = context.check_post_quota(name, Some(queue), &post, answers)? {
                return Ok(refusal.into());
            }
            if let Some(refusal) = check_size(queue, &post).or_else(|| check_messages(queue, &post))
            {
                return Ok(refusal.into());
            }

            let ids = context.add_messages(name, queue, post, Rules::Zaqar)?;
            Ok(Outcome::Posted(ids))
        })
    }

    /// `queue` is `None` if the post would make it. `answers` is how many will be kept.
    fn check_post_quota(
        &self,
        name: &QueueName,
        queue: Option<&QueueRecord>,
        post: &Post,
        answers: usize,
    ) -> Result<Option<Refusal>, Fault> {
        if !self.has_version_2() {
            return self.check_body_bytes(&name.project, body_bytes_of(post));
        }

        let mut growth = growth_by(post, queue, answers);
        if queue.is_none() {
            growth += bare_queue_bytes(name);
        }
        self.check_growth(&name.project, growth)
    }

    pub(super) fn add_messages(
        &mut self,
        name: &QueueName,
        queue: &mut QueueRecord,
        post: Post,
        rules: Rules,
    ) -> Result<Vec<MessageId>, Fault> {
        let policy = policy_for(queue, &post);
        let default_ttl_s = policy
            .and_then(|policy| policy.default_ttl_s)
            .unwrap_or(post.default_ttl_s);
        let default_delay_s = policy.map_or(0, |policy| policy.default_delay_s);
        let subscribers: Vec<_> = notified_subscribers(queue).copied().collect();
        let shares_bodies = self.has_version_2() && !subscribers.is_empty();

        if self.has_version_2() {
            queue.server_ttl_s = post.default_ttl_s;
        }

        let mut ids = Vec::with_capacity(post.messages.len());
        let mut notifications = Vec::new();
        for message in post.messages {
            let id = self.next_serial();
            let mut record = MessageRecord {
                id,
                created_ms: self.now_ms,
                ttl_s: message.ttl_s.unwrap_or(default_ttl_s),
                client_high: post.client_high,
                client_low: post.client_low,
                body_bytes: message.body.len() as u32,
                key_id: message.key_id,
                group: message.group,
                shared_body: if shares_bodies { id } else { 0 },
                priority_offset: priority_offset(message.priority),
                follows_retention: rules == Rules::Sqs,
                ..MessageRecord::default()
            };
            if rules == Rules::Sqs {
                let largest_bytes = &mut queue.setup_mut().largest_sent_bytes;
                *largest_bytes = record.body_bytes.max(*largest_bytes);
            }
            if rules == Rules::Sqs && !name.is_fifo() {
                record.tenant = std::mem::take(&mut record.group);
            }

            let delay_s = match message.due {
                Some(due) => Some(self.schedule(&mut record, due)),
                // In Zaqar, only a queue that delays by default lets a message choose its delay.
                None if default_delay_s == 0
                    && (rules == Rules::Zaqar || message.delay_s.is_none()) =>
                {
                    None
                }
                None => {
                    let delay_s = message.delay_s.unwrap_or(default_delay_s);
                    self.delay(&mut record, delay_s);
                    Some(delay_s)
                }
            };
            self.append_message(queue, id, record)?;
            ids.push(MessageId(id));

            // A slice would keep the whole log entry in memory for as long as this one message.
            let body = Bytes::copy_from_slice(&message.body);
            self.tables.bodies.insert([id], body);

            if !subscribers.is_empty() {
                notifications.push(self.notification_of(name, &record, message.body, delay_s)?);
            }
        }

        queue.totals.get_or_insert_default().posted += ids.len() as u64;
        for subscriber in &subscribers {
            self.enqueue_notifications(subscriber, &notifications)?;
        }
        Ok(ids)
    }

    fn delay(&self, record: &mut MessageRecord, delay_s: u32) {
        if delay_s == 0 {
            return;
        }

        record.delayed_until_ms = self.ms_after(delay_s);
        if self.has_version_2() && record.ends_ms() <= record.delayed_until_ms {
            record.start_life(record.delayed_until_ms, record.ttl_s);
        }
    }

    /// Gives the seconds until the message is due.
    fn schedule(&self, record: &mut MessageRecord, due: Due) -> u32 {
        let due_ms = match due {
            Due::DeliverInS(seconds) => self.ms_after(seconds),
            Due::DeliverAtMs(unix_ms) => self
                .log_time_of(unix_ms)
                .clamp(self.now_ms, self.ms_after(u32::MAX)),
        };

        record.deliver_at_ms = Some(self.unix_ms_of(due_ms));
        record.set_queue_time(due_ms);
        record.start_life(due_ms, record.ttl_s);
        if due_ms > self.now_ms {
            record.delayed_until_ms = due_ms;
        }
        (due_ms - self.now_ms).div_ceil(1000) as u32
    }

    /// What each subscriber gets of a new message: a share of its body, or under version 1 a copy.
    fn notification_of(
        &mut self,
        name: &QueueName,
        message: &MessageRecord,
        body: Bytes,
        delay_s: Option<u32>,
    ) -> Result<NewNotification, Fault> {
        let notification = Notification {
            body,
            ttl_s: message.ttl_s,
            delay_s,
            is_verbatim: false,
        };

        let payload = if message.shared_body == 0 {
            Payload::Copy(notification.encode_to_vec().into())
        } else {
            let shared = SharedBody {
                project: name.project.clone(),
                body_bytes: message.body_bytes,
                ttl_s: message.ttl_s,
                delay_s,
                ..SharedBody::default()
            };
            self.share_body(message.id, shared)?;
            Payload::Shared {
                id: message.id,
                bytes: notification.encoded_len(),
            }
        };

        Ok(NewNotification {
            key_id: message.key_id,
            payload,
        })
    }
}

fn priority_offset(priority: Option<u32>) -> i32 {
    let priority = priority.unwrap_or(DEFAULT_PRIORITY).min(PRIORITY_MAX);
    priority as i32 - DEFAULT_PRIORITY as i32
}

fn check_size(queue: &QueueRecord, post: &Post) -> Option<Refusal> {
    let bytes = post.request_bytes;
    let bytes_max = policy_for(queue, post)?.post_bytes_max?;
    (bytes > bytes_max).then_some(Refusal::PostTooLarge { bytes, bytes_max })
}

/// Why the queue does not take the messages, whatever their size.
pub(super) fn check_messages(queue: &QueueRecord, post: &Post) -> Option<Refusal> {
    if queue.encrypts() && post.messages.iter().any(|message| message.key_id == 0) {
        return Some(Refusal::MustEncrypt);
    }

    let subscribers = notified_subscribers(queue).count();
    if subscribers * post.messages.len() > NOTIFICATIONS_PER_POST_MAX {
        return Some(Refusal::TooManyNotifications { subscribers });
    }
    None
}

/// The queue's policy, if it has one and the post heeds it.
fn policy_for<'a>(queue: &'a QueueRecord, post: &Post) -> Option<&'a Policy> {
    queue.policy.as_ref().filter(|_| post.use_policy)
}

fn notified_subscribers(queue: &QueueRecord) -> impl Iterator<Item = &Subscriber> {
    queue.subscribers.iter().filter(|one| one.is_notified)
}
