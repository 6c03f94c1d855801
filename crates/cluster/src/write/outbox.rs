//! The commands of this node, from their arrival to their outcome.
//!
//! Every command passes through [`Outbox::submit_to`], which alone decides whether it may be
//! proposed: its version must be on, and it must fit in the outbox's memory. It then waits in a
//! fair queue while earlier proposals are in flight, and leaves with others as one. A lone command
//! leaves at once. A proposal is filled by what its commands will cost, not by their size alone.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use futures::Stream;
use parking_lot::Mutex;
use prost::Message;
use quorate_state_machine::proto::{Command, Proposal};
use quorate_state_machine::{Outcome, QueueShape};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};

use super::batcher::{Batcher, InFlight};
use super::caller::{Answer, Caller, Waiting};
use super::command::{giving_back, has_long_reply, project_of, stores_data};
use crate::apply::Proposer;
use crate::error::Unavailable;
use crate::reply_budget::{ReplyBudget, Weigh};

/// For the release of a claim whose client has gone. Failing that, the claim expires.
const RELEASE_TIME_MAX: Duration = Duration::from_secs(10);

pub(crate) struct Outbox {
    /// This node's directory id. With `boot` and a sequence number, it names a proposal for good.
    origin: u64,
    /// Higher at each start of this node than at the one before.
    boot: u64,
    bytes_max: usize,
    pub(super) replies: ReplyBudget,
    version: AtomicU32,
    batcher: Mutex<Batcher>,
}

impl Outbox {
    pub fn new(origin: u64, boot: u64, bytes_max: usize, replies: ReplyBudget) -> Self {
        Self {
            origin,
            boot,
            bytes_max,
            replies,
            version: AtomicU32::new(1),
            batcher: Mutex::default(),
        }
    }

    /// The version of the commands that is on, as far as this node has applied the log.
    pub fn version(&self) -> u32 {
        self.version.load(Relaxed)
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
                let capacity = self.replies.wait_for_capacity(project_of(&command));
                Box::pin(timeout_at(deadline, capacity))
                    .await
                    .map_err(|_| Unavailable::Overloaded)?;
            }

            let (reply, answer) = oneshot::channel();
            let caller = Caller::new(&command, Some(reply), deadline);
            self.admit(Waiting::new(command, shape, caller))?;

            match answer.await.map_err(|_| Unavailable::OutcomeUnknown)? {
                // The caller renders the reply, and so charges it anew, before any other task runs
                // on this thread.
                Answer::Applied(outcome, _reservation) => return Ok(outcome),
                Answer::Returned(returned) if Instant::now() < deadline => command = returned,
                Answer::Returned(_) => return Err(Unavailable::Overloaded),
                Answer::Failed(cause) => return Err(cause),
            }
        }
    }

    /// Gives up on the commands whose deadline has passed.
    pub fn expire(&self, now: Instant) {
        self.batcher.lock().expire(now);
    }

    /// The proposals to send to a leader: first those in flight, then new ones. Ends the stream
    /// before it.
    pub(super) fn open_stream(self: &Arc<Self>) -> impl Stream<Item = Bytes> + Send + 'static {
        let outbox = self.clone();
        let stream_number = self.close_stream();
        let mut next_to_send = 0;
        let mut hold_timer = Box::pin(tokio::time::sleep(Duration::ZERO));

        futures::stream::poll_fn(move |context| {
            let mut batcher = outbox.batcher.lock();
            if batcher.stream_number != stream_number {
                return Poll::Ready(None);
            }

            if let Some(hold) = batcher.hold {
                hold_timer.as_mut().reset(hold.until);
                if hold_timer.as_mut().poll(context).is_ready() {
                    batcher.hold = None;
                }
            }

            while next_to_send >= batcher.next_sequence
                && let Some(taken) = batcher.take_next()
            {
                outbox.make_proposal(&mut batcher, taken);
            }
            if let Some((&sequence, proposal)) = batcher.in_flight.range(next_to_send..).next() {
                next_to_send = sequence + 1;
                return Poll::Ready(Some(proposal.encoded.clone()));
            }

            next_to_send = batcher.next_sequence;
            batcher.stream_waker = Some(context.waker().clone());
            batcher.wake_stream_if_ready();
            Poll::Pending
        })
    }

    /// Ends the current stream, and gives the number of the next. Commands wait until that opens.
    pub(super) fn close_stream(&self) -> u64 {
        self.batcher.lock().close_stream()
    }

    /// As the outbox fills, the busy flows' posts are refused first, and the quiet flows' claims
    /// and deletes last.
    fn admit(&self, waiting: Waiting) -> Result<(), Unavailable> {
        let mut batcher = self.batcher.lock();
        let flow_bytes = batcher.waiting.bytes_in_flow_of(&waiting.command);
        let flow_is_busy = flow_bytes > self.bytes_max / 64;
        let sixteenths = match (stores_data(&waiting.command), flow_is_busy) {
            (true, true) => 12,
            (true, false) => 14,
            (false, true) => 15,
            (false, false) => 16,
        };

        let pending_bytes = batcher.pending_bytes();
        if pending_bytes > 0 && pending_bytes + waiting.bytes > self.bytes_max / 16 * sixteenths {
            return Err(Unavailable::Overloaded);
        }
        batcher.push(waiting);
        Ok(())
    }

    /// Makes a proposal of those commands whose callers are still there, and can afford a reply.
    fn make_proposal(&self, batcher: &mut Batcher, taken: Vec<Waiting>) {
        let mut commands = Vec::with_capacity(taken.len());
        let mut callers = Vec::with_capacity(taken.len());
        let mut bytes = 0;
        let mut weight = 0;
        for mut waiting in taken {
            if let Some(queue) = &waiting.caller.long_reply_from
                && self.replies.is_spent_for(&queue.project)
            {
                waiting.caller.answer(Answer::Returned(waiting.command));
            } else if !waiting.caller.has_left() {
                bytes += waiting.bytes;
                weight += waiting.weight;
                commands.push(*waiting.command);
                callers.push(waiting.caller);
            }
        }
        if commands.is_empty() {
            return;
        }

        let sequence = batcher.next_sequence;
        batcher.next_sequence += 1;
        let finished_below = batcher.in_flight.keys().next().copied().unwrap_or(sequence);
        let proposal = Proposal {
            origin: self.origin,
            boot: self.boot,
            sequence,
            finished_below,
            commands,
        };

        let in_flight = InFlight {
            encoded: proposal.encode_to_vec().into(),
            bytes,
            weight,
            made_at: Instant::now(),
            callers,
        };
        batcher.in_flight.insert(sequence, in_flight);
    }

    /// Answers a caller. If nobody takes the answer, the outbox tidies up in the caller's place.
    fn deliver(&self, mut caller: Caller, answer: Answer) {
        let is_own = caller.reply.is_none();
        match caller.answer(answer) {
            Some(Answer::Applied(outcome, _)) if caller.messages_are_lost_with_it => {
                if let Some(command) = giving_back(caller.long_reply_from, &outcome) {
                    self.push_own(Box::new(command));
                }
            }
            Some(Answer::Returned(command)) if is_own && Instant::now() < caller.deadline => {
                self.push_own(command);
            }
            _ => {}
        }
    }

    /// Queues a command for which no request waits.
    fn push_own(&self, command: Box<Command>) {
        let caller = Caller::new(&command, None, Instant::now() + RELEASE_TIME_MAX);
        self.batcher
            .lock()
            .push(Waiting::new(command, QueueShape::default(), caller));
    }
}

impl Proposer for Outbox {
    fn is_origin_of(&self, proposal: &Proposal) -> bool {
        proposal.origin == self.origin && proposal.boot == self.boot
    }

    /// Answers the proposal's callers. Without outcomes they are dropped, which they hear as
    /// `OutcomeUnknown`.
    fn complete(&self, sequence: u64, outcomes: Option<Vec<Outcome>>) {
        let Some(proposal) = self.batcher.lock().complete(sequence) else {
            return;
        };

        let mut commands = None;
        let results = proposal
            .callers
            .into_iter()
            .zip(outcomes.unwrap_or_default());
        for (index, (caller, outcome)) in results.enumerate() {
            let answer = if outcome == Outcome::Unfinished && !caller.works_in_steps {
                // Rare, so the commands are not kept beside their encoding.
                let commands = commands.get_or_insert_with(|| decode_commands(&proposal.encoded));
                let Some(command) = commands.get_mut(index) else {
                    continue;
                };
                Answer::Returned(Box::new(std::mem::take(command)))
            } else {
                let queue = caller.long_reply_from.as_ref();
                let reservation =
                    queue.map(|queue| self.replies.reserve(&queue.project, reply_bytes(&outcome)));
                Answer::Applied(outcome, reservation)
            };
            self.deliver(caller, answer);
        }
    }

    fn set_version(&self, version: u32) {
        self.version.store(version, Relaxed);
    }
}

fn reply_bytes(outcome: &Outcome) -> usize {
    match outcome {
        Outcome::Claimed(claim) => claim.weight(),
        Outcome::Popped(messages) => messages.weight(),
        Outcome::Received { deliveries, .. } => deliveries.weight(),
        Outcome::Metadata(metadata) => metadata.weight(),
        // Each id becomes a path.
        Outcome::Posted(ids) => ids.len() * 64,
        _ => 0,
    }
}

fn decode_commands(encoded: &Bytes) -> Vec<Command> {
    Proposal::decode(encoded.clone())
        .expect("this node encoded it")
        .commands
}
