//! Reads a request's body within its limits of size, time and memory.

use std::pin::pin;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use http::HeaderMap;
use http::header::CONTENT_ENCODING;
use http_body_util::BodyExt;
use quorate_cluster::Reservation;
use quorate_service::{
    Admission, PARSED_BYTES_PER_BYTE, ParsedMemory, UNCOUNTED_BYTES, by_deadline, excerpt,
};
use tokio::time::{Instant, sleep, timeout};

use super::gzip::{self, COUNTED_EXCESS_BYTES_MAX};
use super::{headers, text};
use crate::capacity::Capacity;
use crate::error::{Error, Result, too_large};

/// The most that parsing makes of each key of an object.
const PARSED_BYTES_PER_KEY: usize = 128;
/// A body that has taken this long makes way when others need its connection or its memory.
const SLOW_BODY_TIME: Duration = Duration::from_secs(2);
const PRESSURE_INTERVAL: Duration = Duration::from_millis(500);

/// A whole body, with any gzip undone.
#[derive(Default)]
pub struct RequestBody {
    pub bytes: Bytes,
    /// Counts `bytes`. Keep it until the request is answered.
    pub memory: Option<Reservation>,
    /// Counts what will be made from them. It goes to [`quorate_service::Caller::admit`].
    pub parsed_memory: ParsedMemory,
}

/// The limits that one body is read within.
pub(crate) struct BodyReader<'a> {
    pub bytes_max: u64,
    /// What the request will hold whatever its body is, such as the record that it changes.
    pub outcome_bytes: usize,
    /// For the body to arrive.
    pub time_max: Duration,
    /// For the waits for memory.
    pub deadline: Instant,
    pub capacity: &'a Capacity,
    pub admission: &'a Admission,
    pub project: &'a str,
    /// Where the body counts in place of `project`, if only the body can prove who sent it.
    pub unproven_account: Option<&'a str>,
}

// The rare waits below are boxed, so that an ordinary request's future need not have space for
// them.
impl BodyReader<'_> {
    /// Resolves once there is memory for the body and for what will be made from it.
    pub async fn read(&self, body: &mut Body, headers: &HeaderMap) -> Result<RequestBody> {
        if body.is_end_stream() {
            return Ok(RequestBody::default());
        }

        let is_gzip = is_gzip(headers)?;
        // gzip adds a header and a little to data that it cannot shrink.
        let gzip_overhead = if is_gzip {
            self.bytes_max / 64 + 1024
        } else {
            0
        };
        let (bytes, memory) = self.receive(body, self.bytes_max + gzip_overhead).await?;
        if is_gzip && !bytes.is_empty() {
            return Box::pin(self.unzip(bytes, memory)).await;
        }

        let estimate = parsed_bytes_max(&bytes);
        self.with_parsed_memory(bytes, memory, estimate).await
    }

    /// The same for a body that must stay as it was sent. `parsed_bytes_max` gives the most that
    /// will be made from it.
    pub async fn read_unencoded(
        &self,
        body: &mut Body,
        headers: &HeaderMap,
        parsed_bytes_max: fn(&[u8]) -> usize,
    ) -> Result<RequestBody> {
        if body.is_end_stream() {
            return Ok(RequestBody::default());
        }
        if !matches!(is_gzip(headers), Ok(false)) {
            let problem = "the body cannot have a Content-Encoding; send it uncompressed";
            return Err(Error::BadBody(problem.into()));
        }

        let (bytes, memory) = self.receive(body, self.bytes_max).await?;
        let estimate = parsed_bytes_max(&bytes);
        self.with_parsed_memory(bytes, memory, estimate).await
    }

    async fn with_parsed_memory(
        &self,
        bytes: Bytes,
        memory: Option<Reservation>,
        estimate: usize,
    ) -> Result<RequestBody> {
        let parsed_memory = match estimate + self.outcome_bytes {
            ..=UNCOUNTED_BYTES => ParsedMemory::default(),
            estimate => ParsedMemory::new(Box::pin(self.reserve_parsed(estimate)).await?, 0),
        };
        Ok(RequestBody {
            bytes,
            memory,
            parsed_memory,
        })
    }

    async fn receive(
        &self,
        body: &mut Body,
        wire_bytes_max: u64,
    ) -> Result<(Bytes, Option<Reservation>)> {
        let declared = body.size_hint().exact();
        if let Some(declared) = declared.filter(|&declared| declared > wire_bytes_max) {
            return Err(self.too_large(declared, true));
        }
        let mut incoming = Incoming {
            body,
            declared,
            wire_bytes_max,
            kept: Vec::new(),
            received: 0,
        };

        let uncounted = UNCOUNTED_BYTES as u64;
        if declared.is_none_or(|declared| declared <= uncounted)
            && let Some(bytes) = self.in_time(incoming.read_up_to(uncounted, self)).await?
        {
            return Ok((bytes, None));
        }

        // All of its memory is taken at once. Bodies that took it bit by bit could each hold a
        // part and wait for the rest.
        let expected = declared.unwrap_or(wire_bytes_max) as usize;
        let mut memory = Box::pin(self.reserve_received(expected)).await?;

        let counted_max = wire_bytes_max + COUNTED_EXCESS_BYTES_MAX;
        let bytes = self.in_time(incoming.read_up_to(counted_max, self)).await?;
        let bytes = bytes.ok_or_else(|| self.too_large(incoming.received, false))?;
        memory.resize(bytes.len());
        Ok((bytes, Some(memory)))
    }

    async fn unzip(
        &self,
        zipped: Bytes,
        zipped_memory: Option<Reservation>,
    ) -> Result<RequestBody> {
        let bytes_max = self.bytes_max;
        let largest = (1 + PARSED_BYTES_PER_BYTE) * bytes_max as usize;
        let mut reservation = self.reserve_parsed(largest + self.outcome_bytes).await?;

        let decode = move || gzip::decode(&zipped, bytes_max);
        let bytes = self.admission.pacer.offload(self.project, decode).await?;
        drop(zipped_memory);

        reservation.resize(bytes.len() + parsed_bytes_max(&bytes) + self.outcome_bytes);
        let parsed_memory = ParsedMemory::new(reservation, bytes.len());
        Ok(RequestBody {
            bytes,
            memory: None,
            parsed_memory,
        })
    }

    async fn reserve_parsed(&self, bytes: usize) -> Result<Reservation> {
        Ok(self
            .admission
            .reserve_parsed(self.project, bytes, self.deadline)
            .await?)
    }

    async fn reserve_received(&self, bytes: usize) -> Result<Reservation> {
        let Capacity {
            bodies,
            connection_pressure,
            memory_pressure,
            unproven_pressure,
            ..
        } = self.capacity;
        let account = self.unproven_account.unwrap_or(self.project);
        let press_slow_bodies = async {
            loop {
                sleep(PRESSURE_INTERVAL).await;
                unproven_pressure.notify_waiters();
                // A project that holds nothing is waiting for other projects, not for itself.
                if bodies.held_by(account) == 0 {
                    memory_pressure.notify_waiters();
                }
            }
        };
        let connection_is_needed = async {
            sleep(SLOW_BODY_TIME).await;
            connection_pressure.notified().await;
        };

        tokio::select! {
            biased;
            memory = by_deadline(self.deadline, bodies.take(account, bytes)) => Ok(memory?),
            never = press_slow_bodies => never,
            () = connection_is_needed => Err(Error::overloaded()),
        }
    }

    /// Gives up on a read that takes too long, or that is slow while the node is short of
    /// something.
    async fn in_time<T>(&self, read: impl Future<Output = Result<T>>) -> Result<T> {
        let mut read = pin!(read);
        if let Ok(result) = timeout(SLOW_BODY_TIME.min(self.time_max), &mut read).await {
            return result;
        }

        let time_left = self.time_max.saturating_sub(SLOW_BODY_TIME);
        let too_late = |_| {
            Error::IncompleteBody(format!(
                "the body did not arrive within {:?}",
                self.time_max
            ))
        };
        let is_unproven = self.unproven_account.is_some();
        let read_slowly = async {
            tokio::select! {
                biased;
                result = timeout(time_left, read) => result.map_err(too_late)?,
                () = self.capacity.connection_pressure.notified() => Err(Error::SlowBody),
                () = self.capacity.memory_pressure.notified() => Err(Error::SlowBody),
                () = self.capacity.unproven_pressure.notified(), if is_unproven => {
                    Err(Error::SlowBody)
                }
            }
        };
        Box::pin(read_slowly).await
    }

    fn too_large(&self, bytes: u64, is_exact: bool) -> Error {
        Error::TooLarge(too_large(
            "the request body",
            bytes,
            self.bytes_max,
            is_exact,
        ))
    }
}

/// A body that is arriving. What is past `wire_bytes_max` is counted, and not kept.
struct Incoming<'a> {
    body: &'a mut Body,
    declared: Option<u64>,
    wire_bytes_max: u64,
    kept: Vec<u8>,
    received: u64,
}

impl Incoming<'_> {
    /// The whole body, or `None` as soon as more than `bytes` of it have come.
    async fn read_up_to(&mut self, bytes: u64, reader: &BodyReader<'_>) -> Result<Option<Bytes>> {
        let unreadable =
            |error| Error::IncompleteBody(format!("the body could not be read: {error}"));
        while let Some(frame) = self.body.frame().await {
            let Ok(data) = frame.map_err(unreadable)?.into_data() else {
                continue;
            };
            if self.received == 0 {
                // A body that comes in one piece is not copied.
                if Some(data.len() as u64) == self.declared {
                    return Ok(Some(data));
                }
                self.kept.reserve_exact(self.declared.unwrap_or(0) as usize);
            }

            self.received += data.len() as u64;
            if self.received <= self.wire_bytes_max {
                self.kept.extend_from_slice(&data);
            }
            if self.received > bytes {
                return Ok(None);
            }
        }

        if self.received > self.wire_bytes_max {
            return Err(reader.too_large(self.received, true));
        }
        self.kept.shrink_to_fit();
        Ok(Some(std::mem::take(&mut self.kept).into()))
    }
}

/// As much of a body's start as needs no counting and comes soon. The rest of it is spoiled.
pub(crate) async fn read_start(body: &mut Body) -> Vec<u8> {
    let mut start = Vec::new();
    let read = async {
        while start.len() < UNCOUNTED_BYTES
            && let Some(Ok(frame)) = body.frame().await
        {
            let data = frame.into_data().unwrap_or_default();
            start.extend(data.iter().take(UNCOUNTED_BYTES - start.len()));
        }
    };
    let _ = timeout(SLOW_BODY_TIME, read).await;
    start
}

fn is_gzip(headers: &HeaderMap) -> Result<bool> {
    let coding = headers::text(headers, CONTENT_ENCODING);
    let coding = coding.map(|coding| coding.trim().to_ascii_lowercase());
    match coding.as_deref() {
        // Some clients put the charset here.
        None | Some("" | "identity" | "utf-8") => Ok(false),
        Some("gzip" | "x-gzip") => Ok(true),
        Some(other) => Err(Error::BadBody(format!(
            "Content-Encoding is {:?}, but must be gzip or absent",
            excerpt(other)
        ))),
    }
}

/// The bound is tighter for a short body, so that an ordinary small request has nothing to count.
fn parsed_bytes_max(body: &[u8]) -> usize {
    if body.len() > UNCOUNTED_BYTES {
        return PARSED_BYTES_PER_BYTE * body.len();
    }
    PARSED_BYTES_PER_KEY * text::count_bytes(body, |byte| byte == b':')
}
