//! The queue state on RocksDB.
//!
//! It has no write-ahead log. After a crash it is back at its last flush, and the Raft log replays
//! the rest.

use std::collections::HashSet;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use quorate_state_machine::{BODY_TAG, Disk, Fault, Machine, RESERVED_TAG, Visitor};
use rocksdb::{
    BlockBasedOptions, Cache, ChecksumType, ColumnFamily, ColumnFamilyDescriptor, DB,
    DBCompressionType, FlushOptions, Options, ReadOptions, WriteBatch, WriteOptions,
};
use sha2::{Digest, Sha256};

use crate::dead_bodies::{self, DeadBodies};
use crate::pages::{self, PageCache, PageEditor, is_paged};
use crate::{EngineStats, Scratch, StorageError, base_options};

const RECORDS: &str = "default";
const BODIES: &str = "bodies";
const APPLIED_KEY: [u8; 1] = [RESERVED_TAG];
const CACHE_BYTES: usize = 64 << 20;
/// Each store draws its own. Replicas take the same writes, and would otherwise all flush at the
/// same moment.
const MEMTABLE_BYTES: Range<usize> = 10 << 20..22 << 20;
/// Flushes and compactions are paced, so that the log's fsyncs do not wait behind a burst of them.
/// RocksDB holds them to a twentieth of this rate, and raises that for as long as they need more.
const BACKGROUND_BYTES_PER_SECOND_MAX: i64 = 1600 << 20;
/// The rate is adjusted once in a hundred of these.
const PACING_INTERVAL_US: i64 = 2000;
/// A flush goes before a compaction in all but one of this many intervals.
const PACING_FAIRNESS: i32 = 10;
/// Gives up early on bodies that do not compress.
const LZ4_ACCELERATION: i32 = 16;
/// Table files travel to older releases in snapshots, and stay behind after a rollback. So their
/// format, checksum, compression, index and filter are all named here, and none follows the
/// library's defaults.
const TABLE_FORMAT_VERSION: i32 = 7;

pub struct StateStore {
    db: DB,
    pages: PageCache,
    path: PathBuf,
    /// After `db`, so that the files are removed once the database has closed.
    discard: OnceLock<Scratch>,
}

/// A frozen copy of the state. Its files are hard links, so making one costs a flush and no
/// copying.
#[derive(Debug)]
pub struct Checkpoint(Scratch);

impl StateStore {
    /// It cannot serve a machine until it is [`migrated`](Self::migrated).
    pub(crate) fn open(path: &Path, create: bool) -> Result<Self, StorageError> {
        let (options, families) = options(create);
        let db = DB::open_cf_descriptors(&options, path, families)?;
        Ok(Self {
            db,
            pages: PageCache::new(),
            path: path.to_owned(),
            discard: OnceLock::new(),
        })
    }

    pub(crate) fn migrated(self) -> Result<Arc<Self>, StorageError> {
        if pages::migrate(&self.db)? {
            self.flush()?;
            // Every later start would have to step over the old keys.
            self.db.compact_range(None::<&[u8]>, None::<&[u8]>);
        }
        Ok(Arc::new(self))
    }

    /// The record given to the last [`write_back`](Self::write_back).
    pub fn applied(&self) -> Result<Option<Bytes>, StorageError> {
        Ok(self.db.get(APPLIED_KEY)?.map(Bytes::from))
    }

    /// Writes the machine's changes in one batch with `applied`, the caller's record of its place
    /// in the log.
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
        let mut dead_bodies = DeadBodies::load(&self.db)?;
        let mut batch = WriteBatch::with_capacity_bytes(machine.buffered_bytes());
        let (bodies, mut editor, mut edited) =
            (self.family(BODIES), PageEditor::new(&self.db), Ok(()));
        machine.write_back(|key, value| match value {
            _ if edited.is_err() => {}
            _ if is_paged(key) => edited = editor.change(key, value, &mut batch),
            Some(value) if key[0] == BODY_TAG => batch.put_cf(bodies, key, value),
            None if key[0] == BODY_TAG => dead_bodies.add(key),
            Some(value) => batch.put(key, value),
            None => batch.delete(key),
        });
        edited?;
        editor.close_page(&mut batch);
        dead_bodies.save(is_spill, bodies, &mut batch);
        batch.put(APPLIED_KEY, applied);
        self.db.write_opt(batch, &unlogged())?;
        self.pages.clear();
        Ok(())
    }

    /// Makes every earlier write-back durable.
    pub fn flush(&self) -> Result<(), StorageError> {
        Ok(self.db.flush_cfs_opt(
            &[self.family(RECORDS), self.family(BODIES)],
            &FlushOptions::default(),
        )?)
    }

    /// Holds at least every earlier write-back.
    pub fn checkpoint(&self, to: Scratch) -> Result<Checkpoint, StorageError> {
        rocksdb::checkpoint::Checkpoint::new(&self.db)?.create_checkpoint(to.path())?;
        Ok(Checkpoint(to))
    }

    pub fn stats(&self) -> Result<EngineStats, StorageError> {
        EngineStats::of(&self.db)
    }

    /// Has the files removed when the last user lets go of the store.
    pub fn discard(&self) {
        self.discard.get_or_init(|| Scratch(self.path.clone()));
    }

    fn family(&self, name: &str) -> &ColumnFamily {
        self.db.cf_handle(name).expect("opened with this family")
    }

    fn family_of(&self, key: &[u8]) -> &ColumnFamily {
        self.family(if key.first() == Some(&BODY_TAG) {
            BODIES
        } else {
            RECORDS
        })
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

impl Checkpoint {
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
        StateStore::open(self.path(), false)?.migrated()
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
        Ok(hasher
            .finalize()
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect())
    }

    fn visit_all(&self, mut visit: impl FnMut(&[u8], &[u8])) -> Result<(), StorageError> {
        let db = self.read_only()?;
        let dead_bodies = DeadBodies::load(&db)?;
        let hidden: HashSet<_> = dead_bodies
            .keys()
            .chain([&dead_bodies::LIST_KEY[..]])
            .collect();
        for name in [RECORDS, BODIES] {
            let mut options = ReadOptions::default();
            options.fill_cache(false);
            let mut iterator = db.raw_iterator_cf_opt(
                db.cf_handle(name).expect("opened with this family"),
                options,
            );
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
        Ok(DB::open_cf_descriptors_read_only(
            &options,
            self.path(),
            families,
            false,
        )?)
    }
}

fn options(create: bool) -> (Options, [ColumnFamilyDescriptor; 2]) {
    let mut options = base_options(create);
    // Without a write-ahead log, only this keeps the two families at the same place in the Raft
    // log.
    options.set_atomic_flush(true);
    options.set_max_background_jobs(3);
    options.set_max_open_files(512);
    options.set_auto_tuned_ratelimiter(
        BACKGROUND_BYTES_PER_SECOND_MAX,
        PACING_INTERVAL_US,
        PACING_FAIRNESS,
    );
    options.set_write_buffer_size(rand::random_range(MEMTABLE_BYTES));
    options.set_max_write_buffer_number(4);
    options.set_compression_type(DBCompressionType::Lz4);
    options.set_compression_options(-14, -LZ4_ACCELERATION, 0, 0);

    let cache = Cache::new_lru_cache(CACHE_BYTES);
    let family = |name: &str, block_bytes: usize, file_bytes: u64, deletion_share: f64| {
        let mut table = BlockBasedOptions::default();
        table.set_format_version(TABLE_FORMAT_VERSION);
        table.set_checksum_type(ChecksumType::XXH3);
        table.set_data_block_index_type(rocksdb::DataBlockIndexType::BinarySearch);
        table.set_block_cache(&cache);
        table.set_block_size(block_bytes);
        // Counted against the cache, so that memory does not grow with the backlog.
        table.set_cache_index_and_filter_blocks(true);
        table.set_pin_l0_filter_and_index_blocks_in_cache(true);
        table.set_index_type(rocksdb::BlockBasedIndexType::TwoLevelIndexSearch);
        table.set_bloom_filter(10.0, false);
        table.set_partition_filters(true);
        let mut options = options.clone();
        options.set_block_based_table_factory(&table);
        // A flush touches both ends of a queue, and so overlaps all of the first level. Keeping
        // that and the files small lets the middle of a backlog sink without being rewritten.
        options.set_target_file_size_base(file_bytes);
        options.set_max_bytes_for_level_base(4 * file_bytes);
        // A file that is rich in deletes is compacted at once. That gives back a drained queue's
        // space.
        options.add_compact_on_deletion_collector_factory(0, 0, deletion_share);
        ColumnFamilyDescriptor::new(name, options)
    };
    // Under steady load, up to half the records of every flush are deletes.
    let families = [
        family(RECORDS, 4 << 10, 2 << 20, 0.6),
        family(BODIES, 16 << 10, 8 << 20, 0.1),
    ];
    (options, families)
}

pub(crate) fn unlogged() -> WriteOptions {
    let mut options = WriteOptions::default();
    options.disable_wal(true);
    options
}

pub(crate) fn fault(error: rocksdb::Error) -> Fault {
    match StorageError::from(error) {
        StorageError::Damaged(cause) => Fault::Damaged(cause),
        other => Fault::Read(other.to_string()),
    }
}
