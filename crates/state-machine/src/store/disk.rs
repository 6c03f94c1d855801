//! What the state machine needs of a store.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use bytes::Bytes;

/// A failure of this node alone. Carrying on after one would split the node from its peers.
#[derive(Debug, Clone, thiserror::Error)]
pub enum Fault {
    #[error("cannot read the queue state: {0}")]
    Read(String),
    #[error("the queue state is damaged: {0}")]
    Damaged(String),
    #[error("the cluster uses {0}, which this release does not know; upgrade this node")]
    TooNew(String),
}

/// Sees a key and its value, and says whether to go on.
pub type Visitor<'a> = dyn FnMut(&[u8], &[u8]) -> Result<bool, Fault> + 'a;

/// An ordered map that holds the state as of the last
/// [`Machine::write_back`](crate::Machine::write_back).
pub trait Disk: Send + Sync {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Fault>;

    /// Visits the keys of `from..to` in order. Both bounds have the same first byte.
    fn scan(&self, from: &[u8], to: &[u8], visit: &mut Visitor<'_>) -> Result<(), Fault>;
}

/// A [`Disk`] for simulations.
#[derive(Debug, Default)]
pub struct MemoryDisk(Mutex<BTreeMap<Vec<u8>, Bytes>>);

impl MemoryDisk {
    pub fn from_contents(contents: BTreeMap<Vec<u8>, Bytes>) -> Self {
        Self(Mutex::new(contents))
    }

    pub fn contents(&self) -> MutexGuard<'_, BTreeMap<Vec<u8>, Bytes>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Sets a key, or with `None` removes it.
    pub fn write(&self, key: &[u8], value: Option<&[u8]>) {
        match value {
            Some(value) => self
                .contents()
                .insert(key.to_vec(), Bytes::copy_from_slice(value)),
            None => self.contents().remove(key),
        };
    }
}

impl Disk for MemoryDisk {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Fault> {
        Ok(self.contents().get(key).cloned())
    }

    fn scan(&self, from: &[u8], to: &[u8], visit: &mut Visitor<'_>) -> Result<(), Fault> {
        for (key, value) in self.contents().range(from.to_vec()..to.to_vec()) {
            if !visit(key, value)? {
                break;
            }
        }
        Ok(())
    }
}
