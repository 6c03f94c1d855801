//! What requests may learn of the state without a trip to its thread. All of it may be a little
//! old, and whatever matters is judged again when the command is applied.

use std::collections::{BTreeSet, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use quorate_state_machine::proto::{QueueName, TokenRecord};
use quorate_state_machine::{Effects, Machine, QueueShape, SubscriptionId};
use tokio::sync::Notify;

use crate::waiting::{Lines, Room};

const SLOTS: usize = 4096;
const DROP_LOG_INTERVAL: Duration = Duration::from_secs(10);

pub(crate) struct Hints {
    /// The hashes of queues that had free messages when they last changed. A claim on one goes
    /// straight to the log. Any other reads first, so that polling an empty queue writes nothing.
    slots: Box<[AtomicU64]>,
    /// The shapes of the queues that changed last, each packed with half of its queue's hash.
    shapes: Box<[AtomicU64]>,
    hasher: RandomState,
    /// Those in use. Only the state thread writes here, so a revoked one cannot creep back.
    pub tokens: RwLock<HashMap<u64, Arc<TokenRecord>>>,
    encryption_used: AtomicBool,
    pub lines: Lines,
    pub room: Room,
    /// The subscriptions that have notifications to deliver.
    news: Mutex<BTreeSet<SubscriptionId>>,
    has_news: Notify,
    drop_logged_at: Mutex<Option<Instant>>,
}

impl Default for Hints {
    fn default() -> Self {
        Self {
            slots: (0..SLOTS).map(|_| AtomicU64::new(0)).collect(),
            shapes: (0..SLOTS).map(|_| AtomicU64::new(0)).collect(),
            hasher: RandomState::new(),
            tokens: RwLock::default(),
            encryption_used: AtomicBool::default(),
            lines: Lines::default(),
            room: Room::default(),
            news: Mutex::default(),
            has_news: Notify::new(),
            drop_logged_at: Mutex::default(),
        }
    }
}

impl Hints {
    pub fn expects_free_messages(&self, queue: &QueueName) -> bool {
        let (slot, hash) = self.slot(queue);
        slot.load(Relaxed) == hash
    }

    /// `None` if another queue has taken its slot, or it has not changed since the start.
    pub fn shape(&self, queue: &QueueName) -> Option<QueueShape> {
        let hash = self.hasher.hash_one(queue);
        let packed = self.shapes[hash as usize % SLOTS].load(Relaxed);
        let subscribers = usize::from((packed >> 16) as u16);
        let mean_body_bytes = usize::from(packed as u16) << 10;
        (packed >> 32 == hash >> 32).then_some(QueueShape {
            subscribers,
            mean_body_bytes,
        })
    }

    /// For the state thread only, so that an older shape cannot replace a newer.
    pub fn note_shape(&self, queue: &QueueName, shape: QueueShape) {
        self.store_shape(self.hasher.hash_one(queue), shape);
    }

    fn store_shape(&self, hash: u64, shape: QueueShape) {
        let narrow = |number: usize| u64::from(u16::try_from(number).unwrap_or(u16::MAX));
        let packed = (hash >> 32 << 32)
            | (narrow(shape.subscribers) << 16)
            | narrow(shape.mean_body_bytes >> 10);
        self.shapes[hash as usize % SLOTS].store(packed, Relaxed);
    }

    pub fn encryption_used(&self) -> bool {
        self.encryption_used.load(Relaxed)
    }

    pub async fn take_news(&self) -> BTreeSet<SubscriptionId> {
        self.has_news.notified().await;
        std::mem::take(&mut self.news.lock())
    }

    /// Starts again from a state that was opened or installed.
    pub fn reset(&self, machine: &Machine) {
        self.slots
            .iter()
            .chain(&self.shapes)
            .for_each(|slot| slot.store(0, Relaxed));
        self.tokens.write().clear();
        self.encryption_used
            .store(machine.encryption_used(), Relaxed);
    }

    fn slot(&self, queue: &QueueName) -> (&AtomicU64, u64) {
        let hash = self.hasher.hash_one(queue);
        (&self.slots[hash as usize % SLOTS], hash)
    }
}

impl Effects for &Hints {
    fn queue_changed(&mut self, queue: &QueueName, claimable_count: u64) {
        self.queue_saved(queue, claimable_count, QueueShape::default());
    }

    fn queue_saved(&mut self, queue: &QueueName, claimable_count: u64, shape: QueueShape) {
        self.lines.queue_changed(queue, claimable_count);
        match SubscriptionId::of_queue(queue) {
            Some(id) if claimable_count > 0 => {
                self.news.lock().insert(id);
                self.has_news.notify_one();
            }
            Some(id) => drop(self.news.lock().remove(&id)),
            None => {}
        }
        let (slot, hash) = self.slot(queue);
        self.store_shape(hash, shape);
        if claimable_count > 0 {
            slot.store(hash, Relaxed);
        } else if slot.load(Relaxed) == hash {
            slot.store(0, Relaxed);
        }
    }

    fn answer_kept(&mut self, key: [u64; 2]) {
        self.room.answer_kept(key);
    }

    fn notification_dropped(&mut self, subscription: SubscriptionId) {
        let mut logged_at = self.drop_logged_at.lock();
        if logged_at.is_none_or(|at| at.elapsed() >= DROP_LOG_INTERVAL) {
            *logged_at = Some(Instant::now());
            tracing::warn!(%subscription, "a subscriber's backlog is full, so new notifications are dropped");
        }
    }

    fn token_changed(&mut self, id: u64) {
        self.tokens.write().remove(&id);
    }

    fn encryption_used(&mut self) {
        self.encryption_used.store(true, Relaxed);
    }
}
