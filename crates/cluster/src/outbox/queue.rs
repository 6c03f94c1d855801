//! The commands that wait for a proposal, in an order that is fair between projects.
//!
//! This is fair queueing. Each project has two lanes, so that its claims and deletes do not wait
//! behind its own posts. A command's turn is that of the one before it in its lane, or the present
//! turn if the lane is empty, plus its weight. So lanes get equal shares by weight, and a light
//! command in a quiet lane goes next.

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, RandomState};

use quorate_state_machine::proto::Command;

use super::{Caller, stores_data};

pub(super) struct Waiting {
    /// Boxed, since the queue moves its entries about at every change.
    pub command: Box<Command>,
    /// The memory that it takes.
    pub bytes: usize,
    /// What it costs the cluster, as the bytes of a post that would cost the same.
    pub weight: usize,
    pub caller: Caller,
}

#[derive(Default)]
struct Lane {
    last_turn: u64,
    bytes: usize,
}

/// A hash of the project, and whether the lane's commands store data.
type LaneId = (u64, bool);

#[derive(Default)]
pub(super) struct FairQueue {
    /// By turn, and then by arrival.
    commands: BTreeMap<(u64, u64), (LaneId, Waiting)>,
    /// Only those that have commands.
    lanes: HashMap<LaneId, Lane>,
    hasher: RandomState,
    present_turn: u64,
    arrivals: u64,
    bytes: usize,
    weight: usize,
}

impl FairQueue {
    pub fn len(&self) -> usize {
        self.commands.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn weight(&self) -> usize {
        self.weight
    }

    /// The memory of the commands that this one would wait behind in its lane.
    pub fn bytes_in_lane_of(&self, command: &Command) -> usize {
        self.lanes
            .get(&self.lane_of(command))
            .map_or(0, |lane| lane.bytes)
    }

    pub fn push(&mut self, waiting: Waiting) {
        let id = self.lane_of(&waiting.command);
        let lane = self.lanes.entry(id).or_default();
        lane.last_turn = lane.last_turn.max(self.present_turn) + waiting.weight as u64;
        lane.bytes += waiting.bytes;

        self.arrivals += 1;
        self.bytes += waiting.bytes;
        self.weight += waiting.weight;
        self.commands
            .insert((lane.last_turn, self.arrivals), (id, waiting));
    }

    pub fn next_weight(&self) -> Option<usize> {
        self.commands
            .first_key_value()
            .map(|(_, (_, waiting))| waiting.weight)
    }

    /// The next command if it weighs no more than `weight_max`, with a number that gives the order
    /// of arrival.
    pub fn pop(&mut self, weight_max: usize) -> Option<(u64, Waiting)> {
        let first = self
            .commands
            .first_entry()
            .filter(|first| first.get().1.weight <= weight_max)?;
        let ((turn, arrival), (id, waiting)) = first.remove_entry();
        self.present_turn = turn;
        self.forget(id, &waiting);
        Some((arrival, waiting))
    }

    pub fn remove_where(&mut self, is_unwanted: impl Fn(&Waiting) -> bool) -> Vec<Waiting> {
        if !self
            .commands
            .values()
            .any(|(_, waiting)| is_unwanted(waiting))
        {
            return Vec::new();
        }
        // The others get new turns, or a lane would go on paying for commands that were never sent.
        let old = std::mem::replace(
            self,
            Self {
                hasher: self.hasher.clone(),
                ..Self::default()
            },
        );
        let (removed, kept): (Vec<_>, Vec<_>) = old
            .commands
            .into_values()
            .map(|(_, waiting)| waiting)
            .partition(is_unwanted);
        kept.into_iter().for_each(|waiting| self.push(waiting));
        removed
    }

    fn forget(&mut self, id: LaneId, waiting: &Waiting) {
        self.bytes -= waiting.bytes;
        self.weight -= waiting.weight;
        let lane = self
            .lanes
            .get_mut(&id)
            .expect("a lane lasts as long as its commands");
        lane.bytes -= waiting.bytes;
        if lane.bytes == 0 {
            self.lanes.remove(&id);
        }
    }

    fn lane_of(&self, command: &Command) -> LaneId {
        (
            self.hasher.hash_one(super::project_of(command)),
            stores_data(command),
        )
    }
}
