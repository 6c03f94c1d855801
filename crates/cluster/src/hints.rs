//! Remembers which queues had free messages when they last changed.
//!
//! A claim on such a queue goes straight to the log. Any other claim reads first, so that polling an empty
//! queue writes nothing. A wrong hint costs one read or one write, never a wrong answer.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use quorate_state_machine::proto::QueueName;

const SLOTS: usize = 4096;

pub(crate) struct Hints {
    /// Each holds a queue's hash, or 0.
    slots: Box<[AtomicU64]>,
    hasher: RandomState,
}

impl Default for Hints {
    fn default() -> Self {
        Self { slots: (0..SLOTS).map(|_| AtomicU64::new(0)).collect(), hasher: RandomState::new() }
    }
}

impl Hints {
    pub fn expects_free_messages(&self, queue: &QueueName) -> bool {
        let (slot, hash) = self.slot(queue);
        slot.load(Relaxed) == hash
    }

    pub fn note(&self, queue: &QueueName, has_free_messages: bool) {
        let (slot, hash) = self.slot(queue);
        if has_free_messages {
            slot.store(hash, Relaxed);
        } else if slot.load(Relaxed) == hash {
            slot.store(0, Relaxed);
        }
    }

    pub fn clear(&self) {
        self.slots.iter().for_each(|slot| slot.store(0, Relaxed));
    }

    fn slot(&self, queue: &QueueName) -> (&AtomicU64, u64) {
        let hash = self.hasher.hash_one(queue);
        (&self.slots[hash as usize % SLOTS], hash)
    }
}
