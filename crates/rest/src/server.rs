//! Connections: how many there may be, how long they may idle, and how they close.

use std::io;
use std::pin::{Pin, pin};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use axum::Router;
use bytes::Bytes;
use futures::stream::FuturesUnordered;
use futures::{StreamExt, TryFutureExt};
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use parking_lot::Mutex;
use quorate_cluster::{Node, ReplyBudget};
use quorate_tls::{ApiTls, Stream};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, Semaphore};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tower::Service;

use crate::Settings;
use crate::service::{App, Security, router};

const STREAMS_PER_CONNECTION_MAX: u32 = 256;
/// When connections run out, those that have been idle this long are closed.
const IDLE_UNDER_PRESSURE: Duration = Duration::from_secs(1);
/// How long a refused client may go on sending before it reads the refusal.
const LINGER_MAX: Duration = Duration::from_secs(10);
/// A long reply counts as activity each time that the client takes this much of it.
const PROGRESS_BYTES: usize = 64 << 10;
/// When the memory for replies runs out, clients that have taken this long over one are cut off.
const REPLY_TIME_UNDER_PRESSURE: Duration = Duration::from_secs(2);
const SHORT_WRITE_BYTES: usize = 2 << 10;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// On the reply to a caller without a token, whose requests do not keep a connection from counting as idle.
#[derive(Clone)]
pub(crate) struct Anonymous;

/// On a reply that is charged to the budget for as long as this points to it.
#[derive(Clone)]
pub(crate) struct LongReply(pub Weak<Bytes>);

struct Server {
    replies: ReplyBudget,
    tls: Option<ApiTls>,
    router: Router,
    builder: Builder<TokioExecutor>,
    client_timeout: Duration,
    idle_timeout: Duration,
    pressure: Notify,
    stop: CancellationToken,
}

/// Serves until `stop` is cancelled and the requests in flight are answered.
pub async fn serve(listener: TcpListener, node: Node, settings: Settings, security: Security, stop: CancellationToken) {
    let http = settings.http.clone();
    let mut builder = Builder::new(TokioExecutor::new());
    // Zaqar sends `Location`, and a shell script may look for it in that case.
    builder.http1().max_buf_size(http.max_header_bytes as usize).title_case_headers(true);
    builder.http2().max_header_list_size(http.max_header_bytes).max_concurrent_streams(STREAMS_PER_CONNECTION_MAX);
    let server = Arc::new(Server {
        replies: node.reply_budget().clone(),
        tls: security.tls.clone(),
        router: router(&Arc::new(App::new(node, settings, security, stop.clone()))),
        builder,
        client_timeout: Duration::from_secs(http.client_timeout.into()),
        idle_timeout: Duration::from_secs(http.idle_timeout.into()),
        pressure: Notify::new(),
        stop,
    });
    let (slots, connections) = (Arc::new(Semaphore::new(http.max_connections as usize)), TaskTracker::new());
    let accept = async {
        loop {
            let stream = match listener.accept().await {
                Ok((stream, _)) => stream,
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    server.pressure.notify_waiters();
                    sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };
            let slot = loop {
                match timeout(ACCEPT_PAUSE, slots.clone().acquire_owned()).await {
                    Ok(slot) => break slot,
                    Err(_) => server.pressure.notify_waiters(),
                }
            };
            let server = server.clone();
            connections.spawn(async move {
                server.converse(stream).await;
                drop(slot);
            });
        }
    };
    server.stop.run_until_cancelled(accept).await;
    drop(listener);
    connections.close();
    connections.wait().await;
}

impl Server {
    async fn converse(self: &Arc<Self>, stream: TcpStream) {
        stream.set_nodelay(true).ok();
        let activity =
            Arc::new(Mutex::new(Activity { requests: 0, has_served: false, since: Instant::now(), stream: None }));
        let socket = Socket { stream: Some(stream), unreported_bytes: 0, activity: activity.clone() };
        let socket = match &self.tls {
            None => Stream::Left(socket),
            Some(tls) => tokio::select! {
                secured = Box::pin(tls.accept(socket)) => match secured {
                    Ok(secured) => secured,
                    Err(error) => return tracing::debug!(%error, "a TLS handshake failed"),
                },
                () = self.idleness(&activity) => return,
            },
        };
        let (server, counted, cut_off) = (self.clone(), activity.clone(), CancellationToken::new());
        let watch = Arc::new((server, cut_off.clone()));
        let service = hyper::service::service_fn(move |request: http::Request<hyper::body::Incoming>| {
            let (in_flight, response, watch) =
                (InFlight::begin(&counted), watch.0.router.clone().call(request), watch.clone());
            response.inspect_ok(move |response| {
                in_flight.end(response.extensions().get::<Anonymous>().is_none());
                if let Some(reply) = response.extensions().get::<LongReply>().cloned() {
                    tokio::spawn(async move { watch.0.watch_reply(reply, &watch.1).await });
                }
            })
        });
        {
            let mut connection = pin!(self.builder.serve_connection(TokioIo::new(socket), service));
            // The connection is polled for every request, and this hardly ever, so it gets a waker of its own.
            let closing = cut_off.run_until_cancelled(self.stop.run_until_cancelled(self.idleness(&activity)));
            let mut closing = FuturesUnordered::from_iter([closing]);
            tokio::select! {
                biased;
                _ = &mut connection => {}
                _ = closing.next() => {
                    connection.as_mut().graceful_shutdown();
                    while !cut_off.is_cancelled() && timeout(IDLE_UNDER_PRESSURE, &mut connection).await.is_err() {
                        if activity.lock().idle_for() >= IDLE_UNDER_PRESSURE {
                            break;
                        }
                    }
                    return;
                }
            }
        }
        let stream = activity.lock().stream.take();
        if let Some(stream) = stream {
            self.linger(stream).await;
        }
    }

    /// Keeps a client that does not read from spending everyone's budget.
    async fn watch_reply(&self, reply: LongReply, cut_off: &CancellationToken) {
        let started = Instant::now();
        while reply.0.strong_count() > 0 {
            if started.elapsed() > if self.replies.is_spent() { REPLY_TIME_UNDER_PRESSURE } else { self.idle_timeout } {
                return cut_off.cancel();
            }
            sleep(REPLY_TIME_UNDER_PRESSURE / 4).await;
        }
    }

    /// Resolves when the connection has gone too long without a whole request.
    async fn idleness(&self, activity: &Mutex<Activity>) {
        let mut under_pressure = false;
        loop {
            let (idle_for, has_served) = {
                let activity = activity.lock();
                (activity.idle_for(), activity.has_served)
            };
            let allowed = if has_served { self.idle_timeout } else { self.client_timeout.min(self.idle_timeout) };
            if idle_for >= allowed || (under_pressure && idle_for >= IDLE_UNDER_PRESSURE) {
                return;
            }
            under_pressure = tokio::select! {
                () = sleep_until(Instant::now() + (allowed - idle_for)) => false,
                () = self.pressure.notified() => true,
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
            () = self.pressure.notified() => {}
            () = self.stop.cancelled() => {}
        }
    }
}

struct Activity {
    requests: usize,
    has_served: bool,
    /// When the last request ended, or the last long reply made progress.
    since: Instant,
    /// Handed back here once hyper is done with it.
    stream: Option<TcpStream>,
}

impl Activity {
    fn idle_for(&self) -> Duration {
        if self.requests > 0 { Duration::ZERO } else { self.since.elapsed() }
    }
}

struct InFlight(Arc<Mutex<Activity>>);

impl InFlight {
    fn begin(activity: &Arc<Mutex<Activity>>) -> Self {
        activity.lock().requests += 1;
        Self(activity.clone())
    }

    fn end(&self, counts_as_activity: bool) {
        if counts_as_activity {
            let mut activity = self.0.lock();
            (activity.has_served, activity.since) = (true, Instant::now());
        }
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.0.lock().requests -= 1;
    }
}

struct Socket {
    stream: Option<TcpStream>,
    unreported_bytes: usize,
    activity: Arc<Mutex<Activity>>,
}

impl Socket {
    fn stream(&mut self) -> Pin<&mut TcpStream> {
        Pin::new(self.stream.as_mut().expect("taken only on drop"))
    }

    fn note_written(&mut self, written: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        if let Poll::Ready(Ok(bytes)) = written {
            self.unreported_bytes += bytes;
            if self.unreported_bytes >= PROGRESS_BYTES {
                (self.unreported_bytes, self.activity.lock().since) = (0, Instant::now());
            }
        }
        written
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.activity.lock().stream = self.stream.take();
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.stream().poll_read(context, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let written = self.stream().poll_write(context, bytes);
        self.note_written(written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        // For a short reply, a copy and `send` cost less than `writev`, which goes through the file system's checks.
        if slices.iter().map(|slice| slice.len()).sum::<usize>() <= SHORT_WRITE_BYTES {
            let (mut joined, mut length) = ([0; SHORT_WRITE_BYTES], 0);
            for slice in slices {
                joined[length..][..slice.len()].copy_from_slice(slice);
                length += slice.len();
            }
            return self.poll_write(context, &joined[..length]);
        }
        let written = self.stream().poll_write_vectored(context, slices);
        self.note_written(written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream().poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream().poll_shutdown(context)
    }
}
