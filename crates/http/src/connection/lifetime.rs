//! One connection, from its handshake to its close.

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::stream::FuturesUnordered;
use futures::{StreamExt, TryFutureExt};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use quorate_service::{NO_PROJECT, SharedConnection};
use quorate_tls::Stream;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tower::Service;

use super::activity::{Activity, InFlight};
use super::read_buffers::Metered;
use super::server::Server;
use super::socket::Socket;
use super::unsent::UnsentReplies;
use crate::capacity::SpareConnection;
use crate::client_address::RemoteAddress;
use crate::encoding::ChargedReply;
use crate::exchange::Anonymous;
use crate::record::log_unreadable_request;

/// When connections run out, those that have been idle this long are closed.
const IDLE_UNDER_PRESSURE: Duration = Duration::from_secs(1);
/// How long a spare connection may be idle.
const SPARE_IDLE_MAX: Duration = Duration::from_secs(2);
/// The same, when another client is waiting for its place.
const SPARE_IDLE_UNDER_PRESSURE: Duration = Duration::from_millis(100);
/// How long a refused client may go on sending before it reads the refusal.
const LINGER_MAX: Duration = Duration::from_secs(10);
/// A TLS handshake is as much work as parsing this many bytes.
const HANDSHAKE_WORK_BYTES: usize = 16 << 10;

pub(super) struct Connection {
    server: Arc<Server>,
    remote: IpAddr,
    is_spare: bool,
    activity: Arc<Mutex<Activity>>,
    unsent: UnsentReplies,
    /// Made by the first HTTP/2 request.
    shared: Mutex<Option<SharedConnection>>,
    /// Closes the connection without waiting for anything.
    cut_off: CancellationToken,
    /// Ends a spare connection after its first request.
    answered: Notify,
}

/// What is left to do once hyper is done with a connection.
#[derive(PartialEq)]
enum Close {
    AtOnce,
    /// The client may still be sending a request that has been answered.
    AfterLingering,
}

impl Connection {
    pub fn new(server: Arc<Server>, remote: IpAddr, is_spare: bool) -> Arc<Self> {
        Arc::new(Self {
            server,
            remote: remote.to_canonical(),
            is_spare,
            activity: Arc::new(Mutex::new(Activity::new())),
            unsent: UnsentReplies::default(),
            shared: Mutex::default(),
            cut_off: CancellationToken::new(),
            answered: Notify::new(),
        })
    }

    /// The socket is closed on return, although other tasks may keep this record for a while.
    pub async fn run(self: &Arc<Self>, stream: TcpStream) {
        let close = self.serve(stream).await;

        let stream = self.activity.lock().stream.take();
        if let Some(stream) = stream
            && close == Close::AfterLingering
        {
            self.linger(stream).await;
        }
    }

    async fn serve(self: &Arc<Self>, stream: TcpStream) -> Close {
        let Some(stream) = self.handshake(stream).await else {
            return Close::AtOnce;
        };
        let stream = Metered::new(
            stream,
            self.server.read_buffers.clone(),
            self.activity.clone(),
        );
        let this = self.clone();
        let answer = service_fn(move |request| this.clone().answer(request));
        let mut serving = pin!(
            self.server
                .builder
                .serve_connection(TokioIo::new(stream), answer)
        );

        // `serving` is polled for every request, and this hardly ever, so it gets its own waker.
        let mut time_to_close = FuturesUnordered::from_iter([self.time_to_close()]);
        tokio::select! {
            biased;
            ended = &mut serving => {
                let error = ended.as_ref().err().and_then(|error| error.downcast_ref());
                if let Some(error) = error {
                    log_unreadable_request(&self.server.port.settings, self.remote, error);
                }
                return Close::AfterLingering;
            }
            _ = time_to_close.next() => {}
        }

        if self.is_spare && !self.activity.lock().has_had_request {
            return Close::AtOnce;
        }
        serving.as_mut().graceful_shutdown();
        while !self.cut_off.is_cancelled() {
            if timeout(IDLE_UNDER_PRESSURE, &mut serving).await.is_ok() {
                // A spare connection's one request may have been refused unread.
                return if self.is_spare {
                    Close::AfterLingering
                } else {
                    Close::AtOnce
                };
            }
            if self.activity.lock().idle_for() >= IDLE_UNDER_PRESSURE {
                break;
            }
        }
        Close::AtOnce
    }

    /// Does the TLS handshake, if there is one. `None` if it fails or the client is too slow.
    async fn handshake(&self, stream: TcpStream) -> Option<Stream<Socket>> {
        let port = &self.server.port;
        stream.set_nodelay(true).ok();
        let Some(tls) = &port.tls else {
            return Some(Stream::Left(Socket::new(stream, self.activity.clone())));
        };

        let handshake = async {
            stream.readable().await?;
            port.service
                .admission()
                .pacer
                .pace(NO_PROJECT, HANDSHAKE_WORK_BYTES)
                .await;
            tls.accept(Socket::new(stream, self.activity.clone())).await
        };
        let secured = tokio::select! {
            secured = Box::pin(handshake) => secured,
            () = self.idle_too_long() => return None,
        };
        secured
            .inspect_err(
                |error| tracing::debug!(client = %self.remote, %error, "a TLS handshake failed"),
            )
            .ok()
    }

    fn answer(
        self: Arc<Self>,
        mut request: http::Request<Incoming>,
    ) -> impl Future<Output = Result<axum::response::Response, Infallible>> {
        request.extensions_mut().insert(RemoteAddress(self.remote));
        if self.is_spare {
            request.extensions_mut().insert(SpareConnection);
        }
        if request.version() >= http::Version::HTTP_2 {
            let shared = self.shared.lock().get_or_insert_default().clone();
            request.extensions_mut().insert(shared);
        }

        let in_flight = InFlight::begin(&self.activity, request.version());
        let mut router = self.server.router_for(&request).clone();
        router.call(request).inspect_ok(move |response| {
            if response.extensions().get::<Anonymous>().is_none() {
                in_flight.count_as_activity();
            }
            if let Some(reply) = response.extensions().get::<ChargedReply>() {
                self.cut_off_unless_taken(reply.clone());
            }
            if self.is_spare {
                self.answered.notify_one();
            }
        })
    }

    fn cut_off_unless_taken(self: &Arc<Self>, reply: ChargedReply) {
        if !self.unsent.add(reply) {
            return;
        }
        let this = self.clone();
        tokio::spawn(async move {
            let time_max = this.server.port.settings.idle_time_max();
            if this.unsent.watch(time_max).await {
                this.cut_off.cancel();
            }
        });
    }

    async fn time_to_close(&self) {
        tokio::select! {
            () = self.cut_off.cancelled() => {}
            () = self.server.port.stop.cancelled() => {}
            () = self.answered.notified() => {}
            () = self.idle_too_long() => {}
        }
    }

    fn pressure(&self) -> &Notify {
        if self.is_spare {
            &self.server.spare_pressure
        } else {
            &self.server.port.capacity.connection_pressure
        }
    }

    /// Resolves when the connection has gone too long without a whole request.
    async fn idle_too_long(&self) {
        let settings = &self.server.port.settings;
        let idle_time_max = settings.idle_time_max();
        let first_request_time_max = settings.client_time_max().min(idle_time_max);

        let mut is_under_pressure = false;
        loop {
            let idle_for;
            let has_served;
            {
                let activity = self.activity.lock();
                idle_for = activity.idle_for();
                has_served = activity.has_served;
            }
            let (allowed, allowed_under_pressure) = match (self.is_spare, has_served) {
                (true, _) => (SPARE_IDLE_MAX, SPARE_IDLE_UNDER_PRESSURE),
                (false, true) => (idle_time_max, IDLE_UNDER_PRESSURE),
                (false, false) => (first_request_time_max, IDLE_UNDER_PRESSURE),
            };
            if idle_for >= allowed || (is_under_pressure && idle_for >= allowed_under_pressure) {
                return;
            }

            is_under_pressure = tokio::select! {
                () = sleep(allowed - idle_for) => false,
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
            () = self.server.port.stop.cancelled() => {}
        }
    }
}
