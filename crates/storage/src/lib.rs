//! Everything a node keeps on disk: its identity, the Raft log, and the queue state.
//!
//! The log is what makes a write durable: each append is fsynced before Raft hears that it is done.
//! The state is what applying the log has led to. It is flushed only now and then, and after a
//! crash the log replays the rest. Once the state is flushed, the log before that point can go.
//!
//! - `directory`: the data directory, through which the rest is opened. `identity`: whose it is.
//! - `log/`: the Raft log, in files of its own format.
//! - `state/`: the queue state on RocksDB, and checkpoints of it.
//! - [`archive`]: a checkpoint as a stream of bytes, for snapshots and backups.
//! - `files`, `error`, `format`, `stats` and `stopwatch`: what those share.
//!
//! Every call here may block, so none belongs on an async worker.

pub mod archive;
mod directory;
mod error;
mod files;
mod format;
mod identity;
mod log;
mod state;
mod stats;
mod stopwatch;

mod proto {
    include!(concat!(env!("OUT_DIR"), "/quorate.storage.rs"));
}

pub use directory::{DataDir, DiskSpace, GROUP_ID};
pub use error::StorageError;
pub use files::Scratch;
pub use format::FORMAT;
pub use log::{LogBatch, LogKey, LogStore};
pub use proto::Identity;
pub use state::{Checkpoint, StateStore};
pub use stats::EngineStats;
pub use stopwatch::{Lap, Stopwatch};
