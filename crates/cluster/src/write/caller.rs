//! A command that waits in the outbox, and who waits for it.

use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{Command, QueueName};
use quorate_state_machine::{Outcome, QueueShape};
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::command::{has_long_reply, works_in_steps};
use crate::error::Unavailable;
use crate::fair::Reservation;

/// What a waiting command costs besides its contents: its request, task and channel.
const COMMAND_OVERHEAD_BYTES: usize = 1024;
/// Touching a record costs the cluster about as much as replicating this many bytes.
const RECORD_WEIGHT: usize = 128;
/// Bodies are read and sent by one node only, so this many of their bytes weigh as much as one that
/// is replicated.
const REPLY_BYTES_PER_WEIGHT: usize = 4;

/// A command that is in no proposal yet.
pub(super) struct Waiting {
    /// Boxed, since the fair queue moves its entries about at every change.
    pub command: Box<Command>,
    /// The memory that it takes.
    pub bytes: usize,
    /// What it costs the cluster, as the bytes of a post that would cost the same.
    pub weight: usize,
    pub caller: Caller,
}

impl Waiting {
    pub fn new(command: Box<Command>, shape: QueueShape, caller: Caller) -> Self {
        let bytes = command.memory_bytes() + COMMAND_OVERHEAD_BYTES;
        let weight = bytes
            + command.estimated_records(shape) * RECORD_WEIGHT
            + command.estimated_reply_bytes(shape) / REPLY_BYTES_PER_WEIGHT;
        Self {
            command,
            bytes,
            weight,
            caller,
        }
    }
}

/// What became of a command.
pub(super) enum Answer {
    /// The reservation counts a long reply until its caller has it.
    Applied(Outcome, Option<Reservation>),
    /// It changed nothing, because its entry had reached the bound on work or its project's reply
    /// budget was spent. It can be sent again.
    Returned(Box<Command>),
    Failed(Unavailable),
}

/// What the outbox remembers of a command until it has been applied.
pub(super) struct Caller {
    /// `None` once it has been answered, and for a command of the outbox's own.
    pub reply: Option<oneshot::Sender<Answer>>,
    pub deadline: Instant,
    /// The queue of a command whose reply can be long.
    pub long_reply_from: Option<QueueName>,
    /// Whether it takes messages that nobody could work on if this caller went away.
    pub messages_are_lost_with_it: bool,
    /// Whether it does overdue work, so that [`Outcome::Unfinished`] is for its caller to hear.
    pub works_in_steps: bool,
}

impl Caller {
    pub fn new(
        command: &Command,
        reply: Option<oneshot::Sender<Answer>>,
        deadline: Instant,
    ) -> Self {
        let long_reply_from = if has_long_reply(command) {
            command.queue.clone()
        } else {
            None
        };
        let holds_messages = matches!(command.action, Some(Action::Claim(_) | Action::Receive(_)));
        Self {
            reply,
            deadline,
            long_reply_from,
            // With an idempotency key, the client can come back for them.
            messages_are_lost_with_it: holds_messages && command.idempotency.is_none(),
            works_in_steps: works_in_steps(command),
        }
    }

    /// Whether the request has been dropped.
    pub fn has_left(&self) -> bool {
        self.reply.as_ref().is_some_and(oneshot::Sender::is_closed)
    }

    /// Gives the answer back if nobody takes it.
    pub fn answer(&mut self, answer: Answer) -> Option<Answer> {
        match self.reply.take() {
            Some(reply) => reply.send(answer).err(),
            None => Some(answer),
        }
    }
}
