//! The queue state on RocksDB.
//!
//! It has no write-ahead log, so that a body is synced only once, in the Raft log. After a crash it
//! is back at its last flush, and the Raft log replays the rest. Every batch includes the place in
//! the log that it stands for, so the state always says where to go on from.
//!
//! - `store`: the live database, which is the state machine's `Disk`.
//! - `checkpoint`: a frozen copy of it.
//! - `pages`: keeps neighbouring small records under one key.
//! - `deleted_bodies`: puts off the deletion of bodies.
//! - `options`: how RocksDB is set up, and why.

mod checkpoint;
mod deleted_bodies;
mod options;
mod pages;
mod store;

pub use checkpoint::Checkpoint;
pub use store::StateStore;
