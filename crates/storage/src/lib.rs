//! Everything a node keeps on disk: its identity, the Raft log, and the queue state.
//!
//! Every call here may block, so none belongs on an async worker.

pub mod archive;
mod dead_bodies;
mod directory;
mod error;
mod log;
mod pages;
mod state;
mod stats;
mod stopwatch;

mod proto {
    include!(concat!(env!("OUT_DIR"), "/quorate.storage.rs"));
}

pub use directory::{DataDir, DiskSpace, FORMAT, GROUP_ID, Scratch};
pub use error::StorageError;
pub use log::{LogBatch, LogKey, LogStore};
pub use proto::Identity;
pub use state::{Checkpoint, StateStore};
pub use stats::EngineStats;
pub use stopwatch::{Lap, Stopwatch};

/// Options of every RocksDB database.
fn base_options(create: bool) -> rocksdb::Options {
    // Space taken ahead of need would make a nearly full disk fill without warning.
    let mut options = rocksdb::Options::default()
        .get_options_from_string("allow_fallocate=false")
        .expect("a known option");
    options.create_if_missing(create);
    options.create_missing_column_families(create);
    options.set_log_level(rocksdb::LogLevel::Warn);
    options.set_keep_log_file_num(2);
    options.set_max_log_file_size(4 << 20);
    options.set_stats_dump_period_sec(0);
    options.set_max_manifest_file_size(16 << 20);
    // A compaction needs room for its output before it frees its input.
    options.set_max_compaction_bytes(256 << 20);
    // Spreads the writing of a table file, so that the log's next fsync does not wait behind all of
    // it.
    options.set_bytes_per_sync(1 << 20);
    options
}
