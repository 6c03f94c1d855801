//! Accepts connections on the peer port.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use hyper::server::conn::http2::Builder;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use quorate_tls::{PeerTls, Stream};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::task::AbortHandle;

use super::protocol::{KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT, MESSAGE_BYTES_MAX, WINDOW_BYTES};
use crate::error::Failure;
use crate::proto::peer_server::{Peer, PeerServer};

const FRAME_BYTES: u32 = 1 << 20;
const STREAMS_PER_CONNECTION_MAX: u32 = 64;
/// Each member keeps a handful.
const CONNECTIONS_MAX: usize = 256;
/// When there are more, the oldest is dropped, so that strangers who stall cannot keep a member
/// out.
const HANDSHAKES_MAX: usize = 128;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Passes every call that arrives on `listener` to `handler`.
pub(crate) async fn serve(
    listener: TcpListener,
    tls: Option<PeerTls>,
    handler: impl Peer,
) -> Result<(), Failure> {
    let server = PeerServer::new(handler).max_decoding_message_size(MESSAGE_BYTES_MAX);
    let server = TowerToHyperService::new(server);
    let mut builder = Builder::new(TokioExecutor::new());
    builder
        .timer(TokioTimer::new())
        .keep_alive_interval(5 * KEEPALIVE_INTERVAL)
        .keep_alive_timeout(KEEPALIVE_TIMEOUT)
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .max_frame_size(FRAME_BYTES)
        .max_concurrent_streams(STREAMS_PER_CONNECTION_MAX);

    let slots = Arc::new(Semaphore::new(CONNECTIONS_MAX));
    let mut handshakes = VecDeque::<AbortHandle>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(ACCEPT_PAUSE).await;
            continue;
        };

        let tls = tls.clone();
        let slots = slots.clone();
        let builder = builder.clone();
        let server = server.clone();
        let handshake = tokio::spawn(async move {
            stream.set_nodelay(true).ok()?;
            let stream = match tls {
                Some(tls) => tls
                    .accept(stream)
                    .await
                    .inspect_err(|error| tracing::debug!(%error, "refused a peer"))
                    .ok()?,
                None => Stream::Left(stream),
            };

            let slot = slots.try_acquire_owned().ok()?;
            let connection = builder.serve_connection(TokioIo::new(stream), server);
            tokio::spawn(connection.map(move |_| drop(slot)));
            Some(())
        });

        handshakes.retain(|earlier| !earlier.is_finished());
        if handshakes.len() >= HANDSHAKES_MAX {
            handshakes.pop_front().inspect(AbortHandle::abort);
        }
        handshakes.push_back(handshake.abort_handle());
    }
}
