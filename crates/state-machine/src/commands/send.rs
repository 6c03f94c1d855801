//! Sending: the post of SQS. Each message is judged on its own, and a FIFO queue drops duplicates.
//!
//! A deduplication id is the key of a kept answer, which names the first message. So it outlasts
//! that message, counts towards the quota, and is removed by the sweeps.

use super::post::{Rules, check_messages, growth_by};
use crate::context::ApplyContext;
use crate::ids::MessageId;
use crate::outcome::{Outcome, Refusal, SendResult};
use crate::proto::{
    KeptAnswer, NewMessage, QueueName, QueueRecord, QueueSettings, SendMessages, SendTerms,
};
use crate::store::Fault;

type Key = [u64; 2];

/// What is to become of one message.
#[derive(Clone, Copy)]
enum Verdict {
    /// It is not stored.
    Answered(SendResult),
    /// It is the message with this index among those to be stored, or a duplicate of that.
    New(usize),
}

impl SendTerms {
    fn key(&self, settings: &QueueSettings) -> Option<Key> {
        let key = if settings.deduplicates_by_group {
            self.key_in_group?
        } else {
            self.key_in_queue?
        };
        Some([key.high, key.low])
    }
}

impl ApplyContext<'_> {
    pub fn send(&mut self, name: &QueueName, send: SendMessages) -> Result<Outcome, Fault> {
        self.change_queue(name, Refusal::NoSuchQueue.into(), |context, queue| {
            context.send_to(name, queue, send)
        })
    }

    fn send_to(
        &mut self,
        name: &QueueName,
        queue: &mut QueueRecord,
        send: SendMessages,
    ) -> Result<Outcome, Fault> {
        let settings = queue.settings();
        let is_keyed_by_content = send.terms.iter().any(|terms| terms.is_keyed_by_content);
        if is_keyed_by_content && !settings.deduplicates_by_content {
            return Ok(Refusal::NoDeduplicationId.into());
        }

        let window_s = send.deduplication_window_s;
        let mut post = send.post.unwrap_or_default();
        let mut verdicts = Vec::with_capacity(send.terms.len());
        // One for each message that is left in the post.
        let mut keys = Vec::with_capacity(send.terms.len());
        for (message, terms) in std::mem::take(&mut post.messages)
            .into_iter()
            .zip(&send.terms)
        {
            let verdict = self.judge(queue, terms, &keys, window_s)?;
            verdicts.push(verdict.unwrap_or(Verdict::New(keys.len())));
            if verdict.is_none() {
                keys.push(terms.key(&settings));
                // SQS has neither, and a tenant's line ranks its messages by itself.
                post.messages.push(NewMessage {
                    priority: None,
                    due: None,
                    ..message
                });
            }
        }

        let answers = keys.iter().flatten().count();
        let growth = growth_by(&post, Some(queue), answers);
        if let Some(refusal) = self.check_send_quota(&name.project, growth)? {
            return Ok(refusal.into());
        }
        if let Some(refusal) = check_messages(queue, &post) {
            return Ok(refusal.into());
        }

        let ids = self.add_messages(name, queue, post, Rules::Sqs)?;
        for (key, id) in keys.into_iter().zip(&ids) {
            if let Some(key) = key {
                let answer = KeptAnswer {
                    ends_ms: self.ms_after(window_s),
                    posted: vec![id.0],
                    project: name.project.clone(),
                    ..KeptAnswer::default()
                };
                self.store_answer(key, answer)?;
            }
        }

        let results = verdicts.into_iter().map(|verdict| match verdict {
            Verdict::Answered(result) => result,
            Verdict::New(index) => SendResult::Stored {
                id: ids[index],
                posted_ms: self.now_ms,
            },
        });
        Ok(Outcome::Sent(results.collect()))
    }

    /// A send that only kept answers are in the way of is told so, because they run out by
    /// themselves. A busy FIFO queue can fill a quota with deduplication ids while it is empty.
    fn check_send_quota(&self, project: &str, growth: u64) -> Result<Option<Refusal>, Fault> {
        let refusal = self.check_growth(project, growth)?;
        let Some(Refusal::TooManyBytes {
            bytes_stored,
            bytes_max,
        }) = refusal
        else {
            return Ok(refusal);
        };

        let answer_bytes = self.tables.project(project)?.answer_bytes;
        if bytes_stored.saturating_sub(answer_bytes) + growth > bytes_max {
            return Ok(refusal);
        }
        Ok(Some(Refusal::KeptAnswersOverQuota {
            bytes_stored: answer_bytes,
            bytes_max,
        }))
    }

    /// `None` for a message that is to be stored. `earlier_keys` are those of the send so far.
    fn judge(
        &mut self,
        queue: &QueueRecord,
        terms: &SendTerms,
        earlier_keys: &[Option<Key>],
        window_s: u32,
    ) -> Result<Option<Verdict>, Fault> {
        let settings = queue.settings();
        let bytes_max = settings.message_bytes_max;
        if terms.size_bytes > bytes_max {
            return Ok(Some(Verdict::Answered(SendResult::TooLarge { bytes_max })));
        }

        let Some(key) = terms.key(&settings) else {
            return Ok(None);
        };
        if let Some(index) = earlier_keys
            .iter()
            .position(|earlier| *earlier == Some(key))
        {
            return Ok(Some(Verdict::New(index)));
        }

        // An id from before a purge, or of an earlier queue with this name, no longer counts.
        let counts_from = queue.birth_serial().max(queue.setup().purge_serial);
        let is_true =
            |_: &Self, answer: &KeptAnswer| Ok(answer.posted.first() >= Some(&counts_from));
        let first = self.find_answer(key, is_true)?;

        Ok(first.map(|first| {
            Verdict::Answered(SendResult::Stored {
                id: MessageId(first.posted[0]),
                posted_ms: first.ends_ms.saturating_sub(u64::from(window_s) * 1000),
            })
        }))
    }
}
