//! What the requests under way may hold, all together and project by project.
//!
//! A request takes these in order, and never waits for an earlier one while it holds a later one:
//!
//! 1. Memory for its head, unless its connection has paid for that. If there is none, it is
//!    refused.
//! 2. Memory for its body as it is sent. It waits, and the body stays with the client meanwhile.
//! 3. Memory for what is made from the body. It waits.
//! 4. Processor time, if there is much to do.
//!
//! It keeps the memory until it is answered. From then on its reply counts in the node's reply
//! budget. The first two are counted here, and the last two by the service.

use axum::body::{Body, HttpBody};
use http::Version;
use http::request::Parts;
use quorate_cluster::fair::{Budget, Reservation};
use quorate_service::{Connection, SharedConnection, UNCOUNTED_BYTES};
use tokio::sync::{Notify, Semaphore};

use crate::error::{Error, Result};
use crate::settings::HttpSettings;

/// How much of a body an HTTP/2 client may send before it is read. The protocol's own default.
pub(crate) const STREAM_WINDOW_BYTES: u32 = 65_535;

const HEAD_BYTES_MAX: usize = 48 << 20;
/// The task and the state of an HTTP/2 stream.
const STREAM_BYTES: usize = 3 << 10;
/// A parsed header or query parameter, without its text.
const FIELD_BYTES: usize = 64;
/// One project may have four fifths of the memory for heads, since it is often the only one.
const HEAD_SHARE: usize = 4;
/// One project may have two thirds of the memory for bodies.
const BODY_SHARE: usize = 2;

pub(crate) struct Capacity {
    heads: Budget,
    pub bodies: Budget,
    /// Tells idle connections, and requests whose bodies are slow, that connections have run out.
    pub connection_pressure: Notify,
    /// Tells those requests that another project needs the memory that they hold.
    pub memory_pressure: Notify,
    /// Tells those whose senders are not known yet that any request at all needs it.
    pub unproven_pressure: Notify,
    /// Requests under way on spare connections. The other half of those connections is kept for
    /// health checks and refusals.
    pub spare_requests: Semaphore,
}

/// On a request that came when all of `--max-connections` were in use.
#[derive(Clone)]
pub(crate) struct SpareConnection;

impl Capacity {
    pub fn new(settings: &HttpSettings) -> Self {
        let body_bytes_max = settings.max_buffered_bytes as usize / 4 * 3;
        Self {
            heads: Budget::with_multiple(HEAD_BYTES_MAX, HEAD_SHARE),
            bodies: Budget::with_multiple(body_bytes_max, BODY_SHARE),
            connection_pressure: Notify::new(),
            memory_pressure: Notify::new(),
            unproven_pressure: Notify::new(),
            spare_requests: Semaphore::new(spare_connections(settings) / 2),
        }
    }

    /// Takes the memory that [`head_bytes`] and [`unread_bytes`] gave, if any.
    pub fn reserve_head(&self, project: &str, bytes: usize) -> Result<Option<Reservation>> {
        if bytes == 0 {
            return Ok(None);
        }
        let reservation = self.heads.try_take(project, bytes);
        reservation.map(Some).ok_or_else(Error::overloaded)
    }
}

/// The service gets the last quarter of the memory for bodies. Its waiting claims leave an eighth
/// of the connections for the posts that they wait for.
pub(crate) fn for_service(settings: &HttpSettings) -> quorate_service::Capacity {
    let connections = settings.max_connections as usize;
    quorate_service::Capacity {
        parsed_bytes_max: settings.max_buffered_bytes as usize / 4,
        waiters_max: connections - connections / 8,
        wait_max: settings.client_time_max(),
    }
}

/// Connections beyond `--max-connections`, each for one short exchange.
pub(crate) fn spare_connections(settings: &HttpSettings) -> usize {
    (settings.max_connections as usize / 8).clamp(8, 256)
}

pub(crate) fn is_on_spare_connection(request: &Parts) -> bool {
    request.extensions.get::<SpareConnection>().is_some()
}

/// The kind of connection that a request came by, which decides whether its claim may wait.
pub fn connection_of(request: &Parts) -> Connection<'_> {
    if is_on_spare_connection(request) {
        return Connection::Spare;
    }
    let shared = request.extensions.get::<SharedConnection>();
    shared.map_or(Connection::Exclusive, Connection::Shared)
}

/// What a request's line and headers cost beyond its connection's buffer.
pub(crate) fn head_bytes(request: &Parts) -> usize {
    let query = request.uri.query().unwrap_or_default();
    let parameters = query.bytes().filter(|&byte| byte == b'&').count();
    let query_bytes = query.len() + FIELD_BYTES * parameters;
    if request.version < Version::HTTP_2 {
        return if query_bytes > UNCOUNTED_BYTES {
            query_bytes
        } else {
            0
        };
    }

    let headers = request.headers.iter();
    let header_bytes: usize = headers
        .map(|(name, value)| FIELD_BYTES + name.as_str().len() + value.len())
        .sum();
    STREAM_BYTES + request.uri.path().len() + query_bytes + header_bytes
}

/// How much of its body a client can put in this node's memory before the request reads any.
pub(crate) fn unread_bytes(request: &Parts, body: &Body) -> usize {
    if request.version < Version::HTTP_2 || body.is_end_stream() {
        return 0;
    }
    let declared = body.size_hint().exact().unwrap_or(u64::MAX);
    declared.min(STREAM_WINDOW_BYTES.into()) as usize
}
