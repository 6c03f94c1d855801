//! The waiters of this node. There is at most one for each request that the API has open.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use futures::Stream;
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use tokio_stream::wrappers::UnboundedReceiverStream;

use crate::proto::{Join, WaitRequest};

#[derive(Default)]
struct State {
    last_ticket: u64,
    waiters: HashMap<u64, (Join, Arc<Notify>)>,
    /// The tickets of those that have an idempotency key.
    keyed: BTreeSet<([u64; 2], u64)>,
    /// A link that stalls is closed within seconds, and a new one starts from `waiters`.
    link: Option<mpsc::UnboundedSender<WaitRequest>>,
}

#[derive(Default)]
pub(crate) struct Room(Mutex<State>);

/// A place in a queue's line, which is given up when this is dropped.
pub(crate) struct Ticket<'a> {
    room: &'a Room,
    number: u64,
    key: Option<[u64; 2]>,
    called: Arc<Notify>,
}

impl Room {
    pub fn join(&self, join: Join, key: Option<[u64; 2]>) -> Ticket<'_> {
        let (mut state, called) = (self.0.lock(), Arc::new(Notify::new()));
        state.last_ticket += 1;
        let number = state.last_ticket;
        state.waiters.insert(number, (join, called.clone()));
        state.keyed.extend(key.map(|key| (key, number)));
        state.announce(number);
        Ticket {
            room: self,
            number,
            key,
            called,
        }
    }

    pub fn count(&self) -> usize {
        self.0.lock().waiters.len()
    }

    /// What to tell a new leader: who waits now, and then each change. Ends the link before it.
    pub(super) fn link(&self) -> impl Stream<Item = WaitRequest> + Send + use<> {
        let ((link, requests), mut state) = (mpsc::unbounded_channel(), self.0.lock());
        state.link = Some(link);
        state
            .waiters
            .keys()
            .for_each(|&number| state.announce(number));
        UnboundedReceiverStream::new(requests)
    }

    pub(super) fn call(&self, ticket: u64) {
        self.0.lock().call(ticket);
    }

    /// A waiter with this key is a repeat of a request that now has its answer.
    pub fn answer_kept(&self, key: [u64; 2]) {
        let state = self.0.lock();
        state
            .keyed
            .range((key, 0)..=(key, u64::MAX))
            .for_each(|&(_, ticket)| state.call(ticket));
    }
}

impl State {
    fn call(&self, ticket: u64) {
        self.waiters
            .get(&ticket)
            .inspect(|(_, called)| called.notify_one());
    }

    /// Tells the leader whether a ticket waits.
    fn announce(&self, ticket: u64) {
        let join = self.waiters.get(&ticket).map(|(join, _)| join.clone());
        self.link
            .as_ref()
            .map(|link| link.send(WaitRequest { ticket, join }));
    }
}

impl Ticket<'_> {
    pub async fn turn(&self) {
        self.called.notified().await;
    }

    /// After a turn that brought nothing.
    pub fn wait_again(&self) {
        self.room.0.lock().announce(self.number);
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        let mut state = self.room.0.lock();
        state.waiters.remove(&self.number);
        self.key.map(|key| state.keyed.remove(&(key, self.number)));
        state.announce(self.number);
    }
}
