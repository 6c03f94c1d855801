//! The waiters of this node. There is at most one for each request that the API has open.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use futures::Stream;
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use tokio_stream::wrappers::UnboundedReceiverStream;

use crate::proto::{Join, WaitRequest};

#[derive(Default)]
pub(crate) struct Waiters(Mutex<State>);

#[derive(Default)]
struct State {
    last_ticket: u64,
    /// By ticket, which is a waiter's number on this node.
    waiters: HashMap<u64, (Join, Arc<Notify>)>,
    /// The tickets of those that have an idempotency key.
    keyed: BTreeSet<([u64; 2], u64)>,
    /// A stream that stalls is closed within seconds, and a new one starts from `waiters`.
    to_leader: Option<mpsc::UnboundedSender<WaitRequest>>,
}

/// A place in a queue's wait list, which is given up when this is dropped.
pub(crate) struct Waiter<'a> {
    waiters: &'a Waiters,
    ticket: u64,
    key: Option<[u64; 2]>,
    woken: Arc<Notify>,
}

impl Waiters {
    /// Adds a waiter, and tells the leader. `key` is its request's idempotency key.
    pub fn join(&self, join: Join, key: Option<[u64; 2]>) -> Waiter<'_> {
        let mut state = self.0.lock();
        let woken = Arc::new(Notify::new());
        state.last_ticket += 1;
        let ticket = state.last_ticket;

        state.waiters.insert(ticket, (join, woken.clone()));
        state.keyed.extend(key.map(|key| (key, ticket)));
        state.announce(ticket);
        Waiter {
            waiters: self,
            ticket,
            key,
            woken,
        }
    }

    pub fn count(&self) -> usize {
        self.0.lock().waiters.len()
    }

    /// Wakes the waiters with this key. They are repeats of a request that has got its answer.
    pub fn wake_repeats(&self, key: [u64; 2]) {
        let state = self.0.lock();
        for &(_, ticket) in state.keyed.range((key, 0)..=(key, u64::MAX)) {
            state.wake(ticket);
        }
    }

    pub(super) fn wake(&self, ticket: u64) {
        self.0.lock().wake(ticket);
    }

    /// What to tell a new leader: who waits at present, and then each change. Ends the stream
    /// before it.
    pub(super) fn open_stream(&self) -> impl Stream<Item = WaitRequest> + Send + use<> {
        let (to_leader, requests) = mpsc::unbounded_channel();
        let mut state = self.0.lock();
        state.to_leader = Some(to_leader);
        for &ticket in state.waiters.keys() {
            state.announce(ticket);
        }
        UnboundedReceiverStream::new(requests)
    }
}

impl State {
    fn wake(&self, ticket: u64) {
        if let Some((_, woken)) = self.waiters.get(&ticket) {
            woken.notify_one();
        }
    }

    /// Tells the leader whether a ticket waits.
    fn announce(&self, ticket: u64) {
        let join = self.waiters.get(&ticket).map(|(join, _)| join.clone());
        if let Some(to_leader) = &self.to_leader {
            to_leader.send(WaitRequest { ticket, join }).ok();
        }
    }
}

impl Waiter<'_> {
    /// Waits until it is worth trying a claim.
    pub async fn woken(&self) {
        self.woken.notified().await;
    }

    /// After a wake-up that brought nothing.
    pub fn wait_again(&self) {
        self.waiters.0.lock().announce(self.ticket);
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        let mut state = self.waiters.0.lock();
        state.waiters.remove(&self.ticket);
        if let Some(key) = self.key {
            state.keyed.remove(&(key, self.ticket));
        }
        state.announce(self.ticket);
    }
}
