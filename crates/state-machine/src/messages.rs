//! Posting, deleting and popping.

use bytes::Bytes;
use prost::Message as _;

use crate::links::Placed;
use crate::machine::Step;
use crate::proto::{
    ClaimId, Delete, Guard, MessageRecord, Metadata, Notification, Policy, Pop, Post, QueueName,
    QueueRecord, SharedBody,
};
use crate::quota::{RECORD_BYTES, bare_queue_bytes};
use crate::subscriptions::Payload;
use crate::tables::Tables;
use crate::{Fault, Message, MessageId, NOTIFICATIONS_PER_POST_MAX, Outcome, Refusal};

/// A claim, a pop or a page stops taking messages once their bodies add up to this.
pub(crate) const REPLY_BYTES_MAX: u64 = 8 << 20;

impl Tables {
    pub fn show(&self, message: &Placed, now_ms: u64, with_body: bool) -> Result<Message, Fault> {
        let record = &message.record;
        Ok(Message {
            id: MessageId(record.id),
            position: message.position,
            ttl_s: record.ttl_s,
            age_s: now_ms.saturating_sub(record.created_ms) / 1000,
            claim: record.claim,
            claim_count: record.claim_count,
            key_id: record.key_id,
            body: if with_body {
                self.body_of(record)?
            } else {
                Bytes::new()
            },
        })
    }
}

impl Step<'_> {
    pub fn post(&mut self, name: &QueueName, post: Post) -> Result<Outcome, Fault> {
        if post.create_queue && self.load_queue(name)?.is_none() {
            // A refused post leaves no queue behind.
            if let Some(refusal) = self.check_post_quota(name, None, &post)? {
                return Ok(refusal.into());
            }
            if let refused @ Outcome::Refused(_) = self.create_queue(name, Metadata::default())? {
                return Ok(refused);
            }
        }
        self.change_queue(name, Refusal::NoSuchQueue.into(), |step, queue| match step
            .check_post_quota(name, Some(queue), &post)?
        {
            Some(refusal) => Ok(refusal.into()),
            None => step.add_messages(name, queue, post),
        })
    }

    /// `queue` is `None` if the post would make it.
    fn check_post_quota(
        &self,
        name: &QueueName,
        queue: Option<&QueueRecord>,
        post: &Post,
    ) -> Result<Option<Refusal>, Fault> {
        let body_bytes: u64 = post
            .messages
            .iter()
            .map(|message| message.body.len() as u64)
            .sum();
        if !self.has_version_2() {
            return self.check_body_bytes(&name.project, body_bytes);
        }
        let subscribers = queue
            .iter()
            .flat_map(|queue| &queue.subscribers)
            .filter(|one| one.is_notified)
            .count();
        // Each message has a record, and with subscribers one for each of them and one for the body
        // that they share.
        let records_each = 1 + subscribers + usize::from(subscribers > 0);
        let records = post.messages.len() * records_each + usize::from(self.keeps_shared_answer);
        let queue_bytes = if queue.is_none() {
            bare_queue_bytes(name)
        } else {
            0
        };
        self.check_growth(
            &name.project,
            body_bytes + records as u64 * RECORD_BYTES + queue_bytes,
        )
    }

    fn add_messages(
        &mut self,
        name: &QueueName,
        queue: &mut QueueRecord,
        post: Post,
    ) -> Result<Outcome, Fault> {
        let no_policy = Policy::default();
        let &Policy {
            post_bytes_max,
            default_ttl_s,
            default_delay_s,
            ..
        } = queue
            .policy
            .as_ref()
            .filter(|_| post.use_policy)
            .unwrap_or(&no_policy);
        if let Some(bytes_max) = post_bytes_max.filter(|&bytes_max| post.request_bytes > bytes_max)
        {
            return Ok(Refusal::PostTooLarge {
                bytes: post.request_bytes,
                bytes_max,
            }
            .into());
        }
        if queue.encrypts() && post.messages.iter().any(|message| message.key_id == 0) {
            return Ok(Refusal::MustEncrypt.into());
        }
        let subscribers: Vec<_> = queue
            .subscribers
            .iter()
            .filter(|subscriber| subscriber.is_notified)
            .copied()
            .collect();
        if subscribers.len() * post.messages.len() > NOTIFICATIONS_PER_POST_MAX {
            return Ok(Refusal::TooManyNotifications {
                subscribers: subscribers.len(),
            }
            .into());
        }
        let shares_bodies = self.has_version_2() && !subscribers.is_empty();
        let mut ids = Vec::with_capacity(post.messages.len());
        let mut notifications = Vec::new();
        for message in post.messages {
            let id = self.next_serial();
            // As in Zaqar, only a queue that delays by default lets a message choose its delay.
            let delay_s = (default_delay_s > 0).then(|| message.delay_s.unwrap_or(default_delay_s));
            let record = MessageRecord {
                id,
                created_ms: self.now_ms,
                ttl_s: message
                    .ttl_s
                    .or(default_ttl_s)
                    .unwrap_or(post.default_ttl_s),
                client_high: post.client_high,
                client_low: post.client_low,
                body_bytes: message.body.len() as u32,
                key_id: message.key_id,
                group: message.group,
                shared_body: if shares_bodies { id } else { 0 },
                delayed_until_ms: delay_s
                    .filter(|&delay_s| delay_s > 0)
                    .map_or(0, |delay_s| self.now_ms + u64::from(delay_s) * 1000),
                ..MessageRecord::default()
            };
            self.link(
                queue,
                Placed {
                    position: id,
                    record,
                },
                "",
            )?;
            // A slice would keep the whole log entry in memory for as long as this one message.
            self.tables
                .bodies
                .insert([id], Bytes::copy_from_slice(&message.body));
            ids.push(MessageId(id));
            if subscribers.is_empty() {
                continue;
            }
            let MessageRecord {
                ttl_s,
                body_bytes,
                key_id,
                ..
            } = record;
            let notification = Notification {
                body: message.body,
                ttl_s,
                delay_s,
                is_verbatim: false,
            };
            if shares_bodies {
                let project = name.project.clone();
                self.share_body(
                    id,
                    SharedBody {
                        project,
                        body_bytes,
                        ttl_s,
                        delay_s,
                        ..SharedBody::default()
                    },
                )?;
                notifications.push((
                    key_id,
                    Payload::Shared {
                        id,
                        bytes: notification.encoded_len(),
                    },
                ));
            } else {
                notifications.push((key_id, Payload::Copy(notification.encode_to_vec().into())));
            }
        }
        queue.totals.get_or_insert_default().posted += ids.len() as u64;
        for subscriber in &subscribers {
            self.enqueue_notifications(subscriber, &notifications)?;
        }
        Ok(Outcome::Posted(ids))
    }

    /// Judges expiry itself, so that workers can finish while the queue has overdue timers.
    pub fn delete(&mut self, name: &QueueName, mut delete: Delete) -> Result<Outcome, Fault> {
        delete.ids.sort_unstable();
        delete.ids.dedup();
        self.change_queue(name, Outcome::Done, |step, queue| {
            step.touch(delete.ids.len() + delete.claims.len());
            let mut positions = Vec::with_capacity(delete.ids.len());
            for &id in &delete.ids {
                let message = step.tables.message_by_id(queue, id)?;
                let Some(message) =
                    message.filter(|message| message.record.ends_ms() > step.now_ms)
                else {
                    continue;
                };
                if let Some(refusal) = step.check_guard(queue, &message.record, &delete)? {
                    return Ok(refusal.into());
                }
                positions.push(message.position);
            }
            queue.totals.get_or_insert_default().deleted += positions.len() as u64;
            for position in positions {
                step.destroy(queue, step.tables.message_at(queue, position)?)?;
            }
            Ok(Outcome::Done)
        })
    }

    fn check_guard(
        &self,
        queue: &QueueRecord,
        message: &MessageRecord,
        delete: &Delete,
    ) -> Result<Option<Refusal>, Fault> {
        let id = MessageId(message.id);
        Ok(match (delete.guard(), self.holder(queue, message)?) {
            (Guard::None, _) | (Guard::Unclaimed, None) => None,
            (Guard::Unclaimed, Some(_)) => Some(Refusal::MessageClaimed(id)),
            (Guard::HeldByClaims, Some(holder)) if delete.claims.contains(&holder) => None,
            (Guard::HeldByClaims, Some(_)) if self.any_is_live(queue, &delete.claims)? => {
                Some(Refusal::HeldByAnotherClaim(id))
            }
            (Guard::HeldByClaims, _) => Some(Refusal::ClaimDoesNotHold(id)),
        })
    }

    /// The live claim that holds a message.
    fn holder(
        &self,
        queue: &QueueRecord,
        message: &MessageRecord,
    ) -> Result<Option<ClaimId>, Fault> {
        let some_claim_ended = queue
            .claim_ends_from_ms
            .is_some_and(|ends_ms| ends_ms <= self.now_ms);
        match message.claim {
            Some(claim) if some_claim_ended && !self.any_is_live(queue, &[claim])? => Ok(None),
            claim => Ok(claim),
        }
    }

    fn any_is_live(&self, queue: &QueueRecord, claims: &[ClaimId]) -> Result<bool, Fault> {
        for &claim in claims {
            if self.tables.live_claim(queue, claim, self.now_ms)?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn pop(&mut self, name: &QueueName, pop: &Pop) -> Result<Outcome, Fault> {
        let limit = pop.limit;
        self.change_queue(name, Outcome::Popped(Vec::new()), |step, queue| {
            let Some(mut free) = step.free_messages(queue, limit as usize)? else {
                return Ok(Outcome::Unfinished);
            };
            let mut popped = Vec::new();
            let mut bytes = 0;
            while popped.len() < limit as usize
                && bytes < REPLY_BYTES_MAX
                && let Some(message) = free.next(step.tables, queue)?
            {
                if !message.record.opens_with(&pop.key_ids) {
                    return Ok(if popped.is_empty() {
                        Refusal::MissingKey.into()
                    } else {
                        Outcome::Popped(popped)
                    });
                }
                bytes += u64::from(message.record.body_bytes);
                popped.push(step.tables.show(&message, step.now_ms, step.with_bodies)?);
                queue.totals.get_or_insert_default().deleted += 1;
                step.destroy(queue, message)?;
            }
            step.touch(free.cursor_skips);
            step.reply_bytes += bytes;
            Ok(if popped.is_empty() && free.is_cut_short() {
                Outcome::Unfinished
            } else {
                Outcome::Popped(popped)
            })
        })
    }
}
