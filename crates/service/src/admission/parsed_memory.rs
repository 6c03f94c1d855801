//! The memory for what is made from a request's body.

use parking_lot::Mutex;
use quorate_cluster::Reservation;

/// The most that parsing makes of a byte of a body, which is when messages or metadata entries are
/// tiny.
pub const PARSED_BYTES_PER_BYTE: usize = 16;

/// Counts against the project until it is dropped. The default is for a body too small to count.
#[derive(Default)]
pub struct ParsedMemory {
    reservation: Mutex<Option<Reservation>>,
    unzipped_bytes: usize,
}

impl ParsedMemory {
    /// `reservation` covers an estimate for parsing, and `unzipped_bytes` for the body itself.
    pub fn new(reservation: Reservation, unzipped_bytes: usize) -> Self {
        Self {
            reservation: Mutex::new(Some(reservation)),
            unzipped_bytes,
        }
    }

    /// Replaces the estimate of what parsing would make with what it has made.
    pub(crate) fn set_parsed_bytes(&self, bytes: usize) {
        if let Some(reservation) = &mut *self.reservation.lock() {
            reservation.resize(self.unzipped_bytes + bytes);
        }
    }
}
