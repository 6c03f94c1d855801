//! The Raft log: opaque entries by index, and a few named records, behind one synced write-ahead log.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use rocksdb::{
    ColumnFamily, ColumnFamilyDescriptor, DB, DBCompressionType, DBRawIterator, DBRecoveryMode, FlushOptions,
    ReadOptions, WriteBatch, WriteOptions,
};

use crate::error::AtPath;
use crate::{EngineStats, StorageError, base_options};

const RECORDS: &str = "default";
/// Apart from the records, so that its files never overlap and compaction only has to move them.
const ENTRIES: &str = "entries";
const MEMTABLE_BYTES: usize = 16 << 20;

/// The numbers are part of the data format.
#[derive(Debug, Clone, Copy)]
pub enum LogKey {
    Vote = 1,
    Committed = 2,
    Purged = 3,
}

pub struct LogStore {
    db: DB,
    /// Holds the database's sequence number as of some fsync. RocksDB cannot tell a write-ahead log whose
    /// end was cut off from one that ended in a crash; a database that is behind this file has lost data.
    watermark: File,
    watermark_path: PathBuf,
}

/// Changes that become durable together.
pub struct LogBatch<'a> {
    log: &'a LogStore,
    batch: WriteBatch,
}

impl LogStore {
    pub(crate) fn open(path: &Path, watermark_path: &Path, create: bool) -> Result<Self, StorageError> {
        let mut options = base_options(create);
        // The default mode would drop everything after a damaged record, votes included.
        options.set_wal_recovery_mode(DBRecoveryMode::TolerateCorruptedTailRecords);
        options.set_track_and_verify_wals_in_manifest(true);
        // The records' memtable never fills, so it would keep every write-ahead file unless the two flush together.
        options.set_atomic_flush(true);
        options.set_write_buffer_size(MEMTABLE_BYTES);
        options.set_max_write_buffer_number(4);
        options.set_compression_type(DBCompressionType::None);
        options.set_max_open_files(256);
        let mut entries = options.clone();
        entries.set_level_zero_file_num_compaction_trigger(1);
        let families =
            [ColumnFamilyDescriptor::new(RECORDS, options.clone()), ColumnFamilyDescriptor::new(ENTRIES, entries)];
        let db = DB::open_cf_descriptors(&options, path, families)?;
        let watermark = File::options().read(true).write(true).create(true).truncate(false).open(watermark_path);
        let log = Self { db, watermark: watermark.at(watermark_path)?, watermark_path: watermark_path.to_owned() };
        log.check_watermark()?;
        Ok(log)
    }

    fn check_watermark(&self) -> Result<(), StorageError> {
        let mut words = [[0; 8]; 2];
        // The file is never synced, so after a power cut it may be old, empty or torn. That proves nothing.
        if self.watermark.read_exact_at(words.as_flattened_mut(), 0).is_ok()
            && let [sequence, inverse] = words.map(u64::from_be_bytes)
            && sequence == !inverse
            && sequence > self.db.latest_sequence_number()
        {
            return Err(StorageError::Damaged("the log has lost writes that it had synced".into()));
        }
        Ok(())
    }

    pub fn batch(&self, expected_bytes: usize) -> LogBatch<'_> {
        LogBatch { log: self, batch: WriteBatch::with_capacity_bytes(expected_bytes) }
    }

    pub fn stats(&self) -> Result<EngineStats, StorageError> {
        EngineStats::of(&self.db)
    }

    pub fn record(&self, key: LogKey) -> Result<Option<Bytes>, StorageError> {
        Ok(self.db.get([key as u8])?.map(Bytes::from))
    }

    /// The entries of `range` that are stored, with their indexes, until they add up to `bytes_max`.
    /// Purged entries may linger, so the caller must not ask for them.
    pub fn entries(&self, range: Range<u64>, bytes_max: usize) -> Result<Vec<(u64, Bytes)>, StorageError> {
        let mut iterator = self.iterator(&range);
        iterator.seek_to_first();
        let (mut entries, mut bytes) = (Vec::new(), 0);
        while bytes < bytes_max
            && let Some((key, value)) = iterator.item()
        {
            let index = key.try_into().map_err(|_| StorageError::Damaged("a log entry has a bad key".into()))?;
            entries.push((u64::from_be_bytes(index), Bytes::copy_from_slice(value)));
            bytes += value.len();
            iterator.next();
        }
        iterator.status()?;
        Ok(entries)
    }

    pub fn last_entry(&self, from: u64) -> Result<Option<Bytes>, StorageError> {
        let mut iterator = self.iterator(&(from..u64::MAX));
        iterator.seek_to_last();
        iterator.status()?;
        Ok(iterator.value().map(Bytes::copy_from_slice))
    }

    /// Frees the files that hold only entries below `index`, which the `Purged` record must already cover.
    pub fn drop_files_below(&self, index: u64) -> Result<(), StorageError> {
        let Some(last) = index.checked_sub(1) else { return Ok(()) };
        Ok(self.db.delete_file_in_range_cf(self.entries_family(), 0_u64.to_be_bytes(), last.to_be_bytes())?)
    }

    /// Frees all the space of the entries below `index`, at the cost of rewriting those that share a file with them.
    pub fn compact_below(&self, index: u64) -> Result<(), StorageError> {
        self.drop_files_below(index)?;
        let (family, from, to) = (self.entries_family(), 0_u64.to_be_bytes(), index.to_be_bytes());
        // Outside the write-ahead log, this would take a sequence number that a crash could take back.
        self.db.delete_range_cf_opt(family, from, to, &synced())?;
        let records = self.db.cf_handle(RECORDS).expect("opened with this family");
        self.db.flush_cfs_opt(&[records, family], &FlushOptions::default())?;
        self.db.compact_range_cf(family, Some(from), Some(to));
        Ok(())
    }

    fn iterator(&self, range: &Range<u64>) -> DBRawIterator<'_> {
        let mut options = ReadOptions::default();
        options.set_iterate_range(range.start.to_be_bytes()..range.end.max(range.start).to_be_bytes());
        options.fill_cache(false);
        self.db.raw_iterator_cf_opt(self.entries_family(), options)
    }

    fn entries_family(&self) -> &ColumnFamily {
        self.db.cf_handle(ENTRIES).expect("opened with this family")
    }
}

impl LogBatch<'_> {
    pub fn append(&mut self, index: u64, entry: &[u8]) {
        self.batch.put_cf(self.log.entries_family(), index.to_be_bytes(), entry);
    }

    pub fn remove(&mut self, range: Range<u64>) {
        if !range.is_empty() {
            self.batch.delete_range_cf(self.log.entries_family(), range.start.to_be_bytes(), range.end.to_be_bytes());
        }
    }

    pub fn set(&mut self, key: LogKey, value: &[u8]) {
        self.batch.put([key as u8], value);
    }

    /// Returns once the changes are fsynced.
    pub fn commit(self) -> Result<(), StorageError> {
        let log = self.log;
        log.db.write_opt(self.batch, &synced())?;
        let sequence = log.db.latest_sequence_number();
        log.watermark
            .write_all_at([sequence, !sequence].map(u64::to_be_bytes).as_flattened(), 0)
            .at(&log.watermark_path)
    }
}

fn synced() -> WriteOptions {
    let mut options = WriteOptions::default();
    options.set_sync(true);
    options
}
