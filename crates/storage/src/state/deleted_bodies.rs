//! Bodies that have been deleted from the state, but not yet from RocksDB.
//!
//! A table file of new bodies alone overlaps no other, so compaction only has to move it. One that
//! also deleted old bodies would be rewritten. So deletions gather in a list, and go in together.
//! Ids are never reused, and nothing asks for a deleted body, so only the state's hash has to allow
//! for them.

use quorate_state_machine::RESERVED_TAG;
use rocksdb::{ColumnFamily, DB, WriteBatch};

use crate::error::StorageError;

pub(super) const LIST_KEY: [u8; 2] = [RESERVED_TAG, 1];
/// A tag and an id.
const KEY_BYTES: usize = 9;
/// Once the list is this long, its bodies are deleted even by a spill.
const LISTED_MAX: usize = 128 << 10;

/// Their keys, one after another.
pub(super) struct DeletedBodies {
    keys: Vec<u8>,
    /// The length of the list in the database.
    stored_bytes: usize,
}

impl DeletedBodies {
    pub fn load(db: &DB) -> Result<Self, StorageError> {
        let keys = db.get(LIST_KEY)?.unwrap_or_default();
        Ok(Self {
            stored_bytes: keys.len(),
            keys,
        })
    }

    pub fn add(&mut self, key: &[u8]) {
        assert_eq!(key.len(), KEY_BYTES, "the key of a body is a tag and an id");
        self.keys.extend_from_slice(key);
    }

    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.keys.chunks(KEY_BYTES)
    }

    /// Stores the list, or else deletes its bodies if it may not be kept or is long.
    pub fn save(self, may_keep: bool, bodies: &ColumnFamily, batch: &mut WriteBatch) {
        if may_keep && self.keys.len() < LISTED_MAX * KEY_BYTES {
            if self.keys.len() > self.stored_bytes {
                batch.put(LIST_KEY, self.keys);
            }
            return;
        }

        self.keys().for_each(|key| batch.delete_cf(bodies, key));
        if self.stored_bytes > 0 {
            batch.delete(LIST_KEY);
        }
    }
}
