//! The data directory on real RocksDB. One binary, so that RocksDB links once.

// Commands end in `..Default::default()` even when complete, so that a new field breaks no test.
#![allow(clippy::needless_update)]

mod archive;
mod directory;
mod fixture;
mod log;
mod state;
