//! Posting messages.

use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::new_message::Due;
use quorate_state_machine::proto::{Idempotency, NewMessage, Post};
use quorate_state_machine::{ClientId, MessageId, Outcome, Refusal};

use super::encryption::encrypted_copy_bytes;
use super::new_messages::MessageRules;
use crate::admission::UNCOUNTED_BYTES;
use crate::caller::{Caller, unless_refused};
use crate::error::{Error, Result, in_range};
use crate::idempotency::KeyedPost;
use crate::names::Queue;
use crate::operation::Operation;

pub struct PostRequest {
    /// Each body is one JSON value, in plain text. That is not checked again here, since it would
    /// take a second pass over every byte, and replies hold a body as it is. Groups and attributes
    /// come from [`MessageRules::attach`].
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

impl Caller<'_> {
    /// Stores all of the messages or none. They are on the disks of a majority on return.
    pub async fn post(&self, queue: &Queue, mut request: PostRequest) -> Result<Vec<MessageId>> {
        self.begin_on(queue, Operation::PostMessages)?;
        check(&request, &self.message_rules())?;
        self.correct_schedules(&mut request.messages);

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
        let outcome = self.store(queue, post, idempotency, Action::Post).await?;
        match unless_refused(outcome, queue)? {
            Outcome::Posted(ids) => Ok(ids),
            other => Err(Error::unexpected(&other)),
        }
    }

    /// Keeps a message from being early where the log's time has been left ahead of the clocks.
    fn correct_schedules(&self, messages: &mut [NewMessage]) {
        let mut lead_ms = None;
        for message in messages {
            if let Some(Due::DeliverAtMs(unix_ms)) = &mut message.due {
                *unix_ms += *lead_ms.get_or_insert_with(|| self.node.log_time_lead_ms());
            }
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

    /// Runs the command that `action` makes of the post, encrypted if the queue asks for that.
    pub(super) async fn store(
        &self,
        queue: &Queue,
        mut post: Post,
        idempotency: Option<Idempotency>,
        action: impl Fn(Post) -> Action,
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

        let outcome = node.execute(queue.0.clone(), action(post)).await?;
        match plain_copy {
            // Encryption was turned on while this post was under way.
            Some(post) if outcome == Refusal::MustEncrypt.into() => {
                let post = self.encrypt(post).await?;
                Ok(node.execute(queue.0.clone(), action(post)).await?)
            }
            _ => Ok(outcome),
        }
    }
}

fn check(request: &PostRequest, rules: &MessageRules) -> Result<()> {
    let limits = &rules.limits;
    if request.messages.is_empty() {
        return Err(Error::Invalid("the post has no messages".into()));
    }
    let bytes = u32::try_from(request.request_bytes).unwrap_or(u32::MAX);
    in_range("the post's size in bytes", bytes, 0..=limits.max_post_bytes)?;

    for (index, message) in request.messages.iter().enumerate() {
        rules.check(format_args!("messages[{index}]"), message)?;
    }
    Ok(())
}
