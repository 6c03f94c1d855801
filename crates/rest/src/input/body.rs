//! Reads a request's body within its limits, and turns it into UTF-8.

use std::borrow::Cow;
use std::pin::pin;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use http::HeaderMap;
use http::header::CONTENT_ENCODING;
use http_body_util::BodyExt;
use parking_lot::Mutex;
use quorate_cluster::{Reservation, Unavailable};
use tokio::time::{Instant, timeout};

use super::{gzip, headers, text};
use crate::capacity::{Capacity, UNCOUNTED_BYTES, by_deadline};
use crate::error::{ApiError, ApiResult, excerpt};

/// How much excess is counted, and thrown away, in order to say by how much a body is too large.
pub(super) const COUNTED_EXCESS_BYTES_MAX: u64 = 4 << 20;
/// The most that parsing makes of a byte of JSON, which is when messages or metadata entries are
/// tiny.
pub(crate) const PARSED_BYTES_PER_BYTE: usize = 16;
/// The same for each key of an object.
const PARSED_BYTES_PER_KEY: usize = 128;
/// A body that has taken this long makes way when others need its connection or its memory.
const SLOW_BODY_TIME: Duration = Duration::from_secs(2);
const PRESSURE_INTERVAL: Duration = Duration::from_millis(500);

pub(crate) struct BodyLimits<'a> {
    pub bytes_max: u64,
    /// What the request will hold whatever its body is, such as the record that it changes.
    pub outcome_bytes: usize,
    /// For the body to arrive.
    pub time_max: Duration,
    pub room_deadline: Instant,
    pub capacity: &'a Capacity,
    pub project: &'a str,
}

/// A body's part of the node's memory, which is counted until this is dropped.
#[derive(Default)]
pub(crate) struct BodyMemory {
    _received: Option<Reservation>,
    parsed: Mutex<Option<Reservation>>,
    unzipped_bytes: usize,
}

impl BodyMemory {
    /// Replaces the estimate of what parsing would make with what it has made.
    pub fn set_parsed_bytes(&self, bytes: usize) {
        if let Some(parsed) = &mut *self.parsed.lock() {
            parsed.resize(self.unzipped_bytes + bytes);
        }
    }
}

/// The body with any gzip undone, once there is room for it and for what will be made from it.
pub(crate) async fn read(
    body: &mut Body,
    headers: &HeaderMap,
    limits: BodyLimits<'_>,
) -> ApiResult<(Bytes, BodyMemory)> {
    if body.is_end_stream() {
        return Ok(Default::default());
    }
    let is_gzip = is_gzip(headers)?;
    // gzip adds a header and a little to data that it cannot shrink.
    let wire_bytes_max = limits.bytes_max
        + if is_gzip {
            limits.bytes_max / 64 + 1024
        } else {
            0
        };
    let (bytes, received) = receive(body, wire_bytes_max, &limits).await?;
    if is_gzip && !bytes.is_empty() {
        return Box::pin(unzip(bytes, received, &limits)).await;
    }

    let parsed = match parsed_bytes(&bytes) + limits.outcome_bytes {
        ..=UNCOUNTED_BYTES => None,
        estimate => Some(Box::pin(limits.room_to_parse(estimate)).await?),
    };
    Ok((
        bytes,
        BodyMemory {
            _received: received,
            parsed: Mutex::new(parsed),
            unzipped_bytes: 0,
        },
    ))
}

fn is_gzip(headers: &HeaderMap) -> ApiResult<bool> {
    match headers::text(headers, CONTENT_ENCODING)
        .map(|coding| coding.trim().to_ascii_lowercase())
        .as_deref()
    {
        // Some clients put the charset here.
        None | Some("" | "identity" | "utf-8") => Ok(false),
        Some("gzip" | "x-gzip") => Ok(true),
        Some(other) => Err(ApiError::invalid_body(format!(
            "Content-Encoding is {:?}, but must be gzip or absent",
            excerpt(other)
        ))),
    }
}

/// An upper bound. It is tighter for a short body, so that an ordinary small request has nothing to
/// count.
fn parsed_bytes(body: &[u8]) -> usize {
    if body.len() > UNCOUNTED_BYTES {
        return PARSED_BYTES_PER_BYTE * body.len();
    }
    PARSED_BYTES_PER_KEY * text::count_bytes(body, |byte| byte == b':')
}

async fn unzip(
    zipped: Bytes,
    received: Option<Reservation>,
    limits: &BodyLimits<'_>,
) -> ApiResult<(Bytes, BodyMemory)> {
    let bytes_max = limits.bytes_max;
    let largest = (1 + PARSED_BYTES_PER_BYTE) * bytes_max as usize;
    let mut parsed = limits.room_to_parse(largest + limits.outcome_bytes).await?;

    let plain = limits
        .capacity
        .pacer
        .offload(limits.project, move || gzip::decode(&zipped, bytes_max))
        .await?;
    drop(received);
    parsed.resize(plain.len() + parsed_bytes(&plain) + limits.outcome_bytes);
    let memory = BodyMemory {
        _received: None,
        parsed: Mutex::new(Some(parsed)),
        unzipped_bytes: plain.len(),
    };
    Ok((plain, memory))
}

async fn receive(
    body: &mut Body,
    wire_bytes_max: u64,
    limits: &BodyLimits<'_>,
) -> ApiResult<(Bytes, Option<Reservation>)> {
    let declared = body.size_hint().exact();
    if let Some(declared) = declared.filter(|&declared| declared > wire_bytes_max) {
        return Err(limits.too_large(declared, true));
    }

    // All of its memory is taken at once. Bodies that took it bit by bit could each hold a part and
    // wait for the rest.
    let mut incoming = Incoming {
        body,
        declared,
        wire_bytes_max,
        kept: Vec::new(),
        received: 0,
    };
    if declared.is_none_or(|declared| declared <= UNCOUNTED_BYTES as u64)
        && let Some(bytes) = limits
            .in_time(incoming.read_up_to(UNCOUNTED_BYTES as u64, limits))
            .await?
    {
        return Ok((bytes, None));
    }
    let mut memory =
        Box::pin(limits.room_to_receive(declared.unwrap_or(wire_bytes_max) as usize)).await?;
    let bytes = limits
        .in_time(incoming.read_up_to(wire_bytes_max + COUNTED_EXCESS_BYTES_MAX, limits))
        .await?;
    let bytes = bytes.ok_or_else(|| limits.too_large(incoming.received, false))?;
    memory.resize(bytes.len());
    Ok((bytes, Some(memory)))
}

struct Incoming<'a> {
    body: &'a mut Body,
    declared: Option<u64>,
    wire_bytes_max: u64,
    kept: Vec<u8>,
    received: u64,
}

impl Incoming<'_> {
    /// The whole body, or `None` as soon as more than `bytes` of it have come.
    async fn read_up_to(
        &mut self,
        bytes: u64,
        limits: &BodyLimits<'_>,
    ) -> ApiResult<Option<Bytes>> {
        while let Some(frame) = self.body.frame().await {
            let unreadable =
                |error| ApiError::invalid_body(format!("the body could not be read: {error}"));
            let Ok(data) = frame.map_err(unreadable)?.into_data() else {
                continue;
            };
            if self.received == 0 {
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
            return Err(limits.too_large(self.received, true));
        }
        self.kept.shrink_to_fit();
        Ok(Some(std::mem::take(&mut self.kept).into()))
    }
}

impl BodyLimits<'_> {
    fn too_large(&self, bytes: u64, is_exact: bool) -> ApiError {
        ApiError::too_large("the request body", bytes, self.bytes_max, is_exact)
    }

    async fn room_to_parse(&self, bytes: usize) -> ApiResult<Reservation> {
        by_deadline(
            self.room_deadline,
            self.capacity.parsed.take(self.project, bytes),
        )
        .await
    }

    async fn room_to_receive(&self, bytes: usize) -> ApiResult<Reservation> {
        let Capacity {
            bodies,
            connection_pressure,
            memory_pressure,
            ..
        } = self.capacity;
        let press_for_room = async {
            loop {
                tokio::time::sleep(PRESSURE_INTERVAL).await;
                // A project that holds nothing is waiting for other projects, not for itself.
                if bodies.held_by(self.project) == 0 {
                    memory_pressure.notify_waiters();
                }
            }
        };
        let make_way = async {
            tokio::time::sleep(SLOW_BODY_TIME).await;
            connection_pressure.notified().await;
        };
        tokio::select! {
            biased;
            memory = by_deadline(self.room_deadline, bodies.take(self.project, bytes)) => memory,
            never = press_for_room => never,
            () = make_way => Err(Unavailable::Overloaded.into()),
        }
    }

    async fn in_time<T>(&self, read: impl Future<Output = ApiResult<T>>) -> ApiResult<T> {
        let mut read = pin!(read);
        if let Ok(result) = timeout(SLOW_BODY_TIME.min(self.time_max), &mut read).await {
            return result;
        }

        let too_late = || {
            ApiError::invalid_body(format!(
                "the body did not arrive within {:?}",
                self.time_max
            ))
        };
        let needed = || {
            ApiError::unavailable(
                "the body is slow to arrive, and this node is busy; send it again",
                false,
            )
        };
        let slowly = async {
            tokio::select! {
                biased;
                result = timeout(self.time_max.saturating_sub(SLOW_BODY_TIME), read) => result.map_err(|_| too_late())?,
                () = self.capacity.connection_pressure.notified() => Err(needed()),
                () = self.capacity.memory_pressure.notified() => Err(needed()),
            }
        };
        Box::pin(slowly).await
    }
}

/// JSON is read whatever the media type, since plain `curl -d` calls it a form.
pub(crate) fn decode<'a>(bytes: &'a [u8], charset: Option<&str>) -> ApiResult<Cow<'a, str>> {
    text::decode(bytes, charset)
        .map_err(|problem| ApiError::invalid_body(format!("the body {problem}")))
}
