//! The leader's side: who waits for each queue, in order.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use quorate_state_machine::proto::QueueName;
use tokio::sync::mpsc::UnboundedSender;

use crate::proto::Turn;

/// A waiter that takes longer over its claim no longer holds up those behind it.
const TURN_TIME_MAX: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub since_ms: u64,
    /// The connection of the waiter's node, and its number there.
    pub link: u64,
    pub ticket: u64,
}

#[derive(Default)]
struct Line {
    claimable: u64,
    /// Each with the limit of its claim.
    waiting: BTreeMap<Place, (u32, UnboundedSender<Turn>)>,
    called: BTreeMap<Place, u32>,
    /// The sum of those limits.
    promised: u64,
}

#[derive(Default)]
struct State {
    lines: HashMap<Arc<QueueName>, Line>,
    /// By link and ticket.
    places: BTreeMap<(u64, u64), (Arc<QueueName>, Place)>,
    turns: VecDeque<(Instant, Place)>,
}

#[derive(Default)]
pub(crate) struct Lines(Mutex<State>);

impl Lines {
    /// A waiter that was called in vain joins again, and so gets its old place back.
    pub(super) fn join(
        &self,
        queue: QueueName,
        place: Place,
        limit: u32,
        claimable: u64,
        caller: UnboundedSender<Turn>,
    ) {
        let state = &mut *self.0.lock();
        state.remove(place.link, place.ticket);
        let queue = state
            .lines
            .get_key_value(&queue)
            .map_or_else(|| Arc::new(queue), |(known, _)| known.clone());
        state
            .lines
            .entry(queue.clone())
            .or_default()
            .waiting
            .insert(place, (limit, caller));
        state
            .places
            .insert((place.link, place.ticket), (queue.clone(), place));
        state.call(&queue, Some(claimable));
    }

    pub(super) fn leave(&self, link: u64, ticket: u64) {
        let state = &mut *self.0.lock();
        if let Some(queue) = state.remove(link, ticket) {
            state.call(&queue, None);
        }
    }

    pub(super) fn leave_all(&self, link: u64) {
        let state = &mut *self.0.lock();
        let tickets: Vec<_> = state
            .places
            .range((link, 0)..=(link, u64::MAX))
            .map(|((_, ticket), _)| *ticket)
            .collect();
        let queues: Vec<_> = tickets
            .into_iter()
            .filter_map(|ticket| state.remove(link, ticket))
            .collect();
        queues.iter().for_each(|queue| state.call(queue, None));
    }

    pub fn queue_changed(&self, queue: &QueueName, claimable: u64) {
        self.0.lock().call(queue, Some(claimable));
    }

    pub fn end_overdue_turns(&self, now: Instant) {
        let state = &mut *self.0.lock();
        while let Some((_, place)) = state
            .turns
            .pop_front_if(|(since, _)| now - *since > TURN_TIME_MAX)
        {
            if let Some((queue, _)) = state.places.get(&(place.link, place.ticket)).cloned() {
                state
                    .lines
                    .get_mut(&queue)
                    .into_iter()
                    .for_each(|line| line.end_turn(&place));
                state.call(&queue, None);
            }
        }
    }
}

impl Line {
    fn end_turn(&mut self, place: &Place) {
        self.promised -= self.called.remove(place).map_or(0, u64::from);
    }
}

impl State {
    fn remove(&mut self, link: u64, ticket: u64) -> Option<Arc<QueueName>> {
        let (queue, place) = self.places.remove(&(link, ticket))?;
        let line = self.lines.get_mut(&queue)?;
        line.waiting.remove(&place);
        line.end_turn(&place);
        if line.waiting.is_empty() && line.called.is_empty() {
            self.lines.remove(&queue);
        }
        Some(queue)
    }

    /// Calls waiters until their limits cover what can be claimed.
    fn call(&mut self, queue: &QueueName, claimable: Option<u64>) {
        let Some(line) = self.lines.get_mut(queue) else {
            return;
        };
        line.claimable = claimable.unwrap_or(line.claimable);
        while line.promised < line.claimable
            && let Some((place, (limit, caller))) = line.waiting.pop_first()
        {
            if caller
                .send(Turn {
                    ticket: place.ticket,
                })
                .is_ok()
            {
                line.called.insert(place, limit);
                line.promised += u64::from(limit);
                self.turns.push_back((Instant::now(), place));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waiters_are_called_in_order_and_only_as_many_as_needed() {
        let (lines, queue, (caller, mut turns)) = (
            Lines::default(),
            QueueName::default(),
            tokio::sync::mpsc::unbounded_channel(),
        );
        let join = |ticket: u64, limit, claimable| {
            lines.join(
                queue.clone(),
                Place {
                    since_ms: ticket,
                    link: ticket % 2,
                    ticket,
                },
                limit,
                claimable,
                caller.clone(),
            );
        };
        let mut called = || {
            std::iter::from_fn(|| turns.try_recv().ok())
                .map(|turn| turn.ticket)
                .collect::<Vec<_>>()
        };
        [3, 1, 4, 2]
            .into_iter()
            .for_each(|ticket| join(ticket, 2, 0));
        lines.queue_changed(&queue, 1);
        lines.queue_changed(&queue, 2);
        assert_eq!(called(), [1]);
        join(1, 2, 0);
        lines.queue_changed(&queue, 3);
        assert_eq!(
            called(),
            [1, 2],
            "one that was called in vain keeps its place"
        );
        lines.leave(0, 2);
        assert_eq!(called(), [3], "a turn that is not used passes on");
        lines.end_overdue_turns(Instant::now() + 2 * TURN_TIME_MAX);
        assert_eq!(called(), [4]);
        [0, 1].into_iter().for_each(|link| lines.leave_all(link));
        assert!(lines.0.lock().lines.is_empty());
    }
}
