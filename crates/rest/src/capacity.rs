//! What the requests under way may hold, all together and project by project.
//!
//! A request takes these in order, and never waits for an earlier one while it holds a later one:
//!
//! 1. Memory for its head, unless its connection has paid for that. Without room it is refused.
//! 2. Memory for its body as it is sent. It waits, and the body stays with the client meanwhile.
//! 3. Memory for what is made from the body. It waits.
//! 4. A turn to compute, if there is much to do.
//!
//! It keeps the memory until it is answered. From then on its reply counts in the node's reply
//! budget.

use std::sync::{Arc, Weak};
use std::time::Duration;

use axum::body::{Body, HttpBody};
use http::request::Parts;
use parking_lot::Mutex;
use quorate_cluster::Unavailable;
use quorate_cluster::fair::{Budget, Pacer, Reservation, Turns};
use tokio::sync::{Notify, Semaphore};
use tokio::time::{Instant, timeout_at};

use crate::HttpSettings;
use crate::error::{ApiError, ApiResult};

/// The account of requests that have no project, or whose project is not known yet.
pub(crate) const NO_PROJECT: &str = "\0";
/// How much of a body an HTTP/2 client may send before it is read. The protocol's own default.
pub(crate) const STREAM_WINDOW_BYTES: u32 = 65_535;
/// Memory below this is part of what any request costs, and is not counted.
pub(crate) const UNCOUNTED_BYTES: usize = 4 << 10;

const HEAD_BYTES_MAX: usize = 48 << 20;
/// The task and the state of an HTTP/2 stream.
const STREAM_BYTES: usize = 3 << 10;
/// A parsed header or query parameter, without its text.
const FIELD_BYTES: usize = 64;
/// One project may have four fifths of the waiters and of the streams, since it is often the only
/// one.
const LARGE_SHARE: usize = 4;
/// And two thirds of the memory for bodies.
const BODY_SHARE: usize = 2;
const ADMIN_REQUESTS_AT_ONCE: usize = 4;

pub(crate) struct Capacity {
    heads: Budget,
    pub bodies: Budget,
    pub parsed: Budget,
    pub pacer: Pacer,
    /// For scrapes and health trials.
    pub admin_turns: Turns,
    /// Tells idle connections, and requests whose bodies are slow, that connections have run out.
    pub connection_pressure: Notify,
    /// Tells those requests that another project needs the memory that they hold.
    pub memory_pressure: Notify,
    /// Counts connections with a claim that waits.
    waiters: Budget,
    /// Requests under way on spare connections. The other half of those stays free for health
    /// checks and refusals.
    pub spare_requests: Semaphore,
    wait_max: Duration,
}

/// On the requests of an HTTP/2 connection, whose waiting claims hold only that one connection
/// between them.
#[derive(Clone, Default)]
pub(crate) struct SharedConnection(Arc<Mutex<Weak<Reservation>>>);

/// On a request that came when all of `--max-connections` were in use.
#[derive(Clone)]
pub(crate) struct SpareConnection;

/// Connections beyond `--max-connections`, each for one short exchange.
pub(crate) fn spare_connections(http: &HttpSettings) -> usize {
    (http.max_connections as usize / 8).clamp(8, 256)
}

impl Capacity {
    pub fn new(http: &HttpSettings) -> Self {
        let connections = http.max_connections as usize;
        let buffered_bytes = http.max_buffered_bytes as usize;
        Self {
            heads: Budget::with_multiple(HEAD_BYTES_MAX, LARGE_SHARE),
            bodies: Budget::with_multiple(buffered_bytes / 4 * 3, BODY_SHARE),
            parsed: Budget::with_multiple(buffered_bytes / 4, BODY_SHARE),
            pacer: Pacer::default(),
            admin_turns: Turns::new(ADMIN_REQUESTS_AT_ONCE),
            connection_pressure: Notify::new(),
            memory_pressure: Notify::new(),
            waiters: Budget::with_multiple(connections - connections / 8, LARGE_SHARE),
            spare_requests: Semaphore::new(spare_connections(http) / 2),
            wait_max: Duration::from_secs(http.client_timeout.into()),
        }
    }

    /// Takes the memory that [`head_bytes`] and [`unread_bytes`] gave, if any.
    pub fn admit_head(&self, project: &str, bytes: usize) -> ApiResult<Option<Reservation>> {
        if bytes == 0 {
            return Ok(None);
        }
        Ok(Some(
            self.heads
                .try_take(project, bytes)
                .ok_or(Unavailable::Overloaded)?,
        ))
    }

    /// Lets a claim hold its connection while it waits. `None` if the project has its share of
    /// those.
    pub fn admit_waiter(&self, project: &str, request: &Parts) -> Option<Arc<Reservation>> {
        if request.extensions.get::<SpareConnection>().is_some() {
            return None;
        }
        let take = || self.waiters.try_take(project, 1).map(Arc::new);
        let Some(SharedConnection(shared)) = request.extensions.get() else {
            return take();
        };

        let mut shared = shared.lock();
        let place = shared.upgrade().or_else(take)?;
        *shared = Arc::downgrade(&place);
        Some(place)
    }

    /// When a request that begins now stops waiting for room: after the time that a client has for
    /// sending its body.
    pub fn room_deadline(&self) -> Instant {
        Instant::now() + self.wait_max
    }
}

/// All of a request's waits for room, or for a turn, share one deadline. Otherwise they would add
/// up.
pub(crate) async fn by_deadline<T>(
    deadline: Instant,
    wait: impl Future<Output = T>,
) -> ApiResult<T> {
    timeout_at(deadline, wait)
        .await
        .map_err(|_| ApiError::from(Unavailable::Overloaded))
}

/// What a request's line and headers cost beyond its connection's buffer.
pub(crate) fn head_bytes(request: &Parts) -> usize {
    let query = request.uri.query().unwrap_or_default();
    let query_bytes =
        query.len() + FIELD_BYTES * query.bytes().filter(|&byte| byte == b'&').count();
    if request.version < http::Version::HTTP_2 {
        return if query_bytes > UNCOUNTED_BYTES {
            query_bytes
        } else {
            0
        };
    }
    let headers = request
        .headers
        .iter()
        .map(|(name, value)| FIELD_BYTES + name.as_str().len() + value.len());
    STREAM_BYTES + request.uri.path().len() + query_bytes + headers.sum::<usize>()
}

/// How much of its body a client can put in this node's memory before the request reads any.
pub(crate) fn unread_bytes(request: &Parts, body: &Body) -> usize {
    if request.version < http::Version::HTTP_2 || body.is_end_stream() {
        return 0;
    }
    body.size_hint()
        .exact()
        .unwrap_or(u64::MAX)
        .min(STREAM_WINDOW_BYTES.into()) as usize
}
