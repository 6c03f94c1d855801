//! Bounds the memory of replies that slow clients have yet to take.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;

/// While it is spent, nothing that could make a long reply is started.
#[derive(Debug, Clone)]
pub struct ReplyBudget {
    unsent_bytes: Arc<AtomicUsize>,
    bytes_max: usize,
}

struct Charged(Bytes, Arc<AtomicUsize>);

impl ReplyBudget {
    pub fn new(bytes_max: usize) -> Self {
        Self { unsent_bytes: Arc::default(), bytes_max }
    }

    /// The reply counts until the last copy of the result is dropped.
    pub fn charge(&self, reply: Bytes) -> Bytes {
        self.unsent_bytes.fetch_add(reply.len(), Relaxed);
        Bytes::from_owner(Charged(reply, self.unsent_bytes.clone()))
    }

    pub fn is_spent(&self) -> bool {
        self.unsent_bytes.load(Relaxed) > self.bytes_max
    }
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Charged {
    fn drop(&mut self) {
        self.1.fetch_sub(self.0.len(), Relaxed);
    }
}
