//! One commit on disk. Numbers are big-endian.
//!
//! ```text
//! 8 bytes  the segment's salt
//! 4 bytes  the length of the entries
//! 4 bytes  the length of the table
//! 4 bytes  the table's CRC-32
//!          the entries, one after another
//!          a FrameTable, which has the length and the CRC-32 of each
//! ```

use std::ops::Range;

use prost::Message;

use crate::proto::{FrameTable, LogChange};

pub(super) const HEADER_BYTES: usize = 20;
/// Space for the table, and for the zeros up to the end of a page.
const TRAILER_BYTES: usize = 8 << 10;

/// A frame that is being put together, and has no segment yet.
pub(super) struct Draft {
    bytes: Vec<u8>,
    pub table: FrameTable,
}

impl Draft {
    pub fn new(expected_bytes: usize) -> Self {
        let mut bytes = Vec::with_capacity(HEADER_BYTES + expected_bytes + TRAILER_BYTES);
        bytes.resize(HEADER_BYTES, 0);
        Self {
            bytes,
            table: FrameTable::default(),
        }
    }

    pub fn append(&mut self, index: u64, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        write(&mut self.bytes);

        let entry = &self.bytes[start..];
        let entry_bytes = length(entry.len());
        let entry_checksum = crc32fast::hash(entry);
        self.table.changes.push(LogChange {
            index,
            removed_below: None,
            entry_bytes,
            entry_checksum,
        });
    }

    pub fn remove(&mut self, range: Range<u64>) {
        let removal = LogChange {
            index: range.start,
            removed_below: Some(range.end),
            ..LogChange::default()
        };
        self.table.changes.push(removal);
    }

    pub fn frame_bytes(&self) -> u64 {
        (self.bytes.len() + self.table.encoded_len()) as u64
    }

    /// Gives the bytes to write to the segment with this salt.
    pub fn finish(self, salt: u64) -> (Vec<u8>, FrameTable) {
        let Self { mut bytes, table } = self;
        let table_start = bytes.len();
        table.encode_raw(&mut bytes);

        let encoded = &bytes[table_start..];
        let words = [
            length(table_start - HEADER_BYTES),
            length(encoded.len()),
            crc32fast::hash(encoded),
        ];
        bytes[..8].copy_from_slice(&salt.to_be_bytes());
        bytes[8..HEADER_BYTES].copy_from_slice(words.map(u32::to_be_bytes).as_flattened());
        (bytes, table)
    }
}

/// A size or an offset, as a frame stores it.
pub(super) fn length(bytes: usize) -> u32 {
    u32::try_from(bytes).expect("the bytes that wait for one fsync are bounded far below 4 GiB")
}

/// The table and the length of the frame that `bytes` begin with, if that is whole and has this
/// salt.
pub(super) fn parse(bytes: &[u8], salt: u64) -> Option<(FrameTable, usize)> {
    let (words, rest) = bytes
        .strip_prefix(&salt.to_be_bytes())?
        .split_first_chunk::<12>()?;
    let [entries_bytes, table_bytes, checksum] =
        [0, 1, 2].map(|word| u32::from_be_bytes(words.as_chunks().0[word]));

    let (mut entries, rest) = rest.split_at_checked(entries_bytes as usize)?;
    let encoded = rest
        .get(..table_bytes as usize)
        .filter(|encoded| crc32fast::hash(encoded) == checksum)?;

    // Zeros pass as an empty table.
    let table = FrameTable::decode(encoded)
        .ok()
        .filter(|table| table.sequence > 0)?;

    for change in &table.changes {
        let entry = entries.split_off(..change.entry_bytes as usize)?;
        if crc32fast::hash(entry) != change.entry_checksum {
            return None;
        }
    }

    let frame_bytes = HEADER_BYTES + entries_bytes as usize + encoded.len();
    entries.is_empty().then_some((table, frame_bytes))
}
