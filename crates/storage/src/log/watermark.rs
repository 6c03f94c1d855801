//! How far the log is known to have been synced.
//!
//! A log whose last frames were lost looks like one that ended in a crash. One that is behind this
//! file has lost data.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use crate::error::{AtPath, StorageError};

/// A file with the number of the last synced frame, and then its inverse as a check.
pub(super) struct Watermark {
    file: File,
    path: PathBuf,
}

impl Watermark {
    pub fn open(path: PathBuf) -> Result<Self, StorageError> {
        let file = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .open(&path)
            .at(&path)?;
        Ok(Self { file, path })
    }

    /// Fails if a frame later than `last_sequence` had been synced.
    pub fn check(&self, last_sequence: u64) -> Result<(), StorageError> {
        let mut words = [[0; 8]; 2];
        // The file is seldom synced, so after a power cut it may be old, empty or torn. That proves
        // nothing.
        if self.file.read_exact_at(words.as_flattened_mut(), 0).is_ok()
            && let [sequence, inverse] = words.map(u64::from_be_bytes)
            && sequence == !inverse
            && sequence > last_sequence
        {
            return Err(StorageError::Damaged(
                "the log has lost writes that it had synced".into(),
            ));
        }
        Ok(())
    }

    /// Call it once the frame is synced.
    pub fn raise(&self, sequence: u64) -> Result<(), StorageError> {
        let words = [sequence, !sequence].map(u64::to_be_bytes);
        self.file
            .write_all_at(words.as_flattened(), 0)
            .at(&self.path)
    }

    pub fn sync(&self) -> Result<(), StorageError> {
        self.file.sync_data().at(&self.path)
    }
}
