//! Undoes gzip, within a bound on the work as well as on the output.
//!
//! Every gzip member and every block makes the decoder build its tables again, and an empty one
//! takes only a few bytes. So a small body can cost seconds and give no output at all.

use std::io::{self, BufRead, Read};
use std::time::{Duration, Instant};

use bytes::Bytes;
use flate2::bufread::GzDecoder;

use crate::error::{Error, Result, too_large};

/// How much excess is counted, and thrown away, in order to say by how much a body is too large.
pub(super) const COUNTED_EXCESS_BYTES_MAX: u64 = 4 << 20;

/// Tools that write several members put tens of kilobytes in each.
const MEMBERS_MAX: usize = 1024;
/// The decoder does not show where blocks end, so they are bounded by time. An ordinary body needs
/// a twentieth of it.
const WORK_MIN: Duration = Duration::from_millis(50);
/// For each byte that the body may unzip to.
const WORK_PER_BYTE: Duration = Duration::from_nanos(100);
/// The input is timed in steps of this size.
const STEP_BYTES: usize = 512;
/// A step counts for no more than this, so a thread that loses its core does not count the pause as
/// work.
const STEP_WORK_MAX: Duration = Duration::from_millis(2);

pub(super) fn decode(zipped: &[u8], bytes_max: u64) -> Result<Bytes> {
    let mut input = TimedInput::new(zipped, WORK_MIN + WORK_PER_BYTE * bytes_max as u32);
    let mut plain = Vec::new();
    let mut excess = 0;
    for _ in 0..MEMBERS_MAX {
        let mut member = GzDecoder::new(&mut input);
        let bytes_left = bytes_max - plain.len() as u64;
        let read = member.by_ref().take(bytes_left).read_to_end(&mut plain);
        let mut past_limit = member.take(COUNTED_EXCESS_BYTES_MAX - excess);
        let counted = read.and_then(|_| io::copy(&mut past_limit, &mut io::sink()));
        excess += counted.map_err(|error| match error.kind() {
            io::ErrorKind::TimedOut => too_much_work("it has too many small blocks"),
            _ => Error::BadBody(format!("the body is not valid gzip: {error}")),
        })?;

        let is_exact = excess < COUNTED_EXCESS_BYTES_MAX;
        if is_exact && !input.rest.is_empty() {
            continue;
        }
        if excess > 0 {
            let bytes = bytes_max + excess;
            let problem = too_large("the unzipped request body", bytes, bytes_max, is_exact);
            return Err(Error::TooLarge(problem));
        }
        plain.shrink_to_fit();
        return Ok(plain.into());
    }
    Err(too_much_work(&format!("it has over {MEMBERS_MAX} members")))
}

fn too_much_work(cause: &str) -> Error {
    Error::BadBody(format!(
        "the gzip body takes too much work to unzip: {cause}; zip it in one piece"
    ))
}

/// Fails with `TimedOut` once its reader has spent too long on it.
struct TimedInput<'a> {
    rest: &'a [u8],
    step_bytes_left: usize,
    step_started: Instant,
    work_left: Duration,
}

impl<'a> TimedInput<'a> {
    fn new(input: &'a [u8], work_left: Duration) -> Self {
        Self {
            rest: input,
            step_bytes_left: STEP_BYTES,
            step_started: Instant::now(),
            work_left,
        }
    }
}

impl BufRead for TimedInput<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.step_bytes_left == 0 {
            let work = self.step_started.elapsed().min(STEP_WORK_MAX);
            self.work_left = self
                .work_left
                .checked_sub(work)
                .ok_or(io::ErrorKind::TimedOut)?;
            self.step_bytes_left = STEP_BYTES;
            self.step_started = Instant::now();
        }
        Ok(&self.rest[..self.step_bytes_left.min(self.rest.len())])
    }

    fn consume(&mut self, bytes: usize) {
        self.rest = &self.rest[bytes..];
        self.step_bytes_left -= bytes;
    }
}

impl Read for TimedInput<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let bytes = self.fill_buf()?.read(into)?;
        self.consume(bytes);
        Ok(bytes)
    }
}
