//! The thread that writes the log. All that is waiting when it comes round shares one fsync.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use openraft::storage::IOFlushed;
use prost::Message;
use quorate_storage::{LogKey, LogStore, StorageError};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};

use super::types::{Types, stopped};
use crate::metrics::FSYNC_SECONDS;
use crate::proto;
use crate::tasks::Halt;

const WRITES_MAX: usize = 1024;
/// When the disk is this far behind, Raft waits for it.
const UNSYNCED_BYTES_MAX: usize = 32 << 20;

/// Changes to make, in this order, after those of every earlier write.
#[derive(Default)]
pub(super) struct Changes {
    pub removed: Option<Range<u64>>,
    pub entries: Vec<proto::Entry>,
    pub record: Option<(LogKey, Vec<u8>)>,
}

/// Who is told once a write has been synced.
enum Waiter {
    Raft(
        IOFlushed<Types>,
        #[expect(dead_code, reason = "held until the sync")] OwnedSemaphorePermit,
    ),
    Caller(oneshot::Sender<()>),
}

#[derive(Clone)]
pub(super) struct LogWriter {
    writes: mpsc::Sender<(Changes, Waiter)>,
    unsynced_bytes: Arc<Semaphore>,
    counters: Arc<Counters>,
}

#[derive(Default)]
struct Counters {
    stored_below: AtomicU64,
    appended_bytes: AtomicU64,
}

impl LogWriter {
    pub fn start(store: Arc<LogStore>, halt: &Halt) -> Self {
        let (writes, mut queued_writes) = mpsc::channel(WRITES_MAX);
        let counters = Arc::<Counters>::default();
        let writer = Self {
            writes,
            unsynced_bytes: Arc::new(Semaphore::new(UNSYNCED_BYTES_MAX)),
            counters: counters.clone(),
        };

        let thread_halt = halt.clone();
        halt.spawn_thread("log", move || {
            let mut group = Vec::new();
            while queued_writes.blocking_recv_many(&mut group, WRITES_MAX) > 0 {
                // After a failed fsync nobody knows what is on disk, so no waiter hears of success
                // again.
                if let Err(error) = write_group(&store, &group, &counters) {
                    thread_halt.fail(error);
                    break;
                }
                for (_, waiter) in group.drain(..) {
                    match waiter {
                        Waiter::Raft(callback, _) => callback.io_completed(Ok(())),
                        Waiter::Caller(done) => done.send(()).unwrap_or_default(),
                    }
                }
            }
        });
        writer
    }

    /// Returns at once, and calls back after the fsync.
    pub async fn append(
        &self,
        changes: Changes,
        bytes: usize,
        callback: IOFlushed<Types>,
    ) -> io::Result<()> {
        let permit = self
            .unsynced_bytes
            .clone()
            .acquire_many_owned(bytes.min(UNSYNCED_BYTES_MAX) as u32);
        let waiter = Waiter::Raft(callback, permit.await.map_err(stopped)?);
        self.writes.send((changes, waiter)).await.map_err(stopped)
    }

    /// Returns after the fsync.
    pub async fn write(&self, changes: Changes) -> io::Result<()> {
        let (done, synced) = oneshot::channel();
        self.writes
            .send((changes, Waiter::Caller(done)))
            .await
            .map_err(stopped)?;
        synced.await.map_err(stopped)
    }

    /// The entries appended below this index can be read from the store.
    pub fn stored_below(&self) -> u64 {
        self.counters.stored_below.load(Ordering::Acquire)
    }

    /// Since the process started.
    pub fn appended_bytes(&self) -> u64 {
        self.counters.appended_bytes.load(Ordering::Relaxed)
    }
}

/// Writes the changes of the whole group as one frame, with one fsync.
fn write_group(
    store: &LogStore,
    group: &[(Changes, Waiter)],
    counters: &Counters,
) -> Result<(), StorageError> {
    let bytes: usize = group
        .iter()
        .flat_map(|(changes, _)| &changes.entries)
        .map(Message::encoded_len)
        .sum();

    let mut batch = store.batch(bytes);
    let mut stored_below = counters.stored_below.load(Ordering::Relaxed);
    for (changes, _) in group {
        if let Some(removed) = &changes.removed {
            stored_below = stored_below.min(removed.start);
            batch.remove(removed.clone());
        }
        for entry in &changes.entries {
            let index = entry.log_id.unwrap_or_default().index;
            batch.append_with(index, |buffer| entry.encode_raw(buffer));
            stored_below = index + 1;
        }
        if let Some((key, value)) = &changes.record {
            batch.set(*key, value);
        }
    }

    FSYNC_SECONDS.observe_closure_duration(|| batch.commit())?;
    counters.stored_below.store(stored_below, Ordering::Release);
    counters
        .appended_bytes
        .fetch_add(bytes as u64, Ordering::Relaxed);
    Ok(())
}
