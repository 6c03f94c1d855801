//! The live state: the state machine reads it, and writes its changes back to it in batches.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use quorate_state_machine::{BODY_TAG, Disk, Fault, Machine, RESERVED_TAG, Visitor};
use rocksdb::{ColumnFamily, DB, FlushOptions, ReadOptions, WriteBatch, WriteOptions};

use super::deleted_bodies::DeletedBodies;
use super::options::{BODIES, RECORDS, family, options};
use super::pages::{self, PageCache, PageEditor, is_paged};
use crate::error::{StorageError, fault};
use crate::files::Scratch;
use crate::format::UNRELEASED_FORMAT;
use crate::stats::EngineStats;

/// Holds the caller's record of how far the log has been applied.
pub(super) const APPLIED_KEY: [u8; 1] = [RESERVED_TAG];

/// The queue state of one node, as of its last write-back.
pub struct StateStore {
    pub(super) db: DB,
    pages: PageCache,
    path: PathBuf,
    /// After `db`, so that the files are removed once the database has closed.
    discard: OnceLock<Scratch>,
}

impl StateStore {
    pub(crate) fn open(path: &Path, create: bool) -> Result<Arc<Self>, StorageError> {
        let (options, families) = options(create);
        let db = DB::open_cf_descriptors(&options, path, families)?;

        // A directory whose conversion from format 1 was cut short already bears a later number.
        // Opened, it would seem to have lost its messages.
        if pages::has_unpaged_records(&db)? {
            return Err(StorageError::TooOld {
                what: format!("the state in {path:?}"),
                found: UNRELEASED_FORMAT,
            });
        }

        Ok(Arc::new(Self {
            db,
            pages: PageCache::new(),
            path: path.to_owned(),
            discard: OnceLock::new(),
        }))
    }

    /// The record given to the last [`write_back`](Self::write_back).
    pub fn applied(&self) -> Result<Option<Bytes>, StorageError> {
        Ok(self.db.get(APPLIED_KEY)?.map(Bytes::from))
    }

    /// Writes the machine's changes in one batch with `applied`, the caller's record of its place
    /// in the log. They are not durable until the next [`flush`](Self::flush).
    pub fn write_back(&self, machine: &mut Machine, applied: &[u8]) -> Result<(), StorageError> {
        self.write_changes(machine, applied, false)
    }

    /// The same, only to free the machine's memory. Deleted bodies may keep their space until the
    /// next `write_back`.
    pub fn spill(&self, machine: &mut Machine, applied: &[u8]) -> Result<(), StorageError> {
        self.write_changes(machine, applied, true)
    }

    fn write_changes(
        &self,
        machine: &mut Machine,
        applied: &[u8],
        is_spill: bool,
    ) -> Result<(), StorageError> {
        let mut deleted_bodies = DeletedBodies::load(&self.db)?;
        let mut batch = WriteBatch::with_capacity_bytes(machine.buffered_bytes());
        let bodies = family(&self.db, BODIES);
        let mut editor = PageEditor::new(&self.db);

        // The closure cannot return an error, so it keeps the first and skips the rest.
        let mut edited = Ok(());
        machine.write_back(|key, value| match value {
            _ if edited.is_err() => {}
            _ if is_paged(key) => edited = editor.change(key, value, &mut batch),
            Some(value) if key[0] == BODY_TAG => batch.put_cf(bodies, key, value),
            None if key[0] == BODY_TAG => deleted_bodies.add(key),
            Some(value) => batch.put(key, value),
            None => batch.delete(key),
        });
        edited?;

        editor.close_page(&mut batch);
        deleted_bodies.save(is_spill, bodies, &mut batch);
        batch.put(APPLIED_KEY, applied);

        let mut options = WriteOptions::default();
        options.disable_wal(true);
        self.db.write_opt(batch, &options)?;
        self.pages.clear();
        Ok(())
    }

    /// Makes every earlier write-back durable.
    pub fn flush(&self) -> Result<(), StorageError> {
        let families = [RECORDS, BODIES].map(|name| family(&self.db, name));
        Ok(self.db.flush_cfs_opt(&families, &FlushOptions::default())?)
    }

    pub fn stats(&self) -> Result<EngineStats, StorageError> {
        let db = &self.db;
        let number = |name: &str| db.property_int_value(name).map(Option::unwrap_or_default);

        Ok(EngineStats {
            file_bytes: db.live_files()?.iter().map(|file| file.size as u64).sum(),
            is_stalled: number("rocksdb.is-write-stopped")? > 0
                || number("rocksdb.actual-delayed-write-rate")? > 0,
            background_errors: number("rocksdb.background-errors")?,
        })
    }

    /// Has the files removed when the last user lets go of the store.
    pub fn discard(&self) {
        self.discard.get_or_init(|| Scratch(self.path.clone()));
    }

    fn family_of(&self, key: &[u8]) -> &ColumnFamily {
        let is_body = key.first() == Some(&BODY_TAG);
        family(&self.db, if is_body { BODIES } else { RECORDS })
    }
}

impl Disk for StateStore {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Fault> {
        if is_paged(key) {
            return self.pages.get(&self.db, key);
        }

        let value = self
            .db
            .get_pinned_cf(self.family_of(key), key)
            .map_err(fault)?;
        Ok(value.map(|value| Bytes::copy_from_slice(&value)))
    }

    fn scan(&self, from: &[u8], to: &[u8], visit: &mut Visitor<'_>) -> Result<(), Fault> {
        if is_paged(from) {
            return pages::scan(&self.db, from, to, visit);
        }

        let mut options = ReadOptions::default();
        options.set_iterate_upper_bound(to);
        let mut iterator = self.db.raw_iterator_cf_opt(self.family_of(from), options);

        iterator.seek(from);
        while let Some((key, value)) = iterator.item()
            && visit(key, value)?
        {
            iterator.next();
        }
        iterator.status().map_err(fault)
    }
}

#[cfg(test)]
mod tests {
    use quorate_state_machine::SERIAL_TAGS;

    use super::*;

    #[test]
    fn a_state_with_records_of_format_1_is_refused() {
        for tag in SERIAL_TAGS {
            let folder = tempfile::tempdir().unwrap();
            let state = StateStore::open(folder.path(), true).unwrap();
            state
                .db
                .put([tag, 0, 1], "a record outside any page")
                .unwrap();
            drop(state);

            let error = StateStore::open(folder.path(), false).err().unwrap();
            assert!(error.to_string().contains("has data format 1"), "{error}");
        }
    }
}
