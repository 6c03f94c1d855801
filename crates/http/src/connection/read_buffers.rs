//! Bounds the memory of the connections' read buffers.
//!
//! hyper starts a connection with 8 KiB. It grows that whenever a read fills it, and whenever a
//! request's head does not fit, and keeps what it has grown. So a connection pays for both here,
//! and keeps paying until it closes.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::activity::{Activity, Head};

/// The longest read that does not make hyper grow its buffer.
const SHORT_READ_BYTES: usize = (8 << 10) - 1;
/// For the connections that may read at full size. The others only take more reads over a large
/// body.
const LONG_READS_BYTES_MAX: usize = 16 << 20;
const LONG_HEADS_BYTES_MAX: usize = 16 << 20;
/// The request's protocol is not known before its head is, so this has the shape of a REST error.
const LONG_HEAD_REFUSAL: &str = concat!(
    r#"{"title":"Service temporarily unavailable","#,
    r#""description":"this node has too many connections with long headers","#,
    r#""may_have_happened":false}"#,
);

pub(super) struct ReadBuffers {
    long_reads: Arc<Semaphore>,
    long_heads: Arc<Semaphore>,
    head_bytes_max: usize,
}

impl ReadBuffers {
    pub fn new(head_bytes_max: usize) -> Self {
        // A buffer can grow to the size of the largest head, and the one before it may still be in
        // use.
        let long_readers = LONG_READS_BYTES_MAX / (2 * head_bytes_max);
        let long_heads = Arc::new(Semaphore::new(LONG_HEADS_BYTES_MAX));
        Self {
            long_reads: Arc::new(Semaphore::new(long_readers)),
            long_heads,
            head_bytes_max,
        }
    }

    /// Fails if the head has become long and there is no memory for it.
    fn grow_head(&self, head: &mut Head, bytes: usize) -> io::Result<()> {
        head.bytes = (head.bytes + bytes).min(self.head_bytes_max);
        let paid_bytes = head
            .paid
            .as_ref()
            .map_or(0, OwnedSemaphorePermit::num_permits);
        if head.bytes <= paid_bytes.max(SHORT_READ_BYTES) {
            return Ok(());
        }

        let owed_bytes = head.bytes.next_power_of_two() - paid_bytes;
        let more = self
            .long_heads
            .clone()
            .try_acquire_many_owned(owed_bytes as u32);
        let more = more.map_err(|_| io::Error::other("too many connections have long headers"))?;
        match &mut head.paid {
            Some(paid) => paid.merge(more),
            None => head.paid = Some(more),
        }
        Ok(())
    }
}

/// A stream whose reads are paid for.
pub(super) struct Metered<S> {
    stream: S,
    buffers: Arc<ReadBuffers>,
    activity: Arc<Mutex<Activity>>,
    long_reads: Option<OwnedSemaphorePermit>,
    /// Whether the last read was as long as it might be, so that the next is likely to be of the
    /// same request.
    was_cut_short: bool,
    /// Whether hyper is in the middle of writing a reply.
    is_writing: bool,
}

impl<S> Metered<S> {
    pub fn new(stream: S, buffers: Arc<ReadBuffers>, activity: Arc<Mutex<Activity>>) -> Self {
        Self {
            stream,
            buffers,
            activity,
            long_reads: None,
            was_cut_short: false,
            is_writing: false,
        }
    }

    fn note_read(&mut self, bytes: usize) -> io::Result<()> {
        if self.long_reads.is_some() {
            return Ok(());
        }

        let follows_cut_read =
            std::mem::replace(&mut self.was_cut_short, bytes == SHORT_READ_BYTES);
        let mut activity = self.activity.lock();
        if !activity.has_request() {
            return self.buffers.grow_head(&mut activity.next_head, bytes);
        }

        // A body that comes in pieces has to be copied, so the next one should come whole.
        if follows_cut_read {
            self.long_reads = self.buffers.long_reads.clone().try_acquire_owned().ok();
        }
        Ok(())
    }
}

impl<S: AsyncWrite + Unpin> Metered<S> {
    /// hyper cannot answer a request whose head it has not read, so this does, if it can without
    /// waiting.
    fn refuse(&mut self, context: &mut Context<'_>) {
        if self.is_writing {
            return;
        }

        let length = LONG_HEAD_REFUSAL.len();
        let reply = format!(
            "HTTP/1.1 503 Service Unavailable\r\n\
             Content-Type: application/json; charset=utf-8\r\n\
             Retry-After: 1\r\n\
             Connection: close\r\n\
             Content-Length: {length}\r\n\
             \r\n\
             {LONG_HEAD_REFUSAL}"
        );
        _ = Pin::new(&mut self.stream).poll_write(context, reply.as_bytes());
        _ = Pin::new(&mut self.stream).poll_flush(context);
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for Metered<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let limit = if self.long_reads.is_some() {
            u64::MAX
        } else {
            SHORT_READ_BYTES as u64
        };
        let before = buffer.filled().len();
        ready!(Pin::new(&mut (&mut self.stream).take(limit)).poll_read(context, buffer))?;

        let paid = self.note_read(buffer.filled().len() - before);
        Poll::Ready(paid.inspect_err(|_| self.refuse(context)))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Metered<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.is_writing = true;
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.is_writing = true;
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = ready!(Pin::new(&mut self.stream).poll_flush(context));
        self.is_writing = false;
        Poll::Ready(flushed)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
