//! Posting messages.

use std::fmt::Display;

use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{Idempotency, NewMessage, Post};
use quorate_state_machine::{ClientId, MessageId, Outcome, Refusal};

use super::encryption::encrypted_copy_bytes;
use crate::admission::UNCOUNTED_BYTES;
use crate::caller::{Caller, unless_refused};
use crate::error::{Error, Result, in_range};
use crate::idempotency::{self, KeyedPost};
use crate::names::Queue;
use crate::operation::Operation;
use crate::settings::Limits;

pub struct PostRequest {
    /// Each body is one JSON value, in plain text. That is not checked again here, since it would
    /// take a second pass over every byte, and replies hold a body as it is. A message's `group` is
    /// 0, or comes from [`group_id`].
    pub messages: Vec<NewMessage>,
    /// Listings can hide a client's own messages from it.
    pub client: Option<ClientId>,
    /// Whether a missing queue is created, or the post refused.
    pub create_queue: bool,
    /// Whether the queue's own default ttl, default delay and size limit apply.
    pub use_policy: bool,
    pub idempotency: Option<KeyedPost>,
    /// The size of the request's body, which is what the size limits judge.
    pub request_bytes: usize,
    /// The size of the bodies that are copies, and not slices of the request's buffer.
    pub copied_bytes: usize,
    /// About how long the reply will be.
    pub reply_bytes: usize,
}

/// What a message stores of its group: a hash. Two groups that shared one would wait for each
/// other, and no more. `what` names the argument in the error.
pub fn group_id(what: impl Display, name: &str, limits: &Limits) -> Result<u64> {
    let length = name.chars().count();
    let length_max = limits.max_group_length as usize;
    if !(1..=length_max).contains(&length) {
        return Err(Error::Invalid(format!(
            "{what} has {length} characters, but may have 1 to {length_max}"
        )));
    }

    let [hash, _] = idempotency::hash(&[name.as_bytes()]);
    // 0 is no group.
    Ok(hash.max(1))
}

impl Caller<'_> {
    /// Stores all of the messages or none. They are on the disks of a majority on return.
    pub async fn post(&self, queue: &Queue, request: PostRequest) -> Result<Vec<MessageId>> {
        self.begin_on(queue, Operation::PostMessages)?;
        check(&request, self.limits())?;

        self.parsed_memory
            .set_parsed_bytes(self.memory_needed(&request));
        if request.reply_bytes > UNCOUNTED_BYTES {
            self.wait_for_reply_budget().await?;
        }

        let (client_high, client_low) = request.client.map(|id| id.halves()).unwrap_or_default();
        let post = Post {
            messages: request.messages,
            client_high,
            client_low,
            create_queue: request.create_queue,
            use_policy: request.use_policy,
            request_bytes: request.request_bytes as u64,
            default_ttl_s: self.limits().default_message_ttl,
        };
        let idempotency = request.idempotency.map(|keyed| keyed.0);
        let outcome = self.store(queue, post, idempotency).await?;
        match unless_refused(outcome, queue)? {
            Outcome::Posted(ids) => Ok(ids),
            other => Err(Error::unexpected(&other)),
        }
    }

    /// What the post holds beside the request's own buffer, until it is answered.
    fn memory_needed(&self, request: &PostRequest) -> usize {
        let record_bytes = size_of_val(request.messages.as_slice());
        let mut bytes = record_bytes + request.copied_bytes + request.reply_bytes;
        if self.node.encryption_is_possible() {
            bytes += encrypted_copy_bytes(&request.messages);
        }
        bytes
    }

    async fn store(
        &self,
        queue: &Queue,
        mut post: Post,
        idempotency: Option<Idempotency>,
    ) -> Result<Outcome> {
        let node = self.node.once(idempotency);

        // Plain text must not enter the log even to be refused. So where encryption is in play,
        // the queue is asked first.
        let mut plain_copy = None;
        if node.encryption_is_possible() {
            let name = queue.0.clone();
            if self.node.read(move |view| view.encrypts(&name)).await? {
                post = self.encrypt(post).await?;
            } else {
                plain_copy = Some(post.clone());
            }
        }

        let outcome = node.execute(queue.0.clone(), Action::Post(post)).await?;
        match plain_copy {
            // Encryption was turned on while this post was under way.
            Some(post) if outcome == Refusal::MustEncrypt.into() => {
                let post = self.encrypt(post).await?;
                Ok(node.execute(queue.0.clone(), Action::Post(post)).await?)
            }
            _ => Ok(outcome),
        }
    }
}

fn check(request: &PostRequest, limits: &Limits) -> Result<()> {
    if request.messages.is_empty() {
        return Err(Error::Invalid("the post has no messages".into()));
    }
    let bytes = u32::try_from(request.request_bytes).unwrap_or(u32::MAX);
    in_range("the post's size in bytes", bytes, 0..=limits.max_post_bytes)?;

    for (index, message) in request.messages.iter().enumerate() {
        if let Some(ttl_s) = message.ttl_s {
            in_range(
                format_args!("messages[{index}].ttl"),
                ttl_s,
                limits.message_ttl(),
            )?;
        }
        if let Some(delay_s) = message.delay_s {
            in_range(
                format_args!("messages[{index}].delay"),
                delay_s,
                limits.message_delay(),
            )?;
        }
    }
    Ok(())
}
