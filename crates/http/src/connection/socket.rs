//! A connection's socket, which reports the progress of long replies and outlives hyper.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::Instant;

use super::activity::Activity;

/// A long reply counts as activity each time that the client takes this much of it.
const PROGRESS_BYTES: usize = 64 << 10;
const SHORT_WRITE_BYTES: usize = 2 << 10;

pub(super) struct Socket {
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
                self.unreported_bytes = 0;
                self.activity.lock().last_active = Instant::now();
            }
        }
        written
    }
}

/// Hands the stream back, so that the connection can linger on it.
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
            let mut joined = [0; SHORT_WRITE_BYTES];
            let mut length = 0;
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
