//! The log's files: `SEQUENCE-SALT.log` for a segment, and `.spare` for one that waits to be
//! overwritten.

use std::fs;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use crate::error::{AtPath, StorageError};

/// The sizes that a segment may be given.
pub(super) const SEGMENT_BYTES: RangeInclusive<u64> = 16 << 10..=4 << 20;
const SPARE: &str = "spare";

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Segment {
    /// The number of its first frame.
    pub first_sequence: u64,
    /// Begins each of its frames. It is random, so that neither what the file held before nor a
    /// message's body can pass for one.
    pub salt: u64,
}

impl Segment {
    pub fn starting_at(first_sequence: u64) -> Self {
        Self {
            first_sequence,
            salt: rand::random::<u64>().max(1),
        }
    }

    pub fn path(self, directory: &Path) -> PathBuf {
        directory.join(format!(
            "{:016x}-{:016x}.log",
            self.first_sequence, self.salt
        ))
    }

    /// Removes a retired segment's file, or keeps it as a spare if one is wanted and it has a fit
    /// size.
    pub fn recycle(
        self,
        directory: &Path,
        wants_spare: bool,
    ) -> Result<Option<PathBuf>, StorageError> {
        let path = self.path(directory);
        if !path.exists() {
            return Ok(None);
        }

        if wants_spare && fs::metadata(&path).at(&path)?.len() <= *SEGMENT_BYTES.end() {
            let spare = path.with_extension(SPARE);
            fs::rename(&path, &spare).at(&path)?;
            return Ok(Some(spare));
        }

        fs::remove_file(&path).at(&path)?;
        Ok(None)
    }

    fn of(path: &Path) -> Option<Self> {
        let name = path.file_name()?.to_str()?;
        let (sequence, salt) = name.strip_suffix(".log")?.split_once('-')?;
        Some(Self {
            first_sequence: u64::from_str_radix(sequence, 16).ok()?,
            salt: u64::from_str_radix(salt, 16).ok()?,
        })
    }
}

/// The segments, oldest first. Spares are removed.
pub(super) fn list(directory: &Path) -> Result<Vec<Segment>, StorageError> {
    let mut segments = Vec::new();
    for file in fs::read_dir(directory).at(directory)? {
        let path = file.at(directory)?.path();
        segments.extend(Segment::of(&path));
        if path.extension().is_some_and(|extension| extension == SPARE) {
            fs::remove_file(&path).at(&path)?;
        }
    }

    segments.sort_unstable();
    Ok(segments)
}
