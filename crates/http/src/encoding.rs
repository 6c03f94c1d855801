//! The last step of a reply: its headers are made to fit, and its body is compressed and counted
//! until it is sent.

use std::convert::Infallible;
use std::io::Write;
use std::sync::{Arc, Weak};

use axum::body::Body;
use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;
use futures::{StreamExt, stream};
use http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_LOCATION, LOCATION,
    VARY, X_CONTENT_TYPE_OPTIONS,
};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, response};
use quorate_cluster::Reservation;
use quorate_service::UNCOUNTED_BYTES;

use crate::port::Port;
use crate::reply::{Content, Piecewise, Response};
use crate::request::headers;

/// Anything smaller fits in one packet as it is.
const GZIP_BYTES_MIN: usize = 1024;
/// Setting up the compressor is as much work as this many bytes are.
const GZIP_START_BYTES: usize = 4 << 10;
/// By default nginx answers 502 if a reply's head is over 4 kB. The status line and a few short
/// headers come on top.
const HEADER_BYTES_MAX: usize = 3750;
/// What an HTTP/2 stream holds beside its reply, until the client has taken that.
const STREAM_BYTES: usize = 1 << 10;
const NO_SNIFFING: HeaderValue = HeaderValue::from_static("nosniff");

/// On a reply that is charged to the budget for as long as this points to it.
#[derive(Clone)]
pub(crate) struct ChargedReply(Weak<Reservation>);

impl ChargedReply {
    pub fn is_sent(&self) -> bool {
        self.0.strong_count() == 0
    }

    /// Whether its project has used up its share of the budget, and so needs this reply gone.
    pub fn is_budget_spent(&self) -> bool {
        self.0
            .upgrade()
            .is_some_and(|reservation| !reservation.project_has_capacity())
    }
}

pub(crate) async fn encode(
    port: &Port,
    request: &Parts,
    project: &str,
    response: Response,
) -> http::Response<Body> {
    let (mut head, content) = response.into_parts();
    drop_excess_headers(&mut head.headers);
    let bytes = match content {
        Content::Stream(stream) => return http::Response::from_parts(head, stream),
        Content::Piecewise(body) => return in_pieces(port, project, head, body),
        Content::Whole(bytes) if bytes.is_empty() => {
            return http::Response::from_parts(head, Body::empty());
        }
        Content::Whole(bytes) => bytes,
    };

    head.headers.insert(X_CONTENT_TYPE_OPTIONS, NO_SNIFFING);
    let is_worth_zipping = bytes.len() >= GZIP_BYTES_MIN;
    if is_worth_zipping {
        head.headers
            .append(VARY, HeaderValue::from_static("Accept-Encoding"));
    }
    let will_zip = is_worth_zipping && headers::accepts_gzip(&request.headers);

    // HTTP/1 has one reply at a time, but an HTTP/2 client can leave hundreds of short ones unread.
    let is_http2 = request.version >= http::Version::HTTP_2;
    if bytes.len() <= UNCOUNTED_BYTES && !is_http2 && !will_zip {
        return http::Response::from_parts(head, bytes.into());
    }
    let mut reply = port.node.reply_budget().hold(project, bytes);

    if will_zip {
        let plain = reply.value.clone();
        let work_bytes = GZIP_START_BYTES + plain.len();
        let pacer = &port.service.admission().pacer;
        let zipped = pacer.run(project, work_bytes, move || gzip(&plain)).await;
        if let Some(zipped) = zipped.filter(|zipped| zipped.len() < reply.value.len()) {
            head.headers
                .insert(CONTENT_ENCODING, HeaderValue::from_static("gzip"));
            reply.value = zipped;
        }
    }
    let stream_bytes = if is_http2 { STREAM_BYTES } else { 0 };
    reply.reservation.resize(reply.value.len() + stream_bytes);

    let reservation = show_to_connection(&mut head, reply.reservation);
    http::Response::from_parts(head, held(reply.value, reservation).into())
}

fn in_pieces(
    port: &Port,
    project: &str,
    mut head: response::Parts,
    body: Piecewise,
) -> http::Response<Body> {
    head.headers.insert(X_CONTENT_TYPE_OPTIONS, NO_SNIFFING);
    head.headers
        .insert(CONTENT_LENGTH, body.length_bytes.into());

    let budget = port.node.reply_budget();
    let reservation = budget.reserve(project, body.held_bytes + STREAM_BYTES);
    let reservation = show_to_connection(&mut head, reservation);
    let pieces = stream::iter(body.pieces).then(move |piece| {
        let piece = held(piece, reservation.clone());
        async {
            // A client that reads fast must not keep the other tasks from running.
            tokio::task::yield_now().await;
            Ok::<_, Infallible>(piece)
        }
    });
    http::Response::from_parts(head, Body::from_stream(pieces))
}

/// Lets the connection see whether its reply is still in memory.
fn show_to_connection(head: &mut response::Parts, reservation: Reservation) -> Arc<Reservation> {
    let reservation = Arc::new(reservation);
    head.extensions
        .insert(ChargedReply(Arc::downgrade(&reservation)));
    reservation
}

/// Leaves out those that repeat a long part of the request, the least useful first, until the rest
/// fit.
fn drop_excess_headers(headers: &mut HeaderMap) {
    for name in [CONTENT_LOCATION, ACCESS_CONTROL_ALLOW_HEADERS, LOCATION] {
        if headers.iter().map(line_bytes).sum::<usize>() <= HEADER_BYTES_MAX {
            return;
        }
        headers.remove(name);
    }
}

fn line_bytes((name, value): (&HeaderName, &HeaderValue)) -> usize {
    name.as_str().len() + value.len() + ": \r\n".len()
}

/// The same bytes, which now keep the reservation for as long as they are in memory.
fn held(bytes: Bytes, reservation: Arc<Reservation>) -> Bytes {
    Bytes::from_owner(Held {
        bytes,
        _reservation: reservation,
    })
}

struct Held {
    bytes: Bytes,
    _reservation: Arc<Reservation>,
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

fn gzip(plain: &[u8]) -> Option<Bytes> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(plain).ok()?;
    encoder.finish().ok().map(Bytes::from)
}
