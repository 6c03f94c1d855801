//! When the next proposal may leave, and with which commands.

use std::collections::BTreeMap;
use std::ops::Range;
use std::task::Waker;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::caller::{Answer, Caller, Waiting};
use super::fair_queue::FairQueue;
use super::window::Window;
use crate::error::Unavailable;

/// A proposal is full, and takes no more commands, once it has this weight. One post of the largest
/// size fills it.
const FULL_WEIGHT: usize = 240 << 10;
/// Commands up to this weight need not wait for the full proposals in flight.
const LIGHT_COMMAND_WEIGHT: usize = 32 << 10;
/// The most that such commands take together.
const LIGHT_PROPOSAL_WEIGHT: usize = 128 << 10;
/// Only a proposal of this many commands puts the next on [`Hold`].
const HOLD_COMMANDS_MIN: usize = 4;
/// A hold lasts as long as that proposal took, up to the end of this. A quicker one causes none.
const HOLD_TIME: Range<Duration> = Duration::from_millis(1)..Duration::from_millis(5);
const ABANDONED_PROPOSALS_MAX: usize = 32;
/// A node whose last proposal was applied no longer ago than this has a leader, and is only busy.
const RECENT: Duration = Duration::from_secs(1);

/// A proposal that has been made, and not yet applied.
pub(super) struct InFlight {
    pub encoded: Bytes,
    pub bytes: usize,
    pub weight: usize,
    pub made_at: Instant,
    /// One for each command.
    pub callers: Vec<Caller>,
}

impl InFlight {
    fn is_full(&self) -> bool {
        self.weight >= FULL_WEIGHT
    }
}

/// What a proposal may take.
struct Allowance {
    /// The most that one command may weigh.
    each: usize,
    /// It takes no more once it weighs this much.
    in_all: usize,
}

/// Keeps the next proposal back for a moment, so that it is larger.
#[derive(Clone, Copy)]
pub(super) struct Hold {
    pub until: Instant,
    /// It ends early once this many commands are waiting.
    enough_commands: usize,
}

/// What the outbox keeps under its lock.
#[derive(Default)]
pub(super) struct Batcher {
    pub waiting: FairQueue,
    /// By sequence number.
    pub in_flight: BTreeMap<u64, InFlight>,
    /// Proposals that were given up, but may yet be applied and leave claims to release.
    abandoned: BTreeMap<u64, InFlight>,
    window: Window,
    completed_at: Option<Instant>,
    pub hold: Option<Hold>,
    pub next_sequence: u64,
    /// Counts the streams to a leader. Only the newest may take proposals.
    pub stream_number: u64,
    pub stream_waker: Option<Waker>,
}

impl Batcher {
    /// The memory of all commands that are waiting or in flight.
    pub fn pending_bytes(&self) -> usize {
        let in_flight: usize = self.in_flight.values().map(|proposal| proposal.bytes).sum();
        self.waiting.bytes() + in_flight
    }

    pub fn push(&mut self, waiting: Waiting) {
        self.waiting.push(waiting);
        self.wake_stream_if_ready();
    }

    /// `None` while no proposal may leave.
    ///
    /// Fewer and larger entries cost less per command, so only one that is not full is in flight at
    /// a time.
    fn allowance(&self) -> Option<Allowance> {
        let next_weight = self.waiting.next_weight()?;
        let full_in_flight = self
            .in_flight
            .values()
            .filter(|proposal| proposal.is_full())
            .count();
        let anything = Allowance {
            each: usize::MAX,
            in_all: FULL_WEIGHT,
        };
        if self.waiting.weight() >= FULL_WEIGHT && full_in_flight < self.window.size() {
            return Some(anything);
        }

        let is_held = self
            .hold
            .is_some_and(|hold| self.waiting.len() < hold.enough_commands);
        if is_held || self.in_flight.len() > full_in_flight {
            None
        } else if full_in_flight == 0 {
            Some(anything)
        } else {
            let light = Allowance {
                each: LIGHT_COMMAND_WEIGHT,
                in_all: LIGHT_PROPOSAL_WEIGHT,
            };
            (next_weight <= light.each).then_some(light)
        }
    }

    /// The commands of the next proposal, if one may leave.
    pub fn take_next(&mut self) -> Option<Vec<Waiting>> {
        let allowance = self.allowance()?;
        self.hold = None;

        let mut taken = Vec::new();
        let mut weight = 0;
        while weight < allowance.in_all
            && let Some((arrival, waiting)) = self.waiting.pop(allowance.each)
        {
            weight += waiting.weight;
            taken.push((arrival, waiting));
        }

        // In the fair queue's order, a claim would come before the post that it could have taken.
        // But in a full proposal that order keeps the heaviest command last, where it cannot use up
        // the work that the entry may do.
        if weight < FULL_WEIGHT {
            taken.sort_unstable_by_key(|(arrival, _)| *arrival);
        }
        Some(taken.into_iter().map(|(_, waiting)| waiting).collect())
    }

    /// Takes out a proposal that has been applied.
    pub fn complete(&mut self, sequence: u64) -> Option<InFlight> {
        let Some(proposal) = self.in_flight.remove(&sequence) else {
            return self.abandoned.remove(&sequence);
        };

        let now = Instant::now();
        let took = now - proposal.made_at;
        self.completed_at = Some(now);
        self.window.note(took, proposal.is_full());

        // The clients of a large proposal are likely to be back at once. On a node so busy that a
        // proposal takes milliseconds, sending the next without them would halve the batches and
        // double the work.
        if proposal.callers.len() >= HOLD_COMMANDS_MIN && took >= HOLD_TIME.start {
            self.hold = Some(Hold {
                until: now + took.min(HOLD_TIME.end),
                enough_commands: self.waiting.len() + proposal.callers.len() * 3 / 4,
            });
            // The stream has to set its timer.
            self.stream_waker.take().inspect(Waker::wake_by_ref);
        }
        self.wake_stream_if_ready();
        Some(proposal)
    }

    /// Answers the callers whose deadline has passed. A command that was still waiting has changed
    /// nothing for certain, while one in flight may yet be applied.
    pub fn expire(&mut self, now: Instant) {
        let is_busy = self
            .completed_at
            .is_some_and(|at| now.saturating_duration_since(at) <= RECENT);
        let cause = if is_busy {
            Unavailable::Overloaded
        } else {
            Unavailable::NoLeader
        };

        let is_overdue = |caller: &Caller| caller.deadline <= now;
        let overdue = self
            .waiting
            .remove_where(|waiting| is_overdue(&waiting.caller));
        for mut waiting in overdue {
            waiting.caller.answer(Answer::Failed(cause.clone()));
        }

        let is_given_up = |_: &u64, proposal: &mut InFlight| {
            for caller in &mut proposal.callers {
                if is_overdue(caller) {
                    caller.answer(Answer::Failed(Unavailable::OutcomeUnknown));
                }
            }
            proposal.callers.iter().all(is_overdue)
        };
        for (sequence, mut proposal) in self.in_flight.extract_if(.., is_given_up) {
            // Nobody is left to send a command of it again.
            proposal.encoded = Bytes::new();
            self.abandoned.insert(sequence, proposal);
        }

        while self.abandoned.len() > ABANDONED_PROPOSALS_MAX {
            self.abandoned.pop_first();
        }
        self.wake_stream_if_ready();
    }

    pub fn close_stream(&mut self) -> u64 {
        self.stream_number += 1;
        if let Some(waker) = self.stream_waker.take() {
            waker.wake();
        }
        self.stream_number
    }

    pub fn wake_stream_if_ready(&mut self) {
        if self.allowance().is_some()
            && let Some(waker) = self.stream_waker.take()
        {
            waker.wake();
        }
    }
}
