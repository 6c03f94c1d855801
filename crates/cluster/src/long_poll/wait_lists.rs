//! The leader's side: who waits for each queue, in order, and whom to wake.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use quorate_state_machine::proto::QueueName;
use tokio::sync::mpsc::UnboundedSender;

use crate::proto::Wakeup;

/// A waiter that takes longer over its claim no longer holds up those behind it.
const WAKEUP_TIME_MAX: Duration = Duration::from_secs(1);

/// Names a waiter, and orders it: the one that has waited longest comes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub since_ms: u64,
    /// The stream from the waiter's node.
    pub stream_id: u64,
    /// The waiter's number on its node.
    pub ticket: u64,
}

#[derive(Default)]
pub(crate) struct WaitLists(Mutex<State>);

#[derive(Default)]
struct State {
    lists: HashMap<Arc<QueueName>, WaitList>,
    /// By stream and ticket.
    places: BTreeMap<(u64, u64), (Arc<QueueName>, Place)>,
    /// Who was woken when, oldest first.
    wakeups: VecDeque<(Instant, Place)>,
}

#[derive(Default)]
struct WaitList {
    ready_count: u64,
    /// Each with the limit of its claim.
    waiting: BTreeMap<Place, (u32, UnboundedSender<Wakeup>)>,
    /// Those that are making their claims, each with its limit.
    woken: BTreeMap<Place, u32>,
    /// The sum of those limits: how many of the ready messages are spoken for.
    promised: u64,
}

impl WaitLists {
    /// A waiter that was woken in vain joins again, and so gets its old place back.
    pub(super) fn join(
        &self,
        queue: QueueName,
        place: Place,
        limit: u32,
        ready_count: u64,
        wakeups: UnboundedSender<Wakeup>,
    ) {
        let state = &mut *self.0.lock();
        state.remove(place.stream_id, place.ticket);

        // The waiters of a queue share one copy of its name.
        let queue = match state.lists.get_key_value(&queue) {
            Some((known, _)) => known.clone(),
            None => Arc::new(queue),
        };
        let list = state.lists.entry(queue.clone()).or_default();
        list.waiting.insert(place, (limit, wakeups));
        state
            .places
            .insert((place.stream_id, place.ticket), (queue.clone(), place));

        state.wake(&queue, Some(ready_count));
    }

    pub(super) fn leave(&self, stream_id: u64, ticket: u64) {
        let state = &mut *self.0.lock();
        if let Some(queue) = state.remove(stream_id, ticket) {
            state.wake(&queue, None);
        }
    }

    /// Removes the waiters of a stream that has ended.
    pub(super) fn leave_all(&self, stream_id: u64) {
        let state = &mut *self.0.lock();
        let places = state.places.range((stream_id, 0)..=(stream_id, u64::MAX));
        let tickets: Vec<_> = places.map(|((_, ticket), _)| *ticket).collect();
        let queues: Vec<_> = tickets
            .into_iter()
            .filter_map(|ticket| state.remove(stream_id, ticket))
            .collect();

        for queue in &queues {
            state.wake(queue, None);
        }
    }

    pub(super) fn queue_changed(&self, queue: &QueueName, ready_count: u64) {
        self.0.lock().wake(queue, Some(ready_count));
    }

    /// Offers to the next waiters what those that were woken too long ago have not claimed.
    pub fn expire_wakeups(&self, now: Instant) {
        let state = &mut *self.0.lock();
        let is_overdue = |(woken_at, _): &mut (Instant, Place)| now - *woken_at > WAKEUP_TIME_MAX;
        while let Some((_, place)) = state.wakeups.pop_front_if(is_overdue) {
            let Some((queue, _)) = state.places.get(&(place.stream_id, place.ticket)).cloned()
            else {
                continue;
            };
            if let Some(list) = state.lists.get_mut(&queue) {
                list.end_wakeup(&place);
            }
            state.wake(&queue, None);
        }
    }
}

impl WaitList {
    fn end_wakeup(&mut self, place: &Place) {
        self.promised -= self.woken.remove(place).map_or(0, u64::from);
    }
}

impl State {
    /// Gives the queue for which the waiter was waiting.
    fn remove(&mut self, stream_id: u64, ticket: u64) -> Option<Arc<QueueName>> {
        let (queue, place) = self.places.remove(&(stream_id, ticket))?;
        let list = self.lists.get_mut(&queue)?;
        list.waiting.remove(&place);
        list.end_wakeup(&place);

        if list.waiting.is_empty() && list.woken.is_empty() {
            self.lists.remove(&queue);
        }
        Some(queue)
    }

    /// Wakes waiters until their limits cover the ready messages. `None` keeps the last count.
    fn wake(&mut self, queue: &QueueName, ready_count: Option<u64>) {
        let Some(list) = self.lists.get_mut(queue) else {
            return;
        };
        list.ready_count = ready_count.unwrap_or(list.ready_count);

        while list.promised < list.ready_count
            && let Some((place, (limit, wakeups))) = list.waiting.pop_first()
        {
            let ticket = place.ticket;
            if wakeups.send(Wakeup { ticket }).is_ok() {
                list.woken.insert(place, limit);
                list.promised += u64::from(limit);
                self.wakeups.push_back((Instant::now(), place));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waiters_are_woken_in_order_and_only_as_many_as_needed() {
        let lists = WaitLists::default();
        let queue = QueueName::default();
        let (sender, mut wakeups) = tokio::sync::mpsc::unbounded_channel();
        let join = |ticket: u64, limit, ready_count| {
            let place = Place {
                since_ms: ticket,
                stream_id: ticket % 2,
                ticket,
            };
            lists.join(queue.clone(), place, limit, ready_count, sender.clone());
        };
        let mut woken = || {
            std::iter::from_fn(|| wakeups.try_recv().ok())
                .map(|wakeup| wakeup.ticket)
                .collect::<Vec<_>>()
        };

        for ticket in [3, 1, 4, 2] {
            join(ticket, 2, 0);
        }
        lists.queue_changed(&queue, 1);
        lists.queue_changed(&queue, 2);
        assert_eq!(woken(), [1]);

        join(1, 2, 0);
        lists.queue_changed(&queue, 3);
        assert_eq!(woken(), [1, 2], "one woken in vain keeps its place");

        lists.leave(0, 2);
        assert_eq!(woken(), [3], "a wake-up that is not used passes on");

        lists.expire_wakeups(Instant::now() + 2 * WAKEUP_TIME_MAX);
        assert_eq!(woken(), [4]);

        lists.leave_all(0);
        lists.leave_all(1);
        assert!(lists.0.lock().lists.is_empty());
    }
}
