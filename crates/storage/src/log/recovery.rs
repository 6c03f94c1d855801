//! Reads a log back, and tells a write that a crash cut short from damage.
//!
//! Only the last frame can be torn, since each is synced before the next is written. So a bad frame
//! is damage if a later frame, a later segment or the watermark shows that it had been synced.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::frame;
use super::index::EntryIndex;
use super::segment::{self, Segment};
use super::watermark::Watermark;
use super::writer::{ActiveSegment, WATERMARK, Writer};
use crate::error::{AtPath, StorageError};
use crate::proto::FrameTable;

/// The whole frames at the start of a segment.
struct Frames {
    /// With their offsets.
    tables: Vec<(u64, FrameTable)>,
    end: usize,
    next_sequence: u64,
}

/// Reads every segment, and gives what it takes to go on after the last whole frame.
pub(super) fn recover(directory: &Path) -> Result<(Writer, EntryIndex), StorageError> {
    let mut segments = segment::list(directory)?;
    let watermark = Watermark::open(directory.join(WATERMARK))?;
    let newest = *segments
        .last()
        .ok_or_else(|| damaged(directory, "has no segment"))?;
    let mut tail = read_tail(directory, newest)?;
    watermark.check(tail.next_sequence.saturating_sub(1))?;

    // A crash can leave retired segments in place.
    let log_start = log_start(directory, &segments, &tail)?;
    let retired: Vec<_> = segments
        .extract_if(.., |segment| segment.first_sequence < log_start)
        .collect();

    let mut locations = EntryIndex::default();
    let mut records = BTreeMap::new();
    let mut next_sequence = log_start;
    for &segment in &segments {
        if segment.first_sequence != next_sequence {
            let problem = format!("lacks frame {next_sequence}, or that fails its checksum");
            return Err(damaged(directory, &problem));
        }

        let frames = if segment == newest {
            &mut tail
        } else {
            &mut read(directory, segment)?.0
        };
        next_sequence = frames.next_sequence;
        for (offset, table) in frames.tables.drain(..) {
            locations.add_frame(segment, offset, table.changes);
            records = table.records;
        }
    }

    // Raft may acknowledge the last frame without writing another.
    watermark.raise(next_sequence - 1)?;
    segments.pop();
    let active = ActiveSegment::open(directory, newest, tail.end as u64)?;

    for segment in retired {
        if let Err(error) = segment.recycle(directory, false) {
            tracing::warn!(%error, "cannot clear away a purged file of the log");
        }
    }

    let mut writer = Writer::resume(directory, segments, active, next_sequence, watermark);
    writer.records = records;
    Ok((writer, locations))
}

/// The first frame that is still part of the log, by the word of the last.
fn log_start(directory: &Path, segments: &[Segment], tail: &Frames) -> Result<u64, StorageError> {
    let start_by = |frames: &Frames| frames.tables.last().map(|(_, last)| last.log_start);
    let mut start = start_by(tail);

    // A crash can leave the newest segment without a frame.
    if start.is_none()
        && let [.., earlier, _] = segments
    {
        let (frames, _) = read(directory, *earlier)?;
        start = start_by(&frames);
    }
    start.ok_or_else(|| damaged(directory, "has lost its last frames"))
}

/// Gives a segment's whole frames, and all the bytes of its file.
fn read(directory: &Path, segment: Segment) -> Result<(Frames, Vec<u8>), StorageError> {
    let path = segment.path(directory);
    let bytes = fs::read(&path).at(&path)?;

    let mut frames = Frames {
        tables: Vec::new(),
        end: 0,
        next_sequence: segment.first_sequence,
    };
    while let Some((table, length)) = frame::parse(&bytes[frames.end..], segment.salt)
        && table.sequence == frames.next_sequence
    {
        frames.tables.push((frames.end as u64, table));
        frames.end += length;
        frames.next_sequence += 1;
    }
    Ok((frames, bytes))
}

/// Reads the newest segment, and makes sure that what it read is on the disk.
fn read_tail(directory: &Path, segment: Segment) -> Result<Frames, StorageError> {
    let (frames, bytes) = read(directory, segment)?;
    let path = segment.path(directory);

    let is_frame_at = |offset: usize| frame::parse(&bytes[offset..], segment.salt).is_some();
    if (frames.end..bytes.len()).any(is_frame_at) {
        return Err(StorageError::Damaged(format!(
            "frame {} in {path:?} fails its checksum",
            frames.next_sequence
        )));
    }

    if let Some(&(offset, _)) = frames.tables.last() {
        // The process may have died before its fsync. And after one that failed, the kernel keeps
        // the pages but counts them as written, so syncing alone would not do.
        let file = File::options().write(true).open(&path).at(&path)?;
        file.write_all_at(&bytes[offset as usize..frames.end], offset)
            .and_then(|()| file.sync_data())
            .at(&path)?;
    }
    Ok(frames)
}

fn damaged(directory: &Path, problem: &str) -> StorageError {
    StorageError::Damaged(format!("the log in {directory:?} {problem}"))
}
