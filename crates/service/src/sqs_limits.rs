//! The limits of SQS. Its clients rely on these figures, so they are no settings.

use std::ops::RangeInclusive;

/// Of a message's text and attributes, and of all the messages of one send.
pub const MESSAGE_BYTES_MAX: u32 = 1 << 20;
/// Messages in one send or receive, and receipts in one request.
pub const BATCH_MAX: u32 = 10;
/// Of a queue's name, `.fifo` included.
pub const NAME_CHARS_MAX: usize = 80;

pub const DELAY_S: RangeInclusive<u32> = 0..=900;
pub const VISIBILITY_S: RangeInclusive<u32> = 0..=12 * 3600;
pub const WAIT_S: RangeInclusive<u32> = 0..=20;

/// How long a deduplication id or the id of a receive's attempt counts.
pub const DEDUPLICATION_WINDOW_S: u32 = 300;
