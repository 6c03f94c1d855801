//! How a database is doing.

use rocksdb::DB;

use crate::StorageError;

#[derive(Debug, Clone, Copy)]
pub struct EngineStats {
    pub file_bytes: u64,
    /// Of the state: RocksDB has stopped or slowed writes, because flushes or compactions are
    /// behind. Of the log: a write has been waiting for the disk for a second or more.
    pub is_stalled: bool,
    /// Of the state: failed flushes and compactions. Of the log: purged files that could not be
    /// reused or removed.
    pub background_errors: u64,
}

impl EngineStats {
    pub(crate) fn of(db: &DB) -> Result<Self, StorageError> {
        let number = |name: &str| db.property_int_value(name).map(Option::unwrap_or_default);
        Ok(Self {
            file_bytes: db.live_files()?.iter().map(|file| file.size as u64).sum(),
            is_stalled: number("rocksdb.is-write-stopped")? > 0
                || number("rocksdb.actual-delayed-write-rate")? > 0,
            background_errors: number("rocksdb.background-errors")?,
        })
    }
}
