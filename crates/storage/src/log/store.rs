//! The log as Raft uses it: append, read, truncate and purge.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

use super::frame::Draft;
use super::index::{EntryIndex, Location};
use super::recovery;
use super::segment::{SEGMENT_BYTES, Segment};
use super::writer::{SEGMENTS_PER_PURGE, Writer};
use crate::error::{AtPath, StorageError};
use crate::stats::EngineStats;
use crate::stopwatch::Stopwatch;

/// A write that takes this long counts as a stall.
const STALL_TIME: Duration = Duration::from_secs(1);

/// The records that Raft keeps beside its entries. The numbers are part of the data format.
#[derive(Debug, Clone, Copy)]
pub enum LogKey {
    /// The node's term, and whom it voted for in it.
    Vote = 1,
    /// An entry that is known to be committed.
    Committed = 2,
    /// The last entry that has been dropped from the start of the log.
    Purged = 3,
}

/// One node's Raft log. Reads of entries do not wait for a commit's fsync.
pub struct LogStore {
    directory: PathBuf,
    writer: Mutex<Writer>,
    /// Of the entries in synced frames.
    locations: Mutex<EntryIndex>,
    /// Shared by readers, so that no segment is reused under them.
    reading: RwLock<()>,
    commits: Stopwatch,
    failed_cleanups: AtomicU64,
}

/// Changes that become durable together.
pub struct LogBatch<'a> {
    log: &'a LogStore,
    draft: Draft,
}

impl LogStore {
    /// Makes an empty log in a directory that does not exist yet.
    pub(crate) fn create(directory: &Path) -> Result<Self, StorageError> {
        fs::create_dir(directory).at(directory)?;
        let log = Self::new(directory, Writer::create(directory)?, EntryIndex::default());

        // From here on, a log without a frame is a damaged one.
        log.batch(0).commit()?;
        Ok(log)
    }

    pub(crate) fn open(directory: &Path) -> Result<Self, StorageError> {
        let (writer, locations) = recovery::recover(directory)?;
        Ok(Self::new(directory, writer, locations))
    }

    fn new(directory: &Path, writer: Writer, locations: EntryIndex) -> Self {
        Self {
            directory: directory.to_owned(),
            writer: writer.into(),
            locations: locations.into(),
            reading: ().into(),
            commits: Stopwatch::default(),
            failed_cleanups: AtomicU64::new(0),
        }
    }

    /// Sizes the segments for a log that is purged about every `bytes`, so that little of what is
    /// purged lingers.
    pub fn expect_purges_every(&self, bytes: u64) {
        let wanted =
            (bytes / SEGMENTS_PER_PURGE).clamp(*SEGMENT_BYTES.start(), *SEGMENT_BYTES.end());
        self.writer.lock().segment_bytes = wanted.next_power_of_two();
    }

    /// `expected_bytes` only sizes the buffer.
    pub fn batch(&self, expected_bytes: usize) -> LogBatch<'_> {
        LogBatch {
            log: self,
            draft: Draft::new(expected_bytes),
        }
    }

    pub fn stats(&self) -> Result<EngineStats, StorageError> {
        // Files come and go meanwhile.
        let files = fs::read_dir(&self.directory)
            .at(&self.directory)?
            .filter_map(|file| file.ok()?.metadata().ok());
        Ok(EngineStats {
            file_bytes: files.map(|file| file.len()).sum(),
            is_stalled: self.is_stalled(),
            background_errors: self.failed_cleanups.load(Relaxed),
        })
    }

    /// How long commits take. Does not touch the disk.
    pub fn commit_times(&self) -> &Stopwatch {
        &self.commits
    }

    /// As in [`stats`](Self::stats), without touching the disk.
    pub fn is_stalled(&self) -> bool {
        self.commits
            .running_for()
            .is_some_and(|time| time >= STALL_TIME)
    }

    /// The value last committed under the key.
    pub fn record(&self, key: LogKey) -> Result<Option<Bytes>, StorageError> {
        let writer = self.writer.lock();
        Ok(writer.records.get(&(key as u32)).cloned().map(Bytes::from))
    }

    /// The entries of `range` that are stored, with their indexes, until they add up to
    /// `bytes_max`. Purged entries may linger, so the caller must not ask for them.
    pub fn entries(
        &self,
        range: Range<u64>,
        bytes_max: usize,
    ) -> Result<Vec<(u64, Bytes)>, StorageError> {
        let _reading = self.reading.read();

        let mut locations = Vec::new();
        let mut bytes = 0;
        for (index, segment, location) in self.locations.lock().from(range.start) {
            if index >= range.end || bytes >= bytes_max {
                break;
            }
            bytes += location.bytes as usize;
            locations.push((index, segment, location));
        }

        let mut entries = Vec::with_capacity(locations.len());
        for run in locations.chunk_by(|(_, one, _), (_, next, _)| one == next) {
            let (_, segment, _) = run[0];
            let path = segment.path(&self.directory);
            let file = File::open(&path).map_err(|cause| read_error(&path, cause))?;
            for &(index, _, location) in run {
                entries.push((index, read_entry(&file, &path, index, location)?));
            }
        }
        Ok(entries)
    }

    /// `None` unless there is one at `from` or later.
    pub fn last_entry(&self, from: u64) -> Result<Option<Bytes>, StorageError> {
        let last = self.locations.lock().last_index();
        let Some(last) = last.filter(|&last| last >= from) else {
            return Ok(None);
        };

        let mut entries = self.entries(last..u64::MAX, 1)?;
        Ok(entries.pop().map(|(_, entry)| entry))
    }

    /// Lets go of the files that hold only entries below `index`, which the `Purged` record must
    /// already cover. Some are kept to be overwritten.
    pub fn drop_files_below(&self, index: u64) -> Result<(), StorageError> {
        let retired = self.retire_below(index)?;
        let spares_wanted = self.writer.lock().spares_wanted();

        // Removing files can take long, and the writer does not wait for it.
        let spares = self.recycle(&retired, spares_wanted);
        self.writer.lock().spares.extend(spares);
        Ok(())
    }

    /// Frees the space of the entries below `index`, but for those that share a file with a later
    /// one.
    pub fn compact_below(&self, index: u64) -> Result<(), StorageError> {
        {
            let mut writer = self.writer.lock();
            let last = self.locations.lock().last_index();
            if last.is_none_or(|last| last < index) {
                writer.start_unused_segment()?;
            }
        }

        self.recycle(&self.retire_below(index)?, 0);
        let spares = std::mem::take(&mut self.writer.lock().spares);
        for spare in spares {
            self.tolerate(fs::remove_file(&spare).at(&spare));
        }
        Ok(())
    }

    /// Turns up to `spares_max` of the segments into spares, and removes the rest.
    fn recycle(&self, retired: &[Segment], spares_max: usize) -> Vec<PathBuf> {
        let mut spares = Vec::new();
        for segment in retired {
            let recycled = segment.recycle(&self.directory, spares.len() < spares_max);
            spares.extend(self.tolerate(recycled).flatten());
        }
        spares
    }

    /// A file that has left the log costs only its space, which is no reason to stop the node.
    fn tolerate<T>(&self, cleanup: Result<T, StorageError>) -> Option<T> {
        if let Err(error) = &cleanup {
            tracing::warn!(
                %error,
                "cannot clear away a purged file of the log; the next start will try again"
            );
            self.failed_cleanups.fetch_add(1, Relaxed);
        }
        cleanup.ok()
    }

    /// Forgets the entries below `index`, and gives the segments that nobody can read any more.
    fn retire_below(&self, index: u64) -> Result<Vec<Segment>, StorageError> {
        let retired = {
            let mut writer = self.writer.lock();
            let oldest_needed = {
                let mut locations = self.locations.lock();
                locations.remove(0..index);
                locations.oldest_segment()
            };
            writer.retire_before(oldest_needed)?
        };

        // Whoever looked an entry up before it was forgotten has to finish first.
        drop(self.reading.write());
        Ok(retired)
    }
}

fn read_entry(
    file: &File,
    path: &Path,
    index: u64,
    location: Location,
) -> Result<Bytes, StorageError> {
    let mut entry = vec![0; location.bytes as usize];
    file.read_exact_at(&mut entry, location.offset.into())
        .map_err(|cause| read_error(path, cause))?;

    if crc32fast::hash(&entry) != location.checksum {
        let problem = format!("log entry {index} in {path:?} fails its checksum");
        return Err(StorageError::Damaged(problem));
    }
    Ok(entry.into())
}

fn read_error(path: &Path, cause: io::Error) -> StorageError {
    match cause.kind() {
        ErrorKind::NotFound | ErrorKind::UnexpectedEof => {
            StorageError::Damaged(format!("{path:?} is missing or cut short"))
        }
        _ => StorageError::Io {
            path: path.to_owned(),
            cause,
        },
    }
}

impl LogBatch<'_> {
    /// Replaces any entry that has this index.
    pub fn append(&mut self, index: u64, entry: &[u8]) {
        self.append_with(index, |buffer| buffer.extend_from_slice(entry));
    }

    /// `write` adds the entry to the end of the buffer, which saves a copy.
    pub fn append_with(&mut self, index: u64, write: impl FnOnce(&mut Vec<u8>)) {
        self.draft.append(index, write);
    }

    /// Removes the entries with these indexes, as when a new leader overrules them.
    pub fn remove(&mut self, range: Range<u64>) {
        if !range.is_empty() {
            self.draft.remove(range);
        }
    }

    pub fn set(&mut self, key: LogKey, value: &[u8]) {
        self.draft.table.records.insert(key as u32, value.to_vec());
    }

    /// Returns once the changes are fsynced.
    pub fn commit(self) -> Result<(), StorageError> {
        let _lap = self.log.commits.start();
        let mut writer = self.log.writer.lock();
        let (segment, offset, changes) = writer.write(self.draft)?;
        self.log
            .locations
            .lock()
            .add_frame(segment, offset, changes);
        Ok(())
    }
}
