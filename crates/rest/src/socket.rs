//! A connection's socket, and the record of whether its client is doing anything.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::Instant;

use crate::read_buffers::Head;

/// A long reply counts as activity each time that the client takes this much of it.
const PROGRESS_BYTES: usize = 64 << 10;
const SHORT_WRITE_BYTES: usize = 2 << 10;

pub(crate) struct Activity {
    requests: usize,
    pub has_had_request: bool,
    pub head: Head,
    pub has_served: bool,
    /// When the last request ended, or the last long reply made progress.
    since: Instant,
    /// Handed back here once hyper is done with it.
    pub stream: Option<TcpStream>,
}

impl Activity {
    pub fn new() -> Self {
        Self {
            requests: 0,
            has_had_request: false,
            head: Head::default(),
            has_served: false,
            since: Instant::now(),
            stream: None,
        }
    }

    pub fn has_request(&self) -> bool {
        self.requests > 0
    }

    pub fn idle_for(&self) -> Duration {
        if self.requests > 0 {
            Duration::ZERO
        } else {
            self.since.elapsed()
        }
    }
}

pub(crate) struct InFlight(Arc<Mutex<Activity>>);

impl InFlight {
    pub fn begin(activity: &Arc<Mutex<Activity>>, version: http::Version) -> Self {
        let mut state = activity.lock();
        state.requests += 1;
        state.has_had_request = true;
        state.head.end(version);
        Self(activity.clone())
    }

    pub fn end(&self, counts_as_activity: bool) {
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

pub(crate) struct Socket {
    stream: Option<TcpStream>,
    unreported_bytes: usize,
    activity: Arc<Mutex<Activity>>,
}

impl Socket {
    pub fn new(stream: TcpStream, activity: Arc<Mutex<Activity>>) -> Self {
        Self {
            stream: Some(stream),
            unreported_bytes: 0,
            activity,
        }
    }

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
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = self.stream().poll_write(context, bytes);
        self.note_written(written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        // For a short reply, a copy and `send` cost less than `writev`, which goes through the file
        // system's checks.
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
