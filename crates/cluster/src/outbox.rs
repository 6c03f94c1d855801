//! The commands of this node, from their arrival to their outcome.
//!
//! Commands wait here while earlier proposals are in flight, and then leave as one. A lone command leaves
//! at once. A proposal is kept until it is applied, and is sent again on each new link
//! to a leader; the state machine ignores the repeats.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::task::{Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use futures::Stream;
use parking_lot::Mutex;
use prost::Message;
use quorate_state_machine::Outcome;
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{Command, Proposal, QueueName, Release};
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::{ReplyBudget, Unavailable};

/// A proposal takes no more commands once it has this many bytes or commands.
const PROPOSAL_BYTES: usize = 512 << 10;
const PROPOSAL_COMMANDS: usize = 512;
/// With more in flight, only a full proposal leaves. Fewer and larger entries cost less per command.
const PARTIAL_PROPOSALS_IN_FLIGHT: usize = 1;
const PROPOSALS_IN_FLIGHT_MAX: usize = 8;
const HOLD_COMMANDS_MIN: usize = 4;
const HOLD_TIME: Range<Duration> = Duration::from_millis(1)..Duration::from_millis(5);
const ABANDONED_PROPOSALS_MAX: usize = 32;
/// What a waiting command costs besides its encoding: its request, task and channel.
const COMMAND_OVERHEAD_BYTES: usize = 1024;
/// For the release of a claim whose client has gone. Failing that, the claim expires.
const RELEASE_TIME_MAX: Duration = Duration::from_secs(10);

type Answer = Result<Outcome, Unavailable>;

struct Caller {
    /// `None` once it has been answered, and for a command of the outbox's own.
    reply: Option<oneshot::Sender<Answer>>,
    deadline: Instant,
    /// The queue of a claim that nobody could use if this caller went away.
    claims_from: Option<QueueName>,
}

impl Caller {
    /// Gives the answer back if nobody takes it.
    fn answer(&mut self, answer: Answer) -> Option<Answer> {
        match self.reply.take() {
            Some(reply) => reply.send(answer).err(),
            None => Some(answer),
        }
    }
}

struct Waiting {
    command: Command,
    bytes: usize,
    caller: Caller,
}

struct InFlight {
    encoded: Bytes,
    bytes: usize,
    sealed_at: Instant,
    /// One for each command.
    callers: Vec<Caller>,
}

#[derive(Default)]
struct State {
    waiting: VecDeque<Waiting>,
    waiting_bytes: usize,
    in_flight: BTreeMap<u64, InFlight>,
    /// The callers of proposals that were given up, but may yet be applied and leave claims to release.
    abandoned: BTreeMap<u64, Vec<Caller>>,
    /// Until when the next proposal is held back, unless this many commands are waiting before then.
    hold: Option<(Instant, usize)>,
    next_sequence: u64,
    /// Counts links. Only the newest may take proposals.
    link: u64,
    link_waker: Option<Waker>,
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
        Self { origin, boot, bytes_max, replies, version: AtomicU32::new(1), state: Mutex::default() }
    }

    /// The version of the commands that is on, as far as this node has applied the log.
    pub fn version(&self) -> u32 {
        self.version.load(Relaxed)
    }

    pub fn set_version(&self, version: u32) {
        self.version.store(version, Relaxed);
    }

    /// [`expire`](Self::expire) enforces the deadline, since it alone knows whether the command has left.
    pub async fn submit(&self, command: Command, deadline: Instant) -> Answer {
        let bytes = command.encoded_len() + COMMAND_OVERHEAD_BYTES;
        let (reply, answer) = oneshot::channel();
        {
            let mut state = self.state.lock();
            let pending_bytes = state.waiting_bytes + state.in_flight.values().map(|sent| sent.bytes).sum::<usize>();
            // Posts get three quarters, so that workers can still drain an overloaded node.
            let bytes_max = if crate::node::stores_data(&command) { self.bytes_max / 4 * 3 } else { self.bytes_max };
            if pending_bytes > 0 && pending_bytes + bytes > bytes_max {
                return Err(Unavailable::Overloaded);
            }
            state.push(command, bytes, Some(reply), deadline);
        }
        answer.await.unwrap_or(Err(Unavailable::OutcomeUnknown))
    }

    pub fn is_origin_of(&self, proposal: &Proposal) -> bool {
        (proposal.origin, proposal.boot) == (self.origin, self.boot)
    }

    /// Answers a proposal's callers. `None` means that it was applied before, which is news only
    /// if that happened within a snapshot.
    pub fn complete(&self, sequence: u64, outcomes: Option<Vec<Outcome>>) {
        let mut state = self.state.lock();
        let callers = state
            .in_flight
            .remove(&sequence)
            .inspect(|proposal| state.hold_after(proposal))
            .map(|proposal| proposal.callers);
        let Some(callers) = callers.or_else(|| state.abandoned.remove(&sequence)) else { return };
        state.wake_link_if_ready();
        drop(state);
        for (mut caller, outcome) in callers.into_iter().zip(outcomes.unwrap_or_default()) {
            if let (Some(Ok(Outcome::Claimed(Some(claim)))), queue @ Some(_)) =
                (caller.answer(Ok(outcome)), caller.claims_from)
            {
                let action =
                    Some(Action::Release(Release { claim: Some(claim.id), undelivered: true, ..Release::default() }));
                let release = Command { queue, action, ..Command::default() };
                self.state.lock().push(release, COMMAND_OVERHEAD_BYTES, None, Instant::now() + RELEASE_TIME_MAX);
            }
        }
    }

    /// Gives up on the commands whose deadline has passed.
    pub fn expire(&self, now: Instant) {
        let mut state = self.state.lock();
        for mut waiting in std::mem::take(&mut state.waiting) {
            if waiting.caller.deadline > now {
                state.waiting.push_back(waiting);
            } else {
                state.waiting_bytes -= waiting.bytes;
                waiting.caller.answer(Err(Unavailable::NoLeader));
            }
        }
        let State { in_flight, abandoned, .. } = &mut *state;
        let is_given_up = |_: &u64, proposal: &mut InFlight| {
            for caller in proposal.callers.iter_mut().filter(|caller| caller.deadline <= now) {
                caller.answer(Err(Unavailable::OutcomeUnknown));
            }
            proposal.callers.iter().all(|caller| caller.deadline <= now)
        };
        abandoned
            .extend(in_flight.extract_if(.., is_given_up).map(|(sequence, proposal)| (sequence, proposal.callers)));
        while abandoned.len() > ABANDONED_PROPOSALS_MAX {
            abandoned.pop_first();
        }
        state.wake_link_if_ready();
    }

    /// Ends the current link. Commands wait until the next.
    pub fn unlink(&self) -> u64 {
        let mut state = self.state.lock();
        state.link += 1;
        if let Some(waker) = state.link_waker.take() {
            waker.wake();
        }
        state.link
    }

    /// The proposals to send to a leader: first those in flight, then new ones.
    pub fn link(self: &Arc<Self>) -> impl Stream<Item = Bytes> + Send + 'static {
        let (outbox, link, mut next_to_send) = (self.clone(), self.unlink(), 0);
        let mut hold_timer = Box::pin(tokio::time::sleep(Duration::ZERO));
        futures::stream::poll_fn(move |context| {
            let mut state = outbox.state.lock();
            if state.link != link {
                return Poll::Ready(None);
            }
            if let Some((until, _)) = state.hold {
                hold_timer.as_mut().reset(until);
                state.hold.take_if(|_| hold_timer.as_mut().poll(context).is_ready());
            }
            while next_to_send >= state.next_sequence && state.is_ready() {
                outbox.seal(&mut state);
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

    fn seal(&self, state: &mut State) {
        state.hold = None;
        let (mut commands, mut callers, mut bytes) = (Vec::new(), Vec::new(), 0);
        while bytes < PROPOSAL_BYTES
            && commands.len() < PROPOSAL_COMMANDS
            && let Some(mut waiting) = state.waiting.pop_front()
        {
            state.waiting_bytes -= waiting.bytes;
            if self.replies.is_spent() && matches!(waiting.command.action, Some(Action::Claim(_) | Action::Pop(_))) {
                waiting.caller.answer(Err(Unavailable::Overloaded));
            } else if !waiting.caller.reply.as_ref().is_some_and(oneshot::Sender::is_closed) {
                bytes += waiting.bytes;
                commands.push(waiting.command);
                callers.push(waiting.caller);
            }
        }
        if commands.is_empty() {
            return;
        }
        let sequence = state.next_sequence;
        state.next_sequence += 1;
        let finished_below = state.in_flight.keys().next().copied().unwrap_or(sequence);
        let proposal = Proposal { origin: self.origin, boot: self.boot, sequence, finished_below, commands };
        state.in_flight.insert(
            sequence,
            InFlight { encoded: proposal.encode_to_vec().into(), bytes, sealed_at: Instant::now(), callers },
        );
    }
}

impl State {
    fn push(&mut self, command: Command, bytes: usize, reply: Option<oneshot::Sender<Answer>>, deadline: Instant) {
        // With an idempotency key, the client can come back for the claim.
        let is_lost_with_caller = matches!(command.action, Some(Action::Claim(_))) && command.idempotency.is_none();
        let claims_from = if is_lost_with_caller { command.queue.clone() } else { None };
        self.waiting_bytes += bytes;
        self.waiting.push_back(Waiting { command, bytes, caller: Caller { reply, deadline, claims_from } });
        self.wake_link_if_ready();
    }

    /// The clients of a large proposal are likely to be back at once. On a node so busy that a proposal takes
    /// milliseconds, sending the next without them would halve the batches and double the work.
    fn hold_after(&mut self, proposal: &InFlight) {
        let took = proposal.sealed_at.elapsed();
        if proposal.callers.len() >= HOLD_COMMANDS_MIN && took >= HOLD_TIME.start {
            self.hold =
                Some((Instant::now() + took.min(HOLD_TIME.end), self.waiting.len() + proposal.callers.len() * 3 / 4));
            // It has to set its timer.
            self.link_waker.take().inspect(Waker::wake_by_ref);
        }
    }

    fn is_ready(&self) -> bool {
        let is_full = self.waiting_bytes >= PROPOSAL_BYTES || self.waiting.len() >= PROPOSAL_COMMANDS;
        let room = if is_full { PROPOSALS_IN_FLIGHT_MAX } else { PARTIAL_PROPOSALS_IN_FLIGHT };
        let is_held = !is_full && self.hold.is_some_and(|(_, enough)| self.waiting.len() < enough);
        !self.waiting.is_empty() && !is_held && self.in_flight.len() < room
    }

    fn wake_link_if_ready(&mut self) {
        if self.is_ready()
            && let Some(waker) = self.link_waker.take()
        {
            waker.wake();
        }
    }
}
