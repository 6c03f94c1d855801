//! Reads a request's body within its limits, and turns it into UTF-8.

use std::borrow::Cow;
use std::io::Read;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use flate2::read::MultiGzDecoder;
use http::HeaderMap;
use http::header::CONTENT_ENCODING;
use http_body_util::BodyExt;
use quorate_cluster::Unavailable;
use tokio::sync::Semaphore;

use super::{headers, text};
use crate::error::{ApiError, ApiResult, excerpt};

/// This much of a body is not charged to the budget, so that large posts cannot crowd out claims.
const UNCHARGED_BYTES: usize = 16 << 10;
/// How much excess is counted, and thrown away, in order to say by how much a body is too large.
const COUNTED_EXCESS_BYTES_MAX: u64 = 4 << 20;

pub(crate) struct BodyLimits<'a> {
    pub bytes_max: u64,
    pub time_max: Duration,
    /// Bytes, shared by all the bodies being read.
    pub budget: &'a Semaphore,
}

/// The body with any gzip undone.
pub(crate) async fn read(body: &mut Body, headers: &HeaderMap, limits: BodyLimits<'_>) -> ApiResult<Bytes> {
    if body.is_end_stream() {
        return Ok(Bytes::new());
    }
    let is_gzip =
        match headers::text(headers, CONTENT_ENCODING).map(|coding| coding.trim().to_ascii_lowercase()).as_deref() {
            // Some clients put the charset here.
            None | Some("" | "identity" | "utf-8") => false,
            Some("gzip" | "x-gzip") => true,
            Some(other) => {
                return Err(ApiError::invalid_body(format!(
                    "Content-Encoding is {:?}, but must be gzip or absent",
                    excerpt(other)
                )));
            }
        };
    // gzip adds a header and a little to data that it cannot shrink.
    let wire_bytes_max = limits.bytes_max + if is_gzip { limits.bytes_max / 64 + 1024 } else { 0 };
    let collected = tokio::time::timeout(limits.time_max, collect(body, wire_bytes_max, &limits)).await;
    let bytes = collected
        .map_err(|_| ApiError::invalid_body(format!("the body did not arrive within {:?}", limits.time_max)))??;
    if is_gzip && !bytes.is_empty() { gunzip(&bytes, limits.bytes_max) } else { Ok(bytes) }
}

async fn collect(body: &mut Body, wire_bytes_max: u64, limits: &BodyLimits<'_>) -> ApiResult<Bytes> {
    let too_large = |bytes, is_exact| ApiError::too_large("the request body", bytes, limits.bytes_max, is_exact);
    let declared = body.size_hint().exact();
    if let Some(declared) = declared.filter(|&declared| declared > wire_bytes_max) {
        return Err(too_large(declared, true));
    }
    let (mut kept, mut received, mut charges) = (Vec::new(), 0, Vec::new());
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|error| ApiError::invalid_body(format!("the body could not be read: {error}")))?;
        let Ok(data) = frame.into_data() else { continue };
        if received == 0 && Some(data.len() as u64) == declared {
            return Ok(data);
        }
        received += data.len() as u64;
        if received > wire_bytes_max + COUNTED_EXCESS_BYTES_MAX {
            return Err(too_large(received, false));
        } else if received <= wire_bytes_max {
            let capacity = kept.capacity();
            kept.extend_from_slice(&data);
            let growth = kept.capacity().max(UNCHARGED_BYTES) - capacity.max(UNCHARGED_BYTES);
            if growth > 0 {
                charges.push(limits.budget.try_acquire_many(growth as u32).map_err(|_| Unavailable::Overloaded)?);
            }
        }
    }
    if received > wire_bytes_max { Err(too_large(received, true)) } else { Ok(kept.into()) }
}

fn gunzip(bytes: &[u8], bytes_max: u64) -> ApiResult<Bytes> {
    let broken = |error| ApiError::invalid_body(format!("the body is not valid gzip: {error}"));
    let (mut decoder, mut plain) = (MultiGzDecoder::new(bytes), Vec::new());
    decoder.by_ref().take(bytes_max).read_to_end(&mut plain).map_err(broken)?;
    match std::io::copy(&mut decoder.take(COUNTED_EXCESS_BYTES_MAX), &mut std::io::sink()).map_err(broken)? {
        0 => Ok(plain.into()),
        excess => Err(ApiError::too_large(
            "the unzipped request body",
            bytes_max + excess,
            bytes_max,
            excess < COUNTED_EXCESS_BYTES_MAX,
        )),
    }
}

/// JSON is read whatever the media type, since plain `curl -d` calls it a form.
pub(crate) fn decode<'a>(bytes: &'a [u8], headers: &HeaderMap) -> ApiResult<Cow<'a, str>> {
    text::decode(bytes, headers::content_type(headers).1)
        .map_err(|problem| ApiError::invalid_body(format!("the body {problem}")))
}
