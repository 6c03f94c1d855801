//! The log of data format 1, a RocksDB database. It is only read, to be copied into segments.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use rocksdb::{DB, DBRecoveryMode};

use super::watermark::Watermark;
use super::{LogKey, LogStore};
use crate::directory::remove_tree;
use crate::error::AtPath;
use crate::{StorageError, base_options};

const ENTRIES: &str = "entries";
const BATCH_BYTES: usize = 1 << 20;

pub(crate) struct Format1Log {
    database: PathBuf,
    watermark: PathBuf,
}

impl Format1Log {
    pub fn find(group: &Path) -> Option<Self> {
        let log = Self {
            database: group.join("log"),
            watermark: group.join("log-watermark"),
        };
        log.database.exists().then_some(log)
    }

    pub fn copy_to(&self, log: &LogStore) -> Result<(), StorageError> {
        let mut options = base_options(false);
        // The default mode would drop everything after a damaged record, votes included.
        options.set_wal_recovery_mode(DBRecoveryMode::TolerateCorruptedTailRecords);
        options.set_track_and_verify_wals_in_manifest(true);
        options.set_atomic_flush(true);
        let db = DB::open_cf(&options, &self.database, [ENTRIES])?;
        Watermark::open(self.watermark.clone())?.check(db.latest_sequence_number())?;

        let (mut batch, mut bytes) = (log.batch(BATCH_BYTES), 0);
        let mut entries =
            db.raw_iterator_cf(db.cf_handle(ENTRIES).expect("opened with this family"));
        entries.seek_to_first();
        while let Some((key, entry)) = entries.item() {
            let index = key
                .try_into()
                .map_err(|_| StorageError::Damaged("a log entry has a bad key".into()))?;
            batch.append(u64::from_be_bytes(index), entry);
            bytes += entry.len();
            if bytes >= BATCH_BYTES {
                batch.commit()?;
                (batch, bytes) = (log.batch(BATCH_BYTES), 0);
            }
            entries.next();
        }
        entries.status()?;
        for key in [LogKey::Vote, LogKey::Committed, LogKey::Purged] {
            if let Some(value) = db.get([key as u8])? {
                batch.set(key, &value);
            }
        }
        batch.commit()
    }

    pub fn remove(self) -> Result<(), StorageError> {
        match fs::remove_file(&self.watermark) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error).at(&self.watermark),
            _ => remove_tree(&self.database),
        }
    }
}
