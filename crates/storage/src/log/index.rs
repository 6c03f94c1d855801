//! Where each entry is. This is all the memory that the log's length costs: 12 bytes an entry.

use std::collections::BTreeMap;
use std::ops::Range;

use super::frame::{self, HEADER_BYTES};
use super::segment::Segment;
use crate::proto::LogChange;

/// Where an entry is in its segment's file.
#[derive(Clone, Copy)]
pub(super) struct Location {
    pub offset: u32,
    pub bytes: u32,
    pub checksum: u32,
}

/// Consecutive entries in one segment.
struct Run {
    segment: Segment,
    locations: Vec<Location>,
}

/// By the index of each run's first entry. No run is empty.
#[derive(Default)]
pub(super) struct EntryIndex(BTreeMap<u64, Run>);

impl EntryIndex {
    /// Takes in the changes of a frame that has been synced.
    pub fn add_frame(&mut self, segment: Segment, frame_offset: u64, changes: Vec<LogChange>) {
        let mut offset = frame::length(frame_offset as usize + HEADER_BYTES);
        for change in changes {
            if let Some(end) = change.removed_below {
                self.remove(change.index..end);
            } else {
                let location = Location {
                    offset,
                    bytes: change.entry_bytes,
                    checksum: change.entry_checksum,
                };
                self.insert(change.index, segment, location);
                offset += change.entry_bytes;
            }
        }
    }

    fn insert(&mut self, index: u64, segment: Segment, location: Location) {
        if let Some(mut last) = self.0.last_entry() {
            let first = *last.key();
            let run = last.get_mut();
            if run.segment == segment && first + run.locations.len() as u64 == index {
                return run.locations.push(location);
            }
            run.locations.shrink_to_fit();
        }

        self.remove(index..index + 1);
        let locations = vec![location];
        self.0.insert(index, Run { segment, locations });
    }

    pub fn remove(&mut self, range: Range<u64>) {
        self.split_at(range.start);
        self.split_at(range.end);
        self.0.extract_if(range, |_, _| true).for_each(drop);
    }

    /// The entries from `start` on, in order of index.
    pub fn from(&self, start: u64) -> impl Iterator<Item = (u64, Segment, Location)> {
        let first_run = self
            .0
            .range(..=start)
            .next_back()
            .map_or(start, |(&first, _)| first);

        self.0.range(first_run..).flat_map(move |(&first, run)| {
            let skipped = start.saturating_sub(first) as usize;
            let rest = run.locations.get(skipped..).unwrap_or_default();
            rest.iter()
                .zip(start.max(first)..)
                .map(|(&location, index)| (index, run.segment, location))
        })
    }

    pub fn last_index(&self) -> Option<u64> {
        self.0
            .last_key_value()
            .map(|(first, run)| first + run.locations.len() as u64 - 1)
    }

    pub fn oldest_segment(&self) -> Option<Segment> {
        self.0.values().map(|run| run.segment).min()
    }

    /// Makes `index` the first of a run, if it is inside one.
    fn split_at(&mut self, index: u64) {
        if let Some((&first, run)) = self.0.range_mut(..index).next_back()
            && index - first < run.locations.len() as u64
        {
            let rest = Run {
                segment: run.segment,
                locations: run.locations.split_off((index - first) as usize),
            };
            self.0.insert(index, rest);
        }
    }
}
