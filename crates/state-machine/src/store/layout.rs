//! What a store may know about the keys. Each begins with one byte, the tag of its table.

/// Tags stay below 128, and no table has this one, so a store may keep its own records under it.
pub const RESERVED_TAG: u8 = 0;
/// Bodies are large and never change, so a store may want to keep them apart.
pub const BODY_TAG: u8 = 7;
/// These tables have small records whose keys end in a serial number, so a store may want to keep
/// neighbours together.
pub const SERIAL_TAGS: [u8; 5] = [6, 8, 9, 10, 11];
/// How many consecutive serial numbers are neighbours. It and the tags above are part of the data
/// format.
pub const NEIGHBOURS: usize = 64;
