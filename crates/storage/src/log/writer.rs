//! Adds frames to the newest segment. A frame is synced before the next is written, and recovery
//! relies on that.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::frame::Draft;
use super::segment::{SEGMENT_BYTES, Segment};
use super::watermark::Watermark;
use crate::StorageError;
use crate::directory::sync;
use crate::error::AtPath;
use crate::proto::LogChange;

pub(super) const WATERMARK: &str = "watermark";
/// Writing part of a page would make the kernel read the rest first.
const PAGE_BYTES: u64 = 4 << 10;
/// A small frame that has to grow its file fills this much with zeros, so that the next ones only
/// overwrite.
const GROWTH_BYTES: u64 = 256 << 10;
const SMALL_FRAME_BYTES: u64 = GROWTH_BYTES / 8;
pub(super) const SEGMENTS_PER_PURGE: u64 = 32;
const SPARES_MAX: usize = SEGMENTS_PER_PURGE as usize * 5 / 4;

pub(super) struct Writer {
    directory: PathBuf,
    /// Oldest first, without the active one.
    closed: Vec<Segment>,
    active: Active,
    pub spares: Vec<PathBuf>,
    /// Every frame repeats them all, so that none goes with an old segment.
    pub records: BTreeMap<u32, Vec<u8>>,
    /// A segment takes no frame that would end past this, unless it is its first.
    pub segment_bytes: u64,
    next_sequence: u64,
    watermark: Watermark,
    /// Why a change to the files failed. Nobody knows what they hold since, so no other may follow.
    failure: Option<String>,
}

pub(super) struct Active {
    segment: Segment,
    path: PathBuf,
    file: File,
    file_bytes: u64,
    /// Where the next frame goes.
    end: u64,
}

impl Active {
    pub fn open(directory: &Path, segment: Segment, end: u64) -> Result<Self, StorageError> {
        let path = segment.path(directory);
        let file = File::options()
            .write(true)
            .create(true)
            .truncate(false)
            .open(&path)
            .at(&path)?;
        // No frame may be acknowledged in a file whose name a power cut could take back.
        sync(directory)?;
        Ok(Self {
            segment,
            file_bytes: file.metadata().at(&path)?.len(),
            path,
            file,
            end,
        })
    }

    fn write(&mut self, mut frame: Vec<u8>, segment_bytes: u64) -> Result<(), StorageError> {
        let (start, frame_bytes) = (self.end, frame.len() as u64);
        let end = start + frame_bytes;
        let grows_ahead = end > self.file_bytes && frame_bytes <= SMALL_FRAME_BYTES;
        let padded_end = end.next_multiple_of(if grows_ahead {
            GROWTH_BYTES.min(segment_bytes)
        } else {
            PAGE_BYTES
        });
        frame.resize((padded_end - start) as usize, 0);
        self.file
            .write_all_at(&frame, start)
            .and_then(|()| self.file.sync_data())
            .at(&self.path)?;
        (self.end, self.file_bytes) = (end, self.file_bytes.max(padded_end));
        Ok(())
    }
}

impl Writer {
    pub fn create(directory: &Path) -> Result<Self, StorageError> {
        let watermark = Watermark::open(directory.join(WATERMARK))?;
        Ok(Self::resume(
            directory,
            Vec::new(),
            Active::open(directory, Segment::starting_at(1), 0)?,
            1,
            watermark,
        ))
    }

    pub fn resume(
        directory: &Path,
        closed: Vec<Segment>,
        active: Active,
        next_sequence: u64,
        watermark: Watermark,
    ) -> Self {
        let (directory, segment_bytes) = (directory.to_owned(), *SEGMENT_BYTES.end());
        Self {
            directory,
            closed,
            active,
            spares: Vec::new(),
            records: BTreeMap::new(),
            segment_bytes,
            next_sequence,
            watermark,
            failure: None,
        }
    }

    /// Returns where the frame went, once it is synced.
    pub fn write(
        &mut self,
        mut draft: Draft,
    ) -> Result<(Segment, u64, Vec<LogChange>), StorageError> {
        for (key, value) in &self.records {
            draft
                .table
                .records
                .entry(*key)
                .or_insert_with(|| value.clone());
        }
        draft.table.sequence = self.next_sequence;
        draft.table.log_start = self
            .closed
            .first()
            .unwrap_or(&self.active.segment)
            .first_sequence;
        if self.active.end > 0 && self.active.end + draft.frame_bytes() > self.segment_bytes {
            let spare = self.spares.pop();
            self.start_segment(spare)?;
        }
        self.change_files(|writer| {
            let Active {
                segment,
                end: offset,
                ..
            } = writer.active;
            let (frame, table) = draft.finish(segment.salt);
            writer.active.write(frame, writer.segment_bytes)?;
            writer.watermark.raise(table.sequence)?;
            if offset == 0 {
                // The loss of this whole file would otherwise go unnoticed after a power cut.
                writer.watermark.sync()?;
            }
            writer.next_sequence += 1;
            writer.records = table.records;
            Ok((segment, offset, table.changes))
        })
    }

    /// Goes on in a new and empty file, so that all the others can be retired.
    pub fn start_unused_segment(&mut self) -> Result<(), StorageError> {
        if self.active.end > 0 {
            self.start_segment(None)
        } else {
            Ok(())
        }
    }

    /// Takes the segments before `oldest_needed`, or else all closed ones, out of the log. Their
    /// files are the caller's.
    pub fn retire_before(
        &mut self,
        oldest_needed: Option<Segment>,
    ) -> Result<Vec<Segment>, StorageError> {
        let count = self
            .closed
            .partition_point(|segment| oldest_needed.is_none_or(|needed| *segment < needed));
        let retired: Vec<_> = self.closed.drain(..count).collect();
        if !retired.is_empty() {
            // The log must say where it starts before a file goes, or recovery would miss that
            // file.
            self.write(Draft::new(0))?;
        }
        Ok(retired)
    }

    pub fn room_for_spares(&self) -> usize {
        SPARES_MAX.saturating_sub(self.spares.len())
    }

    fn start_segment(&mut self, spare: Option<PathBuf>) -> Result<(), StorageError> {
        self.change_files(|writer| {
            let segment = Segment::starting_at(writer.next_sequence);
            if let Some(spare) = spare {
                fs::rename(&spare, segment.path(&writer.directory)).at(&spare)?;
            }
            let earlier = std::mem::replace(
                &mut writer.active,
                Active::open(&writer.directory, segment, 0)?,
            );
            writer.closed.push(earlier.segment);
            Ok(())
        })
    }

    fn change_files<T>(
        &mut self,
        change: impl FnOnce(&mut Self) -> Result<T, StorageError>,
    ) -> Result<T, StorageError> {
        // Either caller's error may be the one that the node stops with, so both name the cause.
        if let Some(cause) = &self.failure {
            return Err(StorageError::Database(cause.clone()));
        }
        change(self).inspect_err(|error| self.failure = Some(error.to_string()))
    }
}
