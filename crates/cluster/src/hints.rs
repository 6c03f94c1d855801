//! What requests may learn of the state without a trip to its thread. All of it may be a little old, and
//! whatever matters is judged again when the command is applied.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::RwLock;
use quorate_state_machine::proto::{QueueName, TokenRecord};
use quorate_state_machine::{Effects, Machine};

const SLOTS: usize = 4096;

pub(crate) struct Hints {
    /// The hashes of queues that had free messages when they last changed. A claim on one goes straight to the
    /// log. Any other reads first, so that polling an empty queue writes nothing.
    slots: Box<[AtomicU64]>,
    hasher: RandomState,
    /// Those in use. Only the state thread writes here, so a revoked one cannot creep back.
    pub tokens: RwLock<HashMap<u64, Arc<TokenRecord>>>,
    encryption_used: AtomicBool,
}

impl Default for Hints {
    fn default() -> Self {
        Self {
            slots: (0..SLOTS).map(|_| AtomicU64::new(0)).collect(),
            hasher: RandomState::new(),
            tokens: RwLock::default(),
            encryption_used: AtomicBool::default(),
        }
    }
}

impl Hints {
    pub fn expects_free_messages(&self, queue: &QueueName) -> bool {
        let (slot, hash) = self.slot(queue);
        slot.load(Relaxed) == hash
    }

    pub fn encryption_used(&self) -> bool {
        self.encryption_used.load(Relaxed)
    }

    /// Starts again from a state that was opened or installed.
    pub fn reset(&self, machine: &Machine) {
        self.slots.iter().for_each(|slot| slot.store(0, Relaxed));
        self.tokens.write().clear();
        self.encryption_used.store(machine.encryption_used(), Relaxed);
    }

    fn slot(&self, queue: &QueueName) -> (&AtomicU64, u64) {
        let hash = self.hasher.hash_one(queue);
        (&self.slots[hash as usize % SLOTS], hash)
    }
}

impl Effects for &Hints {
    fn queue_changed(&mut self, queue: &QueueName, has_free_messages: bool) {
        let (slot, hash) = self.slot(queue);
        if has_free_messages {
            slot.store(hash, Relaxed);
        } else if slot.load(Relaxed) == hash {
            slot.store(0, Relaxed);
        }
    }

    fn token_changed(&mut self, id: u64) {
        self.tokens.write().remove(&id);
    }

    fn encryption_used(&mut self) {
        self.encryption_used.store(true, Relaxed);
    }
}
