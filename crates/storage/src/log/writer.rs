//! Adds frames to the newest segment. A frame is synced before the next is written, and recovery
//! relies on that.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::frame::Draft;
use super::segment::{SEGMENT_BYTES, Segment};
use super::watermark::Watermark;
use crate::error::{AtPath, StorageError};
use crate::files::sync;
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
    active: ActiveSegment,
    /// The files of purged segments, to be overwritten.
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

/// The newest segment, which takes the frames.
pub(super) struct ActiveSegment {
    segment: Segment,
    path: PathBuf,
    file: File,
    file_bytes: u64,
    /// Where the next frame goes.
    end: u64,
}

impl ActiveSegment {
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
        let start = self.end;
        let frame_bytes = frame.len() as u64;
        let end = start + frame_bytes;

        let grows_ahead = end > self.file_bytes && frame_bytes <= SMALL_FRAME_BYTES;
        let alignment = if grows_ahead {
            GROWTH_BYTES.min(segment_bytes)
        } else {
            PAGE_BYTES
        };
        let padded_end = end.next_multiple_of(alignment);
        frame.resize((padded_end - start) as usize, 0);

        self.file
            .write_all_at(&frame, start)
            .and_then(|()| self.file.sync_data())
            .at(&self.path)?;

        self.end = end;
        self.file_bytes = self.file_bytes.max(padded_end);
        Ok(())
    }
}

impl Writer {
    pub fn create(directory: &Path) -> Result<Self, StorageError> {
        let watermark = Watermark::open(directory.join(WATERMARK))?;
        let active = ActiveSegment::open(directory, Segment::starting_at(1), 0)?;
        Ok(Self::resume(directory, Vec::new(), active, 1, watermark))
    }

    pub fn resume(
        directory: &Path,
        closed: Vec<Segment>,
        active: ActiveSegment,
        next_sequence: u64,
        watermark: Watermark,
    ) -> Self {
        Self {
            directory: directory.to_owned(),
            closed,
            active,
            spares: Vec::new(),
            records: BTreeMap::new(),
            segment_bytes: *SEGMENT_BYTES.end(),
            next_sequence,
            watermark,
            failure: None,
        }
    }

    /// Returns the frame's segment, its offset there and its changes, once it is synced.
    pub fn write(
        &mut self,
        mut draft: Draft,
    ) -> Result<(Segment, u64, Vec<LogChange>), StorageError> {
        let table = &mut draft.table;
        for (key, value) in &self.records {
            table.records.entry(*key).or_insert_with(|| value.clone());
        }
        let oldest = self.closed.first().unwrap_or(&self.active.segment);
        table.log_start = oldest.first_sequence;
        table.sequence = self.next_sequence;

        if self.active.end > 0 && self.active.end + draft.frame_bytes() > self.segment_bytes {
            let spare = self.spares.pop();
            self.start_segment(spare)?;
        }

        self.change_files(|writer| {
            let segment = writer.active.segment;
            let offset = writer.active.end;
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

    pub fn spares_wanted(&self) -> usize {
        SPARES_MAX.saturating_sub(self.spares.len())
    }

    fn start_segment(&mut self, spare: Option<PathBuf>) -> Result<(), StorageError> {
        self.change_files(|writer| {
            let segment = Segment::starting_at(writer.next_sequence);
            if let Some(spare) = spare {
                fs::rename(&spare, segment.path(&writer.directory)).at(&spare)?;
            }

            let active = ActiveSegment::open(&writer.directory, segment, 0)?;
            let earlier = std::mem::replace(&mut writer.active, active);
            writer.closed.push(earlier.segment);
            Ok(())
        })
    }

    /// Runs `change`, unless an earlier one failed.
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
