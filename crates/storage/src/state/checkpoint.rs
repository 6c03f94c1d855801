//! A frozen copy of the state, from which a snapshot or a backup is made.
//!
//! The type has RocksDB's name for such a copy. Elsewhere, a checkpoint is only the flush that
//! comes first.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use rocksdb::{DB, ReadOptions};
use sha2::{Digest, Sha256};

use super::deleted_bodies::{DeletedBodies, LIST_KEY};
use super::options::{BODIES, RECORDS, family, options};
use super::store::{APPLIED_KEY, StateStore};
use crate::error::StorageError;
use crate::files::Scratch;

/// A frozen copy of the state. Its files are hard links, so making one costs a flush and no
/// copying. They are removed when it is dropped.
#[derive(Debug)]
pub struct Checkpoint(Scratch);

impl StateStore {
    /// Holds at least every earlier write-back.
    pub fn checkpoint(&self, to: Scratch) -> Result<Checkpoint, StorageError> {
        rocksdb::checkpoint::Checkpoint::new(&self.db)?.create_checkpoint(to.path())?;
        Ok(Checkpoint(to))
    }
}

impl Checkpoint {
    /// For the files of an unpacked archive.
    pub fn from_files(files: Scratch) -> Self {
        Self(files)
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn into_files(self) -> Scratch {
        self.0
    }

    /// Opens the copy to change it. The original is untouched, since RocksDB never alters a table
    /// file.
    pub fn open(&self) -> Result<Arc<StateStore>, StorageError> {
        StateStore::open(self.path(), false)
    }

    /// The record of the last write-back that the copy holds.
    pub fn applied(&self) -> Result<Option<Bytes>, StorageError> {
        Ok(self.read_only()?.get(APPLIED_KEY)?.map(Bytes::from))
    }

    /// Reads every block against its checksum, so that damage is never passed on.
    pub fn verify(&self) -> Result<(), StorageError> {
        self.visit_all(|_, _| {})
    }

    /// Equal on replicas that have applied the same entries.
    pub fn hash(&self) -> Result<String, StorageError> {
        let mut hasher = Sha256::new();
        self.visit_all(|key, value| {
            for part in [key, value] {
                hasher.update((part.len() as u64).to_be_bytes());
                hasher.update(part);
            }
        })?;

        let digest = hasher.finalize();
        Ok(digest.iter().map(|byte| format!("{byte:02x}")).collect())
    }

    /// Leaves out the deleted bodies and their list, in which replicas may differ.
    fn visit_all(&self, mut visit: impl FnMut(&[u8], &[u8])) -> Result<(), StorageError> {
        let db = self.read_only()?;
        let deleted_bodies = DeletedBodies::load(&db)?;
        let hidden: HashSet<_> = deleted_bodies.keys().chain([&LIST_KEY[..]]).collect();

        for name in [RECORDS, BODIES] {
            let mut options = ReadOptions::default();
            options.fill_cache(false);
            let mut iterator = db.raw_iterator_cf_opt(family(&db, name), options);

            iterator.seek_to_first();
            while let Some((key, value)) = iterator.item() {
                if !hidden.contains(key) {
                    visit(key, value);
                }
                iterator.next();
            }
            iterator.status()?;
        }
        Ok(())
    }

    fn read_only(&self) -> Result<DB, StorageError> {
        let (options, families) = options(false);
        let db = DB::open_cf_descriptors_read_only(&options, self.path(), families, false)?;
        Ok(db)
    }
}
