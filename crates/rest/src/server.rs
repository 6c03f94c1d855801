//! Connections: how many there may be, how long they may idle, and how they close.
//!
//! The listener is never left unanswered. Beyond `--max-connections` it takes a few *spare*
//! connections, each for one short exchange, so that a new client is served or refused at once and
//! a health check gets its answer.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use futures::stream::FuturesUnordered;
use futures::{StreamExt, TryFutureExt};
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use parking_lot::Mutex;
use quorate_cluster::Node;
use quorate_tls::Stream;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tower::Service;

use crate::capacity::{
    NO_PROJECT, STREAM_WINDOW_BYTES, SharedConnection, SpareConnection, spare_connections,
};
use crate::encoding::ChargedReply;
use crate::read_buffers::{Metered, ReadBuffers};
use crate::service::{App, Security, router};
use crate::socket::{Activity, InFlight, Socket};
use crate::{HttpSettings, Settings};

const STREAMS_PER_CONNECTION_MAX: u32 = 256;
/// When connections run out, those that have been idle this long are closed.
const IDLE_UNDER_PRESSURE: Duration = Duration::from_secs(1);
/// Telling every connection of the pressure wakes them all, so it is done no more often than this.
const PRESSURE_INTERVAL: Duration = Duration::from_millis(100);
/// How long a spare connection may be idle, and how long when another client is waiting for its
/// place.
const SPARE_IDLE_MAX: Duration = Duration::from_secs(2);
const SPARE_IDLE_UNDER_PRESSURE: Duration = Duration::from_millis(100);
const SPARE_PRESSURE_INTERVAL: Duration = Duration::from_millis(10);
/// How long a refused client may go on sending before it reads the refusal.
const LINGER_MAX: Duration = Duration::from_secs(10);
/// When a project's memory for replies runs out, its clients that have taken this long over one are
/// cut off.
const REPLY_TIME_UNDER_PRESSURE: Duration = Duration::from_secs(2);
/// A TLS handshake is as much work as parsing this many bytes.
const HANDSHAKE_WORK_BYTES: usize = 16 << 10;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// On the reply to a caller without a token, whose requests do not keep a connection from counting
/// as idle.
#[derive(Clone)]
pub(crate) struct Anonymous;

struct Server {
    app: Arc<App>,
    router: Router,
    builder: Builder<TokioExecutor>,
    read_buffers: Arc<ReadBuffers>,
    client_timeout: Duration,
    idle_timeout: Duration,
    /// Tells the spare connections that they have run out too.
    spare_pressure: Notify,
}

/// Serves until `stop` is cancelled and the requests in flight are answered.
pub async fn serve(
    listener: TcpListener,
    node: Node,
    settings: Settings,
    security: Security,
    stop: CancellationToken,
) {
    let http = settings.http.clone();
    let app = Arc::new(App::new(node, settings, security, stop.clone()));
    let server = Arc::new(Server {
        router: router(&app),
        app,
        builder: builder(&http),
        read_buffers: Arc::new(ReadBuffers::new(http.max_header_bytes as usize)),
        client_timeout: Duration::from_secs(http.client_timeout.into()),
        idle_timeout: Duration::from_secs(http.idle_timeout.into()),
        spare_pressure: Notify::new(),
    });

    let connections = TaskTracker::new();
    stop.run_until_cancelled(server.accept(&listener, &connections))
        .await;
    drop(listener);
    connections.close();
    connections.wait().await;
}

fn builder(http: &HttpSettings) -> Builder<TokioExecutor> {
    let mut builder = Builder::new(TokioExecutor::new());
    // Zaqar sends `Location`, and a shell script may look for it in that case.
    builder
        .http1()
        .max_buf_size(http.max_header_bytes as usize)
        .title_case_headers(true);
    // The streams that wait for memory must not use up the connection's window, which the others
    // need to finish.
    builder
        .http2()
        .max_header_list_size(http.max_header_bytes)
        .max_concurrent_streams(STREAMS_PER_CONNECTION_MAX)
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(2 * STREAM_WINDOW_BYTES * STREAMS_PER_CONNECTION_MAX);
    builder
}

impl Server {
    async fn accept(self: &Arc<Self>, listener: &TcpListener, connections: &TaskTracker) {
        let http = &self.app.settings.http;
        let places = Arc::new(Semaphore::new(http.max_connections as usize));
        let spare_places = Arc::new(Semaphore::new(spare_connections(http)));
        let pressure = &self.app.capacity.connection_pressure;
        let mut next_pressure = Instant::now();
        loop {
            let stream = match listener.accept().await {
                Ok((stream, _)) => stream,
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    pressure.notify_waiters();
                    sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };

            let (place, is_spare): (OwnedSemaphorePermit, bool) = loop {
                if let Ok(place) = places.clone().try_acquire_owned() {
                    break (place, false);
                }
                if Instant::now() >= next_pressure {
                    pressure.notify_waiters();
                    next_pressure = Instant::now() + PRESSURE_INTERVAL;
                }
                match timeout(
                    SPARE_PRESSURE_INTERVAL,
                    spare_places.clone().acquire_owned(),
                )
                .await
                {
                    Ok(Ok(place)) => break (place, true),
                    _ => self.spare_pressure.notify_waiters(),
                }
            };
            let connection = Arc::new(Connection {
                server: self.clone(),
                is_spare,
                activity: Arc::new(Mutex::new(Activity::new())),
                unsent: Mutex::default(),
                shared: Mutex::default(),
                cut_off: CancellationToken::new(),
                answered: Notify::new(),
            });
            connections.spawn(async move {
                connection.converse(stream).await;
                // Other tasks may keep the connection's record for a while, but its file must go
                // with its place.
                connection.activity.lock().stream = None;
                drop(place);
            });
        }
    }
}

struct Connection {
    server: Arc<Server>,
    is_spare: bool,
    activity: Arc<Mutex<Activity>>,
    unsent: Mutex<Unsent>,
    /// Made by the first HTTP/2 request.
    shared: Mutex<Option<SharedConnection>>,
    /// Closes the connection without waiting for anything.
    cut_off: CancellationToken,
    /// Ends a spare connection after its first request.
    answered: Notify,
}

/// The charged replies that the client may not have taken yet, oldest first.
#[derive(Default)]
struct Unsent {
    replies: VecDeque<(Instant, ChargedReply)>,
    is_watched: bool,
}

impl Unsent {
    fn forget_sent(&mut self) {
        self.replies.retain(|(_, reply)| reply.0.strong_count() > 0);
    }
}

impl Connection {
    async fn converse(self: &Arc<Self>, stream: TcpStream) {
        let Some(stream) = self.secure(stream).await else {
            return;
        };
        let stream = Metered::new(
            stream,
            self.server.read_buffers.clone(),
            self.activity.clone(),
        );
        let this = self.clone();
        let service = hyper::service::service_fn(move |request| this.clone().answer(request));
        {
            let mut exchange = pin!(
                self.server
                    .builder
                    .serve_connection(TokioIo::new(stream), service)
            );
            // The connection is polled for every request, and this hardly ever, so it gets a waker
            // of its own.
            let mut closing = FuturesUnordered::from_iter([self.time_to_close()]);
            tokio::select! {
                biased;
                _ = &mut exchange => {}
                _ = closing.next() => {
                    if self.is_spare && !self.activity.lock().has_had_request {
                        return;
                    }
                    exchange.as_mut().graceful_shutdown();
                    loop {
                        if self.cut_off.is_cancelled() {
                            return;
                        }
                        if timeout(IDLE_UNDER_PRESSURE, &mut exchange).await.is_ok() {
                            break;
                        }
                        if self.activity.lock().idle_for() >= IDLE_UNDER_PRESSURE {
                            return;
                        }
                    }
                    // Its one request may have been refused unread.
                    if !self.is_spare {
                        return;
                    }
                }
            }
        }
        let stream = self.activity.lock().stream.take();
        if let Some(stream) = stream {
            self.linger(stream).await;
        }
    }

    /// Does the TLS handshake, if there is one. `None` if it fails or the client is too slow.
    async fn secure(&self, stream: TcpStream) -> Option<Stream<Socket>> {
        let app = &self.server.app;
        stream.set_nodelay(true).ok();
        let Some(tls) = &app.security.tls else {
            return Some(Stream::Left(Socket::new(stream, self.activity.clone())));
        };

        let handshake = async {
            stream.readable().await?;
            app.capacity
                .pacer
                .pace(NO_PROJECT, HANDSHAKE_WORK_BYTES)
                .await;
            tls.accept(Socket::new(stream, self.activity.clone())).await
        };
        tokio::select! {
            secured = Box::pin(handshake) => {
                secured.inspect_err(|error| tracing::debug!(%error, "a TLS handshake failed")).ok()
            }
            () = self.idleness() => None,
        }
    }

    fn answer(
        self: Arc<Self>,
        mut request: http::Request<Incoming>,
    ) -> impl Future<Output = Result<axum::response::Response, std::convert::Infallible>> {
        if self.is_spare {
            request.extensions_mut().insert(SpareConnection);
        }
        if request.version() >= http::Version::HTTP_2 {
            request
                .extensions_mut()
                .insert(self.shared.lock().get_or_insert_default().clone());
        }
        let in_flight = InFlight::begin(&self.activity, request.version());
        self.server
            .router
            .clone()
            .call(request)
            .inspect_ok(move |response| {
                in_flight.end(response.extensions().get::<Anonymous>().is_none());
                if let Some(reply) = response.extensions().get::<ChargedReply>() {
                    self.watch(reply.clone());
                }
                if self.is_spare {
                    self.answered.notify_one();
                }
            })
    }

    fn watch(self: &Arc<Self>, reply: ChargedReply) {
        let mut unsent = self.unsent.lock();
        unsent.forget_sent();
        unsent.replies.push_back((Instant::now(), reply));
        if !std::mem::replace(&mut unsent.is_watched, true) {
            tokio::spawn(self.clone().cut_off_if_slow());
        }
    }

    /// Keeps a client that does not read from spending its project's budget. Ends when nothing is
    /// left unsent.
    async fn cut_off_if_slow(self: Arc<Self>) {
        loop {
            sleep(REPLY_TIME_UNDER_PRESSURE / 4).await;
            let mut unsent = self.unsent.lock();
            unsent.forget_sent();
            if unsent.replies.is_empty() {
                unsent.is_watched = false;
                return;
            }

            let is_overdue = |(since, reply): &(Instant, ChargedReply)| {
                let is_needed = reply
                    .0
                    .upgrade()
                    .is_some_and(|reply| !reply.reservation.leaves_room());
                since.elapsed()
                    > if is_needed {
                        REPLY_TIME_UNDER_PRESSURE
                    } else {
                        self.server.idle_timeout
                    }
            };
            if unsent.replies.iter().any(is_overdue) {
                return self.cut_off.cancel();
            }
        }
    }

    async fn time_to_close(&self) {
        tokio::select! {
            () = self.cut_off.cancelled() => {}
            () = self.server.app.stop.cancelled() => {}
            () = self.answered.notified() => {}
            () = self.idleness() => {}
        }
    }

    fn pressure(&self) -> &Notify {
        if self.is_spare {
            &self.server.spare_pressure
        } else {
            &self.server.app.capacity.connection_pressure
        }
    }

    /// Resolves when the connection has gone too long without a whole request.
    async fn idleness(&self) {
        let Server {
            client_timeout,
            idle_timeout,
            ..
        } = *self.server;
        let mut under_pressure = false;
        loop {
            let (idle_for, has_served) = {
                let activity = self.activity.lock();
                (activity.idle_for(), activity.has_served)
            };
            let (allowed, allowed_under_pressure) = match (self.is_spare, has_served) {
                (true, _) => (SPARE_IDLE_MAX, SPARE_IDLE_UNDER_PRESSURE),
                (false, true) => (idle_timeout, IDLE_UNDER_PRESSURE),
                (false, false) => (client_timeout.min(idle_timeout), IDLE_UNDER_PRESSURE),
            };
            if idle_for >= allowed || (under_pressure && idle_for >= allowed_under_pressure) {
                return;
            }
            under_pressure = tokio::select! {
                () = sleep_until(Instant::now() + (allowed - idle_for)) => false,
                () = self.pressure().notified() => true,
            };
        }
    }

    /// Closing a socket with unread input resets it, and the client may then never see the reply.
    async fn linger(&self, mut stream: TcpStream) {
        let drain = async {
            stream.shutdown().await?;
            tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
        };
        tokio::select! {
            _ = timeout(LINGER_MAX, drain) => {}
            () = self.pressure().notified() => {}
            () = self.server.app.stop.cancelled() => {}
        }
    }
}
