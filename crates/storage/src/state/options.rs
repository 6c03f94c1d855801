//! How RocksDB is set up, and why.

use std::ops::Range;

use rocksdb::{
    BlockBasedOptions, Cache, ChecksumType, ColumnFamily, ColumnFamilyDescriptor, DB,
    DBCompressionType, Options,
};

/// The column family of everything but bodies.
pub(super) const RECORDS: &str = "default";
/// Bodies are large and never change, so they are kept apart from the records that claims change.
pub(super) const BODIES: &str = "bodies";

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

/// What differs between the column families.
struct Family {
    name: &'static str,
    block_bytes: usize,
    file_bytes: u64,
    /// A file with this share of deletes is compacted at once. That gives back a drained queue's
    /// space.
    deletion_share: f64,
}

const FAMILIES: [Family; 2] = [
    Family {
        name: RECORDS,
        block_bytes: 4 << 10,
        file_bytes: 2 << 20,
        // Under steady load, up to half the records of every flush are deletes.
        deletion_share: 0.6,
    },
    Family {
        name: BODIES,
        block_bytes: 16 << 10,
        file_bytes: 8 << 20,
        deletion_share: 0.1,
    },
];

pub(super) fn family<'a>(db: &'a DB, name: &str) -> &'a ColumnFamily {
    db.cf_handle(name).expect("opened with this family")
}

/// Those of the database, and of each of its column families.
pub(super) fn options(create: bool) -> (Options, [ColumnFamilyDescriptor; 2]) {
    let options = database_options(create);
    let cache = Cache::new_lru_cache(CACHE_BYTES);
    let families = FAMILIES.map(|family| family.descriptor(options.clone(), &cache));
    (options, families)
}

fn database_options(create: bool) -> Options {
    // Space taken ahead of need would make a nearly full disk fill without warning.
    let mut options = Options::default()
        .get_options_from_string("allow_fallocate=false")
        .expect("a known option");
    options.create_if_missing(create);
    options.create_missing_column_families(create);

    options.set_log_level(rocksdb::LogLevel::Warn);
    options.set_keep_log_file_num(2);
    options.set_max_log_file_size(4 << 20);
    options.set_stats_dump_period_sec(0);
    options.set_max_manifest_file_size(16 << 20);
    options.set_max_open_files(512);

    // Without a write-ahead log, only this keeps the two families at the same place in the Raft
    // log.
    options.set_atomic_flush(true);
    options.set_write_buffer_size(rand::random_range(MEMTABLE_BYTES));
    options.set_max_write_buffer_number(4);

    options.set_max_background_jobs(3);
    // A compaction needs space for its output before it frees its input.
    options.set_max_compaction_bytes(256 << 20);
    // Spreads the writing of a table file, so that the log's next fsync does not wait behind all of
    // it.
    options.set_bytes_per_sync(1 << 20);
    options.set_auto_tuned_ratelimiter(
        BACKGROUND_BYTES_PER_SECOND_MAX,
        PACING_INTERVAL_US,
        PACING_FAIRNESS,
    );

    options.set_compression_type(DBCompressionType::Lz4);
    options.set_compression_options(-14, -LZ4_ACCELERATION, 0, 0);
    options
}

impl Family {
    fn descriptor(&self, mut options: Options, cache: &Cache) -> ColumnFamilyDescriptor {
        let mut table = BlockBasedOptions::default();
        table.set_format_version(TABLE_FORMAT_VERSION);
        table.set_checksum_type(ChecksumType::XXH3);
        table.set_data_block_index_type(rocksdb::DataBlockIndexType::BinarySearch);
        table.set_block_cache(cache);
        table.set_block_size(self.block_bytes);

        // Counted against the cache, so that memory does not grow with the backlog.
        table.set_cache_index_and_filter_blocks(true);
        table.set_pin_l0_filter_and_index_blocks_in_cache(true);
        table.set_index_type(rocksdb::BlockBasedIndexType::TwoLevelIndexSearch);
        table.set_bloom_filter(10.0, false);
        table.set_partition_filters(true);
        options.set_block_based_table_factory(&table);

        // A flush touches both ends of a queue, and so overlaps all of the first level. Keeping
        // that and the files small lets the middle of a backlog sink without being rewritten.
        options.set_target_file_size_base(self.file_bytes);
        options.set_max_bytes_for_level_base(4 * self.file_bytes);

        options.add_compact_on_deletion_collector_factory(0, 0, self.deletion_share);
        ColumnFamilyDescriptor::new(self.name, options)
    }
}
