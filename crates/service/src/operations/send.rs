//! Sending messages by the rules of SQS.

use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{Envelope, NewMessage, Post, SendMessages, SendTerms};
use quorate_state_machine::{MessageId, Outcome, SendResult};
use ring::digest::{SHA256, digest};
use uuid::Uuid;

use super::encryption::encrypted_copy_bytes;
use super::new_messages::group_hash;
use super::sqs_ids::message_uuid;
use crate::caller::{Caller, unless_refused};
use crate::error::{Error, Result, check_count};
use crate::idempotency::hash;
use crate::names::Queue;
use crate::operation::Operation;
use crate::sqs_limits::{BATCH_MAX, DEDUPLICATION_WINDOW_S, DELAY_S, MESSAGE_BYTES_MAX};

pub struct MessageToSend<'a> {
    pub text: &'a str,
    /// `None` for the queue's.
    pub delay_s: Option<u32>,
    /// An empty group or deduplication id is none.
    pub envelope: Envelope,
}

/// A message in the form in which it is stored.
pub struct PreparedMessage {
    message: NewMessage,
    terms: SendTerms,
}

/// Why one message was not stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SendProblem {
    /// The queue is FIFO.
    NoGroup,
    DeduplicationIdOnStandardQueue,
    DelayOnFifoQueue,
    DelayOutOfRange,
    TooLarge {
        bytes_max: u32,
    },
}

/// For a duplicate, these are the first message's.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Sent {
    pub id: MessageId,
    pub uuid: Uuid,
    pub sequence_number: u64,
}

impl MessageToSend<'_> {
    /// What size limits judge: the text, and the name, type and value of each attribute.
    pub fn size_bytes(&self) -> usize {
        let mut bytes = self.text.len();
        for attribute in &self.envelope.attributes {
            let type_bytes = match attribute.data_type.len() {
                0 => "String".len(),
                length => length,
            };
            bytes +=
                attribute.name.len() + type_bytes + attribute.value.len() + attribute.binary.len();
        }
        bytes
    }

    /// Goes through the whole text, so it belongs in [`Caller::compute`].
    pub fn prepare(mut self, queue: &Queue) -> Result<PreparedMessage, SendProblem> {
        let delay_s = self.check(queue)?;
        let mut terms = SendTerms {
            size_bytes: u32::try_from(self.size_bytes()).unwrap_or(u32::MAX),
            ..SendTerms::default()
        };
        if queue.is_fifo() {
            self.add_keys(queue, &mut terms);
        }

        let group = &self.envelope.group;
        let message = NewMessage {
            body: self
                .envelope
                .wrap_with(self.text.len() + self.text.len() / 8 + 2, |stored| {
                    serde_json::to_writer(stored, self.text).expect("memory takes any write");
                }),
            delay_s,
            group: if group.is_empty() {
                0
            } else {
                group_hash(group)
            },
            has_envelope: true,
            ..NewMessage::default()
        };
        Ok(PreparedMessage { message, terms })
    }

    /// Gives the message's own delay.
    fn check(&self, queue: &Queue) -> Result<Option<u32>, SendProblem> {
        if queue.is_fifo() && self.envelope.group.is_empty() {
            return Err(SendProblem::NoGroup);
        }
        if !queue.is_fifo() && !self.envelope.deduplication_id.is_empty() {
            return Err(SendProblem::DeduplicationIdOnStandardQueue);
        }

        match self.delay_s {
            Some(delay_s) if !DELAY_S.contains(&delay_s) => Err(SendProblem::DelayOutOfRange),
            Some(0) if queue.is_fifo() => Ok(None),
            Some(_) if queue.is_fifo() => Err(SendProblem::DelayOnFifoQueue),
            delay_s => Ok(delay_s),
        }
    }

    /// Only the state knows how the queue deduplicates, so the command has what each way needs.
    fn add_keys(&mut self, queue: &Queue, terms: &mut SendTerms) {
        if self.envelope.deduplication_id.is_empty() {
            self.envelope.deduplication_id = hex::encode(digest(&SHA256, self.text.as_bytes()));
            terms.is_keyed_by_content = true;
        }

        let project = queue.0.project.as_bytes();
        let name = queue.name().as_bytes();
        let id = self.envelope.deduplication_id.as_bytes();
        let key = |group| Some(hash(&[project, name, b"deduplication", group, id]).into());
        terms.key_in_queue = key(b"");
        terms.key_in_group = key(self.envelope.group.as_bytes());
    }
}

impl Caller<'_> {
    /// Gives a result for each message. Those that were stored are on the disks of a majority.
    pub async fn send(
        &self,
        queue: &Queue,
        prepared: Vec<PreparedMessage>,
    ) -> Result<Vec<Result<Sent, SendProblem>>> {
        self.begin_on(queue, Operation::PostMessages)?;
        check_count("the send", prepared.len(), BATCH_MAX)?;

        // One that no queue would take must not enter the log. Its terms still do, to be refused.
        let mut messages = Vec::with_capacity(prepared.len());
        let mut terms = Vec::with_capacity(prepared.len());
        let mut size_bytes = 0;
        for mut one in prepared {
            if one.terms.size_bytes > MESSAGE_BYTES_MAX {
                one.message = NewMessage::default();
            } else {
                size_bytes += one.terms.size_bytes;
            }
            messages.push(one.message);
            terms.push(one.terms);
        }
        if size_bytes > MESSAGE_BYTES_MAX {
            return Err(Error::Invalid(format!(
                "the messages have {size_bytes} bytes in all, but may have {MESSAGE_BYTES_MAX}"
            )));
        }

        let stored_bytes: usize = messages.iter().map(|message| message.body.len()).sum();
        let mut memory_bytes = stored_bytes;
        if self.node.encryption_is_possible() {
            memory_bytes += encrypted_copy_bytes(&messages);
        }
        self.parsed_memory.set_parsed_bytes(memory_bytes);

        let post = Post {
            messages,
            use_policy: true,
            request_bytes: stored_bytes as u64,
            default_ttl_s: self.limits().default_message_ttl,
            ..Post::default()
        };
        let action = |post| {
            Action::Send(SendMessages {
                post: Some(post),
                terms: terms.clone(),
                deduplication_window_s: DEDUPLICATION_WINDOW_S,
            })
        };
        match unless_refused(self.store(queue, post, None, action).await?, queue)? {
            Outcome::Sent(results) => Ok(results.into_iter().map(sent).collect()),
            other => Err(Error::unexpected(&other)),
        }
    }
}

fn sent(result: SendResult) -> Result<Sent, SendProblem> {
    match result {
        SendResult::Stored { id, posted_ms } => Ok(Sent {
            id,
            uuid: message_uuid(id, posted_ms),
            // A new message's position is its id.
            sequence_number: id.0,
        }),
        SendResult::TooLarge { bytes_max } => Err(SendProblem::TooLarge { bytes_max }),
    }
}
