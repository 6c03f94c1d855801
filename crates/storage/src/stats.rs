//! How the log or the state is doing.

/// Figures for the health checks and the metrics.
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
