//! The Raft log: opaque entries by index, and a few named records.
//!
//! It is a series of frames, one for each commit, in segment files. A database would write every
//! entry twice, and would grow its file at each fsync, which takes twice as long as overwriting.

mod format_1;
mod frame;
mod places;
mod recovery;
mod segment;
mod watermark;
mod writer;

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

use crate::error::AtPath;
use crate::{EngineStats, Stopwatch, StorageError};
pub(crate) use format_1::Format1Log;
use frame::Draft;
use places::Places;
use segment::{SEGMENT_BYTES, Segment};
use writer::{SEGMENTS_PER_PURGE, Writer};

/// A write that takes this long counts as a stall.
const STALL_TIME: Duration = Duration::from_secs(1);

/// The numbers are part of the data format.
#[derive(Debug, Clone, Copy)]
pub enum LogKey {
    Vote = 1,
    Committed = 2,
    Purged = 3,
}

pub struct LogStore {
    directory: PathBuf,
    writer: Mutex<Writer>,
    /// Of the entries in synced frames.
    places: Mutex<Places>,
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
        let log = Self::new(directory, Writer::create(directory)?, Places::default());
        // From here on, a log without a frame is a damaged one.
        log.batch(0).commit()?;
        Ok(log)
    }

    pub(crate) fn open(directory: &Path) -> Result<Self, StorageError> {
        let (writer, places) = recovery::recover(directory)?;
        Ok(Self::new(directory, writer, places))
    }

    fn new(directory: &Path, writer: Writer, places: Places) -> Self {
        Self {
            directory: directory.to_owned(),
            writer: writer.into(),
            places: places.into(),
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

    pub fn record(&self, key: LogKey) -> Result<Option<Bytes>, StorageError> {
        Ok(self
            .writer
            .lock()
            .records
            .get(&(key as u32))
            .cloned()
            .map(Bytes::from))
    }

    /// The entries of `range` that are stored, with their indexes, until they add up to
    /// `bytes_max`. Purged entries may linger, so the caller must not ask for them.
    pub fn entries(
        &self,
        range: Range<u64>,
        bytes_max: usize,
    ) -> Result<Vec<(u64, Bytes)>, StorageError> {
        let _reading = self.reading.read();
        let (mut places, mut bytes) = (Vec::new(), 0);
        for (index, segment, place) in self.places.lock().from(range.start) {
            if index >= range.end || bytes >= bytes_max {
                break;
            }
            bytes += place.bytes as usize;
            places.push((index, segment, place));
        }
        let mut entries = Vec::with_capacity(places.len());
        for run in places.chunk_by(|(_, one, _), (_, next, _)| one == next) {
            let path = run[0].1.path(&self.directory);
            let lost = |cause: io::Error| match cause.kind() {
                ErrorKind::NotFound | ErrorKind::UnexpectedEof => {
                    StorageError::Damaged(format!("{path:?} is missing or cut short"))
                }
                _ => StorageError::Io {
                    path: path.clone(),
                    cause,
                },
            };
            let file = File::open(&path).map_err(lost)?;
            for &(index, _, place) in run {
                let mut entry = vec![0; place.bytes as usize];
                file.read_exact_at(&mut entry, place.offset.into())
                    .map_err(lost)?;
                if crc32fast::hash(&entry) != place.checksum {
                    return Err(StorageError::Damaged(format!(
                        "log entry {index} in {path:?} fails its checksum"
                    )));
                }
                entries.push((index, entry.into()));
            }
        }
        Ok(entries)
    }

    pub fn last_entry(&self, from: u64) -> Result<Option<Bytes>, StorageError> {
        let last = self.places.lock().last_index().filter(|&last| last >= from);
        let Some(last) = last else { return Ok(None) };
        Ok(self
            .entries(last..u64::MAX, 1)?
            .pop()
            .map(|(_, entry)| entry))
    }

    /// Lets go of the files that hold only entries below `index`, which the `Purged` record must
    /// already cover. Some are kept to be overwritten.
    pub fn drop_files_below(&self, index: u64) -> Result<(), StorageError> {
        let retired = self.retire_below(index)?;
        let room = self.writer.lock().room_for_spares();
        // Removing files can take long, and the writer does not wait for it.
        let spares = self.recycle(&retired, room);
        self.writer.lock().spares.extend(spares);
        Ok(())
    }

    /// Frees the space of the entries below `index`, but for those that share a file with a later
    /// one.
    pub fn compact_below(&self, index: u64) -> Result<(), StorageError> {
        {
            let mut writer = self.writer.lock();
            if self
                .places
                .lock()
                .last_index()
                .is_none_or(|last| last < index)
            {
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

    /// FairSemaphore up to `spares_max` of the segments into spares, and removes the rest.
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
            tracing::warn!(%error, "cannot clear away a purged file of the log; the next start will try again");
            self.failed_cleanups.fetch_add(1, Relaxed);
        }
        cleanup.ok()
    }

    fn retire_below(&self, index: u64) -> Result<Vec<Segment>, StorageError> {
        let retired = {
            let mut writer = self.writer.lock();
            let oldest_needed = {
                let mut places = self.places.lock();
                places.remove(0..index);
                places.oldest_segment()
            };
            writer.retire_before(oldest_needed)?
        };
        // Whoever looked a place up before it was forgotten has to finish first.
        drop(self.reading.write());
        Ok(retired)
    }
}

impl LogBatch<'_> {
    pub fn append(&mut self, index: u64, entry: &[u8]) {
        self.append_with(index, |buffer| buffer.extend_from_slice(entry));
    }

    /// `write` adds the entry to the end of the buffer, which saves a copy.
    pub fn append_with(&mut self, index: u64, write: impl FnOnce(&mut Vec<u8>)) {
        self.draft.append(index, write);
    }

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
        self.log.places.lock().add_frame(segment, offset, changes);
        Ok(())
    }
}
