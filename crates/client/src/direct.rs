//! A connection that is opened for one request, and driven with hyper.
//!
//! This is for what reqwest cannot do:
//! - Bound the memory that a subscriber costs. reqwest buffers up to 408 KiB of a reply's head,
//!   with no setting for less. With 400 servers that each send 400 kB of a head and then hang, a
//!   process grew by 167 MiB through reqwest, and by 11 MiB through this.
//! - Close a subscriber's socket. reqwest's connection is a task of its own, which outlives the
//!   request's timeout while the server leaves a long body unread.
//! - Send a path as it is. reqwest resolves `..` and escapes quotes and braces, so a request for
//!   the queue `..` would reach another route.

use std::convert::Infallible;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use bytes::Bytes;
use http::response::Parts;
use http::{Request, Response};
use http_body_util::Full;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use quorate_tls::Stream;
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout, timeout_at};

use crate::client::Client;
use crate::pooled::CONNECT_TIMEOUT;
use crate::reply::Error;

/// The server may be anyone's, and this is all the memory that its reply can take.
const REPLY_HEAD_BYTES_MAX: usize = 32 << 10;

/// Connects to the URL in use, at the client's pinned addresses if it has any.
pub(crate) async fn connect(client: &Client) -> Result<Stream<TcpStream>, Error> {
    let url = client.url();
    let (host, port) = url.socket_address();
    let connect = async {
        let stream = match &client.pinned_addresses {
            Some(addresses) => TcpStream::connect(&addresses[..]).await?,
            None => TcpStream::connect((host, port)).await?,
        };
        stream.set_nodelay(true)?;

        if url.is_secure {
            client.roots.connect(host, stream).await
        } else {
            Ok(Stream::Left(stream))
        }
    };

    timeout(CONNECT_TIMEOUT, connect)
        .await
        .unwrap_or_else(|elapsed| Err(elapsed.into()))
        .map_err(|cause| Error::not_sent(url, cause))
}

/// Waits for the reply's head. The connection closes once the body is read or dropped.
pub(crate) async fn send(
    client: &Client,
    request: Request<Full<Bytes>>,
) -> Result<Response<Incoming>, Error> {
    let stream = TokioIo::new(connect(client).await?);
    let (mut sender, connection) = http1::handshake(stream)
        .await
        .map_err(|cause| Error::not_sent(client.url(), cause))?;
    tokio::spawn(connection);

    sender
        .send_request(request)
        .await
        .map_err(|cause| Error::no_reply(client.url(), cause))
}

/// The reply's head, or `None` if `deadline` comes first. No task is spawned, so the connection
/// closes as soon as this ends or is dropped.
pub(crate) async fn head(
    client: &Client,
    request: Request<PartsBody<impl Iterator<Item = Bytes> + Unpin + 'static>>,
    deadline: Instant,
) -> Result<Option<Parts>, Error> {
    let Ok(stream) = timeout_at(deadline, connect(client)).await else {
        return Ok(None);
    };
    let (mut sender, connection) = http1::Builder::new()
        .max_buf_size(REPLY_HEAD_BYTES_MAX)
        .handshake(TokioIo::new(stream?))
        .await
        .map_err(|cause| Error::not_sent(client.url(), cause))?;

    // The sender is dropped with the reply, which tells the connection to close once the whole
    // request is out.
    let mut reply = pin!(async move {
        let reply = sender.send_request(request).await;
        reply.map(|reply| reply.into_parts().0)
    });
    let mut connection = pin!(async { drop(timeout_at(deadline, connection).await) });
    let head = tokio::select! {
        head = &mut reply => {
            connection.await;
            head
        }
        () = &mut connection => reply.await,
    };

    match head {
        Ok(head) => Ok(Some(head)),
        Err(_) if Instant::now() >= deadline => Ok(None),
        Err(cause) => Err(Error::no_reply(client.url(), cause)),
    }
}

/// A body of known length that is never in memory as a whole.
pub(crate) struct PartsBody<I> {
    pub parts: I,
    pub bytes_left: u64,
}

impl<I: Iterator<Item = Bytes> + Unpin> Body for PartsBody<I> {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let Some(part) = self.parts.next() else {
            return Poll::Ready(None);
        };
        self.bytes_left = self.bytes_left.saturating_sub(part.len() as u64);
        Poll::Ready(Some(Ok(Frame::data(part))))
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.bytes_left)
    }
}
