//! The commands that wait for a proposal, in an order that is fair between projects.
//!
//! This is fair queueing, which routers use to share bandwidth between flows of packets. Each
//! project has two *flows*, so that its claims and deletes do not wait behind its own posts.
//! Commands leave in order of their *finish time*. That is the finish time of the one before in the
//! same flow, or the queue's virtual time if the flow is empty, plus the command's weight. So flows
//! get equal shares by weight, and a light command in a quiet flow goes next.

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, RandomState};

use quorate_state_machine::proto::Command;

use super::caller::Waiting;
use super::command::{project_of, stores_data};

#[derive(Default)]
struct Flow {
    last_finish_time: u64,
    bytes: usize,
}

/// A hash of the project, and whether the flow's commands store data.
type FlowId = (u64, bool);

#[derive(Default)]
pub(super) struct FairQueue {
    /// By finish time, and then by arrival.
    commands: BTreeMap<(u64, u64), (FlowId, Waiting)>,
    /// Only those that have commands.
    flows: HashMap<FlowId, Flow>,
    hasher: RandomState,
    /// The finish time of the last command that left.
    virtual_time: u64,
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

    /// The memory of the commands that this one would wait behind in its flow.
    pub fn bytes_in_flow_of(&self, command: &Command) -> usize {
        self.flows
            .get(&self.flow_of(command))
            .map_or(0, |flow| flow.bytes)
    }

    pub fn push(&mut self, waiting: Waiting) {
        let id = self.flow_of(&waiting.command);
        let flow = self.flows.entry(id).or_default();
        flow.last_finish_time =
            flow.last_finish_time.max(self.virtual_time) + waiting.weight as u64;
        flow.bytes += waiting.bytes;

        self.arrivals += 1;
        self.bytes += waiting.bytes;
        self.weight += waiting.weight;
        self.commands
            .insert((flow.last_finish_time, self.arrivals), (id, waiting));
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
        let ((finish_time, arrival), (id, waiting)) = first.remove_entry();
        self.virtual_time = finish_time;
        self.forget(id, &waiting);
        Some((arrival, waiting))
    }

    pub fn remove_where(&mut self, is_unwanted: impl Fn(&Waiting) -> bool) -> Vec<Waiting> {
        let mut commands = self.commands.values();
        if !commands.any(|(_, waiting)| is_unwanted(waiting)) {
            return Vec::new();
        }

        // The others get new finish times, or a flow would go on paying for commands that were
        // never sent.
        let empty = Self {
            hasher: self.hasher.clone(),
            ..Self::default()
        };
        let old = std::mem::replace(self, empty);
        let all = old.commands.into_values().map(|(_, waiting)| waiting);
        let (removed, kept): (Vec<_>, Vec<_>) = all.partition(is_unwanted);
        kept.into_iter().for_each(|waiting| self.push(waiting));
        removed
    }

    fn forget(&mut self, id: FlowId, waiting: &Waiting) {
        self.bytes -= waiting.bytes;
        self.weight -= waiting.weight;

        let flow = self
            .flows
            .get_mut(&id)
            .expect("a flow lasts as long as its commands");
        flow.bytes -= waiting.bytes;
        if flow.bytes == 0 {
            self.flows.remove(&id);
        }
    }

    fn flow_of(&self, command: &Command) -> FlowId {
        let project = self.hasher.hash_one(project_of(command));
        (project, stores_data(command))
    }
}
