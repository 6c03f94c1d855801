//! When the next proposal may leave, and with which commands.

use std::collections::BTreeMap;
use std::ops::Range;
use std::task::Waker;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::queue::{FairQueue, Waiting};
use super::window::Window;
use super::{Answer, Caller};
use crate::Unavailable;

/// A proposal is full, and takes no more commands, once it has this weight. One post of the largest
/// size fills it.
pub(super) const FULL_WEIGHT: usize = 240 << 10;
/// Commands up to this weight need not wait for the full proposals in flight.
const LIGHT_COMMAND_WEIGHT: usize = 32 << 10;
/// The most that such commands take together.
const LIGHT_PROPOSAL_WEIGHT: usize = 128 << 10;
const HOLD_COMMANDS_MIN: usize = 4;
const HOLD_TIME: Range<Duration> = Duration::from_millis(1)..Duration::from_millis(5);
const ABANDONED_PROPOSALS_MAX: usize = 32;
/// A node whose last proposal was applied no longer ago than this has a leader, and is only busy.
const RECENT: Duration = Duration::from_secs(1);

pub(super) struct InFlight {
    pub encoded: Bytes,
    pub bytes: usize,
    pub weight: usize,
    pub sealed_at: Instant,
    /// One for each command.
    pub callers: Vec<Caller>,
}

impl InFlight {
    fn is_full(&self) -> bool {
        self.weight >= FULL_WEIGHT
    }
}

/// What a proposal may take: commands of this weight at most, until it weighs that much.
struct Allowance {
    each: usize,
    in_all: usize,
}

#[derive(Default)]
pub(super) struct State {
    pub waiting: FairQueue,
    pub in_flight: BTreeMap<u64, InFlight>,
    /// Proposals that were given up, but may yet be applied and leave claims to release.
    abandoned: BTreeMap<u64, InFlight>,
    window: Window,
    completed_at: Option<Instant>,
    /// Until when the next proposal is held back, unless this many commands are waiting before
    /// then.
    pub hold: Option<(Instant, usize)>,
    pub next_sequence: u64,
    /// Counts links. Only the newest may take proposals.
    pub link: u64,
    pub link_waker: Option<Waker>,
}

impl State {
    pub fn pending_bytes(&self) -> usize {
        self.waiting.bytes()
            + self
                .in_flight
                .values()
                .map(|proposal| proposal.bytes)
                .sum::<usize>()
    }

    pub fn push(&mut self, waiting: Waiting) {
        self.waiting.push(waiting);
        self.wake_link_if_ready();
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
            .is_some_and(|(_, enough)| self.waiting.len() < enough);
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
        // In the order of turns, a claim would come before the post that it could have taken. But
        // in a full proposal that order keeps the heaviest command last, where it cannot use up the
        // entry's room.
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
        let took = now - proposal.sealed_at;
        self.completed_at = Some(now);
        self.window.note(took, proposal.is_full());

        // The clients of a large proposal are likely to be back at once. On a node so busy that a
        // proposal takes milliseconds, sending the next without them would halve the batches and
        // double the work.
        if proposal.callers.len() >= HOLD_COMMANDS_MIN && took >= HOLD_TIME.start {
            let enough = self.waiting.len() + proposal.callers.len() * 3 / 4;
            self.hold = Some((now + took.min(HOLD_TIME.end), enough));
            // It has to set its timer.
            self.link_waker.take().inspect(Waker::wake_by_ref);
        }
        self.wake_link_if_ready();
        Some(proposal)
    }

    pub fn expire(&mut self, now: Instant) {
        let is_busy = self
            .completed_at
            .is_some_and(|at| now.saturating_duration_since(at) <= RECENT);
        let cause = if is_busy {
            Unavailable::Overloaded
        } else {
            Unavailable::NoLeader
        };
        for mut waiting in self
            .waiting
            .remove_where(|waiting| waiting.caller.deadline <= now)
        {
            waiting.caller.answer(Answer::Failed(cause.clone()));
        }

        let is_given_up = |_: &u64, proposal: &mut InFlight| {
            for caller in proposal
                .callers
                .iter_mut()
                .filter(|caller| caller.deadline <= now)
            {
                caller.answer(Answer::Failed(Unavailable::OutcomeUnknown));
            }
            proposal.callers.iter().all(|caller| caller.deadline <= now)
        };
        for (sequence, proposal) in self.in_flight.extract_if(.., is_given_up) {
            // Nobody is left to send a command of it again.
            self.abandoned.insert(
                sequence,
                InFlight {
                    encoded: Bytes::new(),
                    ..proposal
                },
            );
        }
        while self.abandoned.len() > ABANDONED_PROPOSALS_MAX {
            self.abandoned.pop_first();
        }
        self.wake_link_if_ready();
    }

    pub fn unlink(&mut self) -> u64 {
        self.link += 1;
        if let Some(waker) = self.link_waker.take() {
            waker.wake();
        }
        self.link
    }

    pub fn wake_link_if_ready(&mut self) {
        if self.allowance().is_some()
            && let Some(waker) = self.link_waker.take()
        {
            waker.wake();
        }
    }
}
