//! Requests whose body is never in memory as a whole.

use std::convert::Infallible;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use bytes::Bytes;
use http::StatusCode;
use hyper::body::{Body, Frame, SizeHint};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::time::{Instant, timeout_at};

use crate::{Error, Request};

/// The server may be anyone's, and this is all the memory that its reply can take.
const REPLY_HEAD_BYTES_MAX: usize = 32 << 10;

struct Parts<I> {
    parts: I,
    bytes_left: u64,
}

impl<I: Iterator<Item = Bytes> + Unpin> Body for Parts<I> {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let part = self.parts.next();
        self.bytes_left = self
            .bytes_left
            .saturating_sub(part.as_ref().map_or(0, Bytes::len) as u64);
        Poll::Ready(part.map(|part| Ok(Frame::data(part))))
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.bytes_left)
    }
}

impl Request<'_> {
    /// Like [`status`](Self::status), with a body of `parts` that are `bytes` long in all.
    ///
    /// The request has a connection of its own, which closes as soon as this ends or is dropped.
    pub async fn status_of_parts(
        self,
        parts: impl Iterator<Item = Bytes> + Unpin + Send + 'static,
        bytes: u64,
    ) -> Result<StatusCode, Error> {
        let deadline = Instant::now() + self.timeout;
        let request = self.build(Parts {
            parts,
            bytes_left: bytes,
        })?;
        let stream = timeout_at(deadline, self.client.open_stream())
            .await
            .map_err(|_| self.timed_out())??;
        let handshake = http1::Builder::new()
            .max_buf_size(REPLY_HEAD_BYTES_MAX)
            .handshake(TokioIo::new(stream))
            .await;
        let (mut sender, connection) = handshake.map_err(|cause| self.client.not_sent(cause))?;

        // The sender goes with the reply, which tells the connection to close once the whole
        // request is out.
        let mut reply = pin!(async move {
            sender
                .send_request(request)
                .await
                .map(|reply| reply.status())
        });
        let mut connection = pin!(async { drop(timeout_at(deadline, connection).await) });
        let status = tokio::select! {
            status = &mut reply => {
                connection.await;
                status
            }
            () = &mut connection => reply.await,
        };
        status.map_err(|error| {
            if Instant::now() >= deadline {
                self.timed_out()
            } else {
                self.no_reply(error)
            }
        })
    }
}
