//! The commands of this node, from their arrival to their outcome.
//!
//! Every command passes through [`Outbox::submit_to`], which alone decides whether it may be
//! proposed: its version must be on, and there must be room for it. It then waits in a fair
//! [`queue`] while earlier proposals are in flight, and leaves with others as one. A lone command
//! leaves at once. A proposal is filled by what its commands will cost, not by their size alone.
//!
//! A proposal is kept until it is applied, and is sent again on each new link to a leader; the
//! state machine ignores the repeats.

mod queue;
mod state;
#[cfg(test)]
mod tests;
mod window;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use futures::Stream;
use parking_lot::Mutex;
use prost::Message;
use queue::Waiting;
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{ClaimId, Command, Proposal, QueueName, Release};
use quorate_state_machine::{Outcome, QueueShape};
use state::{InFlight, State};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};

use crate::{ReplyBudget, Reservation, Unavailable, Weigh};

/// What a waiting command costs besides its contents: its request, task and channel.
const COMMAND_OVERHEAD_BYTES: usize = 1024;
/// Touching a record costs the cluster about as much as replicating this many bytes.
const RECORD_WEIGHT: usize = 128;
/// Bodies are read and sent by one node only, so this many of their bytes weigh as much as one that
/// is replicated.
const REPLY_BYTES_PER_WEIGHT: usize = 4;
/// The ids of a post with more messages than this make a long reply.
const SHORT_POST_MESSAGES_MAX: usize = 256;
/// For the release of a claim whose client has gone. Failing that, the claim expires.
const RELEASE_TIME_MAX: Duration = Duration::from_secs(10);

enum Answer {
    /// The reservation counts a long reply until its caller has it.
    Applied(Outcome, Option<Reservation>),
    /// It changed nothing, for want of room in its entry or for its reply. It can be sent again.
    Returned(Box<Command>),
    Failed(Unavailable),
}

struct Caller {
    /// `None` once it has been answered, and for a command of the outbox's own.
    reply: Option<oneshot::Sender<Answer>>,
    deadline: Instant,
    /// The queue of a command whose reply can be long.
    long_reply_from: Option<QueueName>,
    /// Whether it is a claim that nobody could use if this caller went away.
    claim_is_lost_with_it: bool,
    /// Whether it does overdue work, so that [`Outcome::Unfinished`] is for its caller to hear.
    works_in_steps: bool,
}

impl Caller {
    fn new(command: &Command, reply: Option<oneshot::Sender<Answer>>, deadline: Instant) -> Self {
        Self {
            reply,
            deadline,
            long_reply_from: if has_long_reply(command) {
                command.queue.clone()
            } else {
                None
            },
            // With an idempotency key, the client can come back for the claim.
            claim_is_lost_with_it: matches!(command.action, Some(Action::Claim(_)))
                && command.idempotency.is_none(),
            works_in_steps: works_in_steps(command),
        }
    }

    /// Gives the answer back if nobody takes it.
    fn answer(&mut self, answer: Answer) -> Option<Answer> {
        match self.reply.take() {
            Some(reply) => reply.send(answer).err(),
            None => Some(answer),
        }
    }
}

/// Whether a command is there to make the state larger, as opposed to working off what is there.
pub(crate) fn stores_data(command: &Command) -> bool {
    matches!(
        command.action,
        Some(Action::Post(_) | Action::Subscribe(_) | Action::Notify(_))
    )
}

/// Whether a command can give [`Outcome::Unfinished`] to its caller.
pub(crate) fn works_in_steps(command: &Command) -> bool {
    use Action::{Claim, Pop, Redrive, Settle, Sweep};
    matches!(
        command.action,
        Some(Claim(_) | Pop(_) | Redrive(_) | Settle(_) | Sweep(_))
    )
}

fn has_long_reply(command: &Command) -> bool {
    match &command.action {
        Some(Action::Claim(_) | Action::Pop(_) | Action::PatchMetadata(_)) => true,
        Some(Action::Post(post)) => post.messages.len() > SHORT_POST_MESSAGES_MAX,
        _ => false,
    }
}

fn project_of(command: &Command) -> &str {
    command.queue.as_ref().map_or("", |queue| &queue.project)
}

fn reply_bytes(outcome: &Outcome) -> usize {
    match outcome {
        Outcome::Claimed(claim) => claim.weight(),
        Outcome::Popped(messages) => messages.weight(),
        Outcome::Metadata(metadata) => metadata.weight(),
        // Each id becomes a path.
        Outcome::Posted(ids) => ids.len() * 64,
        _ => 0,
    }
}

impl Waiting {
    fn new(command: Box<Command>, shape: QueueShape, caller: Caller) -> Self {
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

pub(crate) struct Outbox {
    origin: u64,
    boot: u64,
    bytes_max: usize,
    replies: ReplyBudget,
    version: AtomicU32,
    state: Mutex<State>,
}

impl Outbox {
    pub fn new(origin: u64, boot: u64, bytes_max: usize, replies: ReplyBudget) -> Self {
        Self {
            origin,
            boot,
            bytes_max,
            replies,
            version: AtomicU32::new(1),
            state: Mutex::default(),
        }
    }

    /// The version of the commands that is on, as far as this node has applied the log.
    pub fn version(&self) -> u32 {
        self.version.load(Relaxed)
    }

    pub fn set_version(&self, version: u32) {
        self.version.store(version, Relaxed);
    }

    /// [`submit_to`](Self::submit_to), for a command whose cost depends on no queue.
    pub async fn submit(
        &self,
        command: Command,
        deadline: Instant,
    ) -> Result<Outcome, Unavailable> {
        self.submit_to(QueueShape::default(), Box::new(command), deadline)
            .await
    }

    /// Proposes a command on a queue of this shape, and gives its outcome once it has been applied.
    ///
    /// [`expire`](Self::expire) enforces the deadline, since it alone knows whether the command has
    /// left.
    pub async fn submit_to(
        &self,
        shape: QueueShape,
        mut command: Box<Command>,
        deadline: Instant,
    ) -> Result<Outcome, Unavailable> {
        let version = command.version_needed();
        if version > self.version() {
            return Err(Unavailable::NeedsUpgrade {
                version,
                nodes: Vec::new(),
            });
        }
        loop {
            if has_long_reply(&command) && self.replies.is_spent_for(project_of(&command)) {
                let room = timeout_at(deadline, self.replies.room_for(project_of(&command)));
                Box::pin(room).await.map_err(|_| Unavailable::Overloaded)?;
            }

            let (reply, answer) = oneshot::channel();
            let caller = Caller::new(&command, Some(reply), deadline);
            self.admit(Waiting::new(command, shape, caller))?;

            match answer
                .await
                .unwrap_or(Answer::Failed(Unavailable::OutcomeUnknown))
            {
                // The caller renders the reply, and so charges it anew, before any other task runs
                // on this thread.
                Answer::Applied(outcome, _reservation) => return Ok(outcome),
                Answer::Returned(returned) if Instant::now() < deadline => command = returned,
                Answer::Returned(_) => return Err(Unavailable::Overloaded),
                Answer::Failed(cause) => return Err(cause),
            }
        }
    }

    /// As room runs out, the busy lanes' posts are refused first, and the quiet lanes' claims and
    /// deletes last.
    fn admit(&self, waiting: Waiting) -> Result<(), Unavailable> {
        let mut state = self.state.lock();
        let lane_is_busy = state.waiting.bytes_in_lane_of(&waiting.command) > self.bytes_max / 64;
        let sixteenths = match (stores_data(&waiting.command), lane_is_busy) {
            (true, true) => 12,
            (true, false) => 14,
            (false, true) => 15,
            (false, false) => 16,
        };
        let pending_bytes = state.pending_bytes();
        if pending_bytes > 0 && pending_bytes + waiting.bytes > self.bytes_max / 16 * sixteenths {
            return Err(Unavailable::Overloaded);
        }
        state.push(waiting);
        Ok(())
    }

    pub fn is_origin_of(&self, proposal: &Proposal) -> bool {
        (proposal.origin, proposal.boot) == (self.origin, self.boot)
    }

    /// Answers a proposal's callers. `None` means that it was applied before, which is news only
    /// if that happened within a snapshot.
    pub fn complete(&self, sequence: u64, outcomes: Option<Vec<Outcome>>) {
        let Some(InFlight {
            encoded, callers, ..
        }) = self.state.lock().complete(sequence)
        else {
            return;
        };
        let mut commands = None;
        for (index, (mut caller, outcome)) in callers
            .into_iter()
            .zip(outcomes.unwrap_or_default())
            .enumerate()
        {
            let answer = if outcome == Outcome::Unfinished && !caller.works_in_steps {
                // Rare, so the commands are not kept beside their encoding.
                let commands = commands.get_or_insert_with(|| decode_commands(&encoded));
                let Some(command) = commands.get_mut(index) else {
                    continue;
                };
                Answer::Returned(Box::new(std::mem::take(command)))
            } else {
                let reserve =
                    |queue: &QueueName| self.replies.reserve(&queue.project, reply_bytes(&outcome));
                let reservation = caller.long_reply_from.as_ref().map(reserve);
                Answer::Applied(outcome, reservation)
            };

            let is_own = caller.reply.is_none();
            match caller.answer(answer) {
                Some(Answer::Applied(Outcome::Claimed(Some(claim)), _))
                    if caller.claim_is_lost_with_it =>
                {
                    self.push_own(Box::new(release_undelivered(
                        caller.long_reply_from,
                        claim.id,
                    )));
                }
                Some(Answer::Returned(command)) if is_own && Instant::now() < caller.deadline => {
                    self.push_own(command)
                }
                _ => {}
            }
        }
    }

    fn push_own(&self, command: Box<Command>) {
        let caller = Caller::new(&command, None, Instant::now() + RELEASE_TIME_MAX);
        self.state
            .lock()
            .push(Waiting::new(command, QueueShape::default(), caller));
    }

    /// Gives up on the commands whose deadline has passed.
    pub fn expire(&self, now: Instant) {
        self.state.lock().expire(now);
    }

    /// Ends the current link. Commands wait until the next.
    pub fn unlink(&self) -> u64 {
        self.state.lock().unlink()
    }

    /// The proposals to send to a leader: first those in flight, then new ones.
    pub fn link(self: &Arc<Self>) -> impl Stream<Item = Bytes> + Send + 'static {
        let outbox = self.clone();
        let link = self.unlink();
        let mut next_to_send = 0;
        let mut hold_timer = Box::pin(tokio::time::sleep(Duration::ZERO));
        futures::stream::poll_fn(move |context| {
            let mut state = outbox.state.lock();
            if state.link != link {
                return Poll::Ready(None);
            }
            if let Some((until, _)) = state.hold {
                hold_timer.as_mut().reset(until);
                state
                    .hold
                    .take_if(|_| hold_timer.as_mut().poll(context).is_ready());
            }

            while next_to_send >= state.next_sequence
                && let Some(taken) = state.take_next()
            {
                outbox.seal(&mut state, taken);
            }
            if let Some((&sequence, proposal)) = state.in_flight.range(next_to_send..).next() {
                next_to_send = sequence + 1;
                return Poll::Ready(Some(proposal.encoded.clone()));
            }

            next_to_send = state.next_sequence;
            state.link_waker = Some(context.waker().clone());
            state.wake_link_if_ready();
            Poll::Pending
        })
    }

    /// Makes a proposal of those commands whose callers are still there, and have room for a reply.
    fn seal(&self, state: &mut State, taken: Vec<Waiting>) {
        let mut commands = Vec::with_capacity(taken.len());
        let mut callers = Vec::with_capacity(taken.len());
        let mut bytes = 0;
        let mut weight = 0;
        for mut waiting in taken {
            let lacks_room = |queue: &QueueName| self.replies.is_spent_for(&queue.project);
            if waiting
                .caller
                .long_reply_from
                .as_ref()
                .is_some_and(lacks_room)
            {
                waiting.caller.answer(Answer::Returned(waiting.command));
            } else if !waiting
                .caller
                .reply
                .as_ref()
                .is_some_and(oneshot::Sender::is_closed)
            {
                bytes += waiting.bytes;
                weight += waiting.weight;
                commands.push(*waiting.command);
                callers.push(waiting.caller);
            }
        }
        if commands.is_empty() {
            return;
        }

        let sequence = state.next_sequence;
        state.next_sequence += 1;
        let finished_below = state.in_flight.keys().next().copied().unwrap_or(sequence);
        let proposal = Proposal {
            origin: self.origin,
            boot: self.boot,
            sequence,
            finished_below,
            commands,
        };
        let encoded = proposal.encode_to_vec().into();
        state.in_flight.insert(
            sequence,
            InFlight {
                encoded,
                bytes,
                weight,
                sealed_at: Instant::now(),
                callers,
            },
        );
    }
}

fn decode_commands(encoded: &Bytes) -> Vec<Command> {
    Proposal::decode(encoded.clone())
        .expect("this node encoded it")
        .commands
}

fn release_undelivered(queue: Option<QueueName>, claim: ClaimId) -> Command {
    let release = Release {
        claim: Some(claim),
        undelivered: true,
        ..Release::default()
    };
    Command {
        queue,
        action: Some(Action::Release(release)),
        ..Command::default()
    }
}
