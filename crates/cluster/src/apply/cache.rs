//! What requests may learn of the state without a trip to its thread. All of it may be a little
//! old, and whatever matters is judged again when the command is applied.

use std::collections::{BTreeSet, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};
use quorate_state_machine::proto::{QueueName, TokenRecord};
use quorate_state_machine::{Machine, QueueShape, SubscriptionId};
use tokio::sync::Notify;

/// The size of the tables of queues. Of the queues that share a slot, the last to change has it.
const SLOTS: usize = 4096;

/// Only the state thread may call the `note_` methods. So an older shape cannot replace a newer,
/// and a revoked token cannot creep back.
pub(crate) struct StateCache {
    /// The hashes of queues that had ready messages when they last changed.
    ready_queues: Box<[AtomicU64]>,
    /// The shapes of the queues that changed last. From the top, each has 32 bits of its queue's
    /// hash, 16 for the subscribers, and 16 for the mean size of a body in KiB.
    shapes: Box<[AtomicU64]>,
    hasher: RandomState,
    /// Those in use.
    tokens: RwLock<HashMap<u64, Arc<TokenRecord>>>,
    encryption_used: AtomicBool,
    /// The subscriptions that have notifications to deliver.
    ready_subscriptions: Mutex<BTreeSet<SubscriptionId>>,
    subscription_is_ready: Notify,
}

impl Default for StateCache {
    fn default() -> Self {
        Self {
            ready_queues: (0..SLOTS).map(|_| AtomicU64::new(0)).collect(),
            shapes: (0..SLOTS).map(|_| AtomicU64::new(0)).collect(),
            hasher: RandomState::new(),
            tokens: RwLock::default(),
            encryption_used: AtomicBool::default(),
            ready_subscriptions: Mutex::default(),
            subscription_is_ready: Notify::new(),
        }
    }
}

impl StateCache {
    /// A claim on such a queue goes straight to the log. Any other reads first, so that polling an
    /// empty queue writes nothing.
    pub fn expects_ready_messages(&self, queue: &QueueName) -> bool {
        let hash = self.hasher.hash_one(queue);
        self.ready_queues[slot(hash)].load(Relaxed) == hash
    }

    /// `None` if another queue has taken its slot, or it has not changed since the start.
    pub fn shape(&self, queue: &QueueName) -> Option<QueueShape> {
        let hash = self.hasher.hash_one(queue);
        let packed = self.shapes[slot(hash)].load(Relaxed);
        let shape = QueueShape {
            subscribers: usize::from((packed >> 16) as u16),
            mean_body_bytes: usize::from(packed as u16) << 10,
        };
        (packed >> 32 == hash >> 32).then_some(shape)
    }

    pub fn token(&self, id: u64) -> Option<Arc<TokenRecord>> {
        self.tokens.read().get(&id).cloned()
    }

    pub fn encryption_used(&self) -> bool {
        self.encryption_used.load(Relaxed)
    }

    /// Waits for subscriptions that have got something to deliver since the last call.
    pub async fn take_ready_subscriptions(&self) -> BTreeSet<SubscriptionId> {
        self.subscription_is_ready.notified().await;
        std::mem::take(&mut self.ready_subscriptions.lock())
    }

    pub fn note_shape(&self, queue: &QueueName, shape: QueueShape) {
        self.store_shape(self.hasher.hash_one(queue), shape);
    }

    pub fn note_token(&self, id: u64, token: Arc<TokenRecord>) {
        self.tokens.write().insert(id, token);
    }

    pub(super) fn note_queue(&self, queue: &QueueName, is_ready: bool, shape: QueueShape) {
        let hash = self.hasher.hash_one(queue);
        self.store_shape(hash, shape);

        let ready_queue = &self.ready_queues[slot(hash)];
        if is_ready {
            ready_queue.store(hash, Relaxed);
        } else if ready_queue.load(Relaxed) == hash {
            ready_queue.store(0, Relaxed);
        }
    }

    pub(super) fn note_subscription(&self, id: SubscriptionId, is_ready: bool) {
        if is_ready {
            self.ready_subscriptions.lock().insert(id);
            self.subscription_is_ready.notify_one();
        } else {
            self.ready_subscriptions.lock().remove(&id);
        }
    }

    pub(super) fn note_encryption_used(&self) {
        self.encryption_used.store(true, Relaxed);
    }

    pub(super) fn forget_token(&self, id: u64) {
        self.tokens.write().remove(&id);
    }

    /// Starts again from a state that was opened or installed.
    pub(super) fn reset(&self, machine: &Machine) {
        for slot in self.ready_queues.iter().chain(&self.shapes) {
            slot.store(0, Relaxed);
        }
        self.tokens.write().clear();
        self.encryption_used
            .store(machine.encryption_used(), Relaxed);
    }

    fn store_shape(&self, hash: u64, shape: QueueShape) {
        let narrow = |number: usize| u64::from(u16::try_from(number).unwrap_or(u16::MAX));
        let packed = (hash >> 32 << 32)
            | (narrow(shape.subscribers) << 16)
            | narrow(shape.mean_body_bytes >> 10);
        self.shapes[slot(hash)].store(packed, Relaxed);
    }
}

fn slot(hash: u64) -> usize {
    hash as usize % SLOTS
}
