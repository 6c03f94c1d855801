//! Streams a checkpoint as an archive.

use bytes::Bytes;
use futures::Stream;
use quorate_storage::{Checkpoint, StorageError, archive};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;

const PARTS_AHEAD: usize = 2;

/// Reads the checkpoint's files as fast as the stream is read, and removes them when it is dropped.
pub(crate) fn stream_archive(
    checkpoint: Checkpoint,
) -> impl Stream<Item = Result<Bytes, StorageError>> + Send + 'static {
    let (parts, stream) = mpsc::channel(PARTS_AHEAD);
    tokio::task::spawn_blocking(move || {
        let send = |part| parts.blocking_send(Ok(part)).is_ok();
        if let Err(error) = archive::pack(&checkpoint, send) {
            tracing::error!(%error, "cannot read a checkpoint");
            parts.blocking_send(Err(error)).ok();
        }
    });
    ReceiverStream::new(stream)
}
