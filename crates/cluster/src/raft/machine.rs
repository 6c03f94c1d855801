//! openraft's view of the state machine.
//!
//! To openraft a snapshot is a flush: it only needs to know that the log up to some entry may go.
//! Files are gathered when a follower is ready to take them, and may by then hold more. The
//! follower is told what they really hold, and the leader resends the entries for which it has not
//! credited the follower.

use std::io;
use std::sync::Arc;

use futures::{Stream, TryStreamExt};
use openraft::RaftSnapshotBuilder;
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use parking_lot::Mutex;
use quorate_storage::{Checkpoint, Stopwatch};

use super::types::{BATCH_BYTES, LogId, Types, entry_bytes, stopped};
use super::wire;
use crate::apply::Applier;
use crate::proto::Applied;

pub(super) type Raft = openraft::Raft<Types, StateMachine>;
pub(super) type Snapshot = SnapshotOf<Types, SnapshotData>;

pub(crate) enum SnapshotData {
    /// This node's state, yet to be copied.
    Live(Applier),
    /// Files from the leader, checked and synced.
    Received(Files),
}

/// openraft drops a snapshot that it has no use for on its core task, which must not wait for the
/// disk.
pub(crate) struct Files(pub Option<Checkpoint>);

impl Drop for Files {
    fn drop(&mut self) {
        if let Some(checkpoint) = self.0.take() {
            tokio::task::spawn_blocking(move || drop(checkpoint));
        }
    }
}

#[derive(Clone)]
pub(crate) struct StateMachine {
    applier: Applier,
    /// What would survive a crash.
    flushed: Arc<Mutex<Applied>>,
    flush_times: Arc<Stopwatch>,
}

impl StateMachine {
    pub(super) fn new(applier: Applier, flushed: Applied, flush_times: Arc<Stopwatch>) -> Self {
        Self {
            applier,
            flushed: Arc::new(Mutex::new(flushed)),
            flush_times,
        }
    }

    fn note_flushed(&self, applied: Applied) {
        let mut flushed = self.flushed.lock();
        // A flush of the old state may end after a snapshot has replaced it.
        if applied.next_index() > flushed.next_index() {
            *flushed = applied;
        }
    }

    fn snapshot(&self) -> io::Result<Snapshot> {
        let meta = wire::snapshot_meta(self.flushed.lock().clone()).map_err(io::Error::other)?;
        Ok(Snapshot {
            meta,
            snapshot: SnapshotData::Live(self.applier.clone()),
        })
    }
}

impl RaftSnapshotBuilder<Types> for StateMachine {
    type SnapshotData = SnapshotData;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        let _timer = self.flush_times.start();
        let flushed = self.applier.flush().await.map_err(stopped)?;
        self.note_flushed(flushed);
        self.snapshot()
    }
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembershipOf<Types>)> {
        let applied = self
            .applier
            .run(|replica| Ok(replica.applied.clone()))
            .await
            .map_err(stopped)?;
        let meta = wire::snapshot_meta(applied).map_err(io::Error::other)?;
        Ok((meta.last_log_id, meta.last_membership))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let mut batch = Vec::new();
        let mut bytes = 0;
        while let Some((entry, responder)) = entries.try_next().await? {
            bytes += entry_bytes(&entry);
            batch.push(entry.into());
            if let Some(responder) = responder {
                responder.send(());
            }

            if bytes >= BATCH_BYTES {
                let full_batch = std::mem::take(&mut batch);
                self.applier
                    .apply(full_batch, bytes)
                    .await
                    .map_err(stopped)?;
                bytes = 0;
            }
        }
        self.applier.apply(batch, bytes).await.map_err(stopped)
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(
        &mut self,
        _: &SnapshotMetaOf<Types>,
        data: SnapshotData,
    ) -> io::Result<()> {
        let checkpoint = match data {
            SnapshotData::Received(mut files) => files.0.take().ok_or(io::ErrorKind::NotFound)?,
            SnapshotData::Live(source) => source.checkpoint().await.map_err(io::Error::other)?.0,
        };

        let installed = self.applier.install(checkpoint).await.map_err(stopped)?;
        self.note_flushed(installed);
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        Ok(Some(self.snapshot()?).filter(|snapshot| snapshot.meta.last_log_id.is_some()))
    }
}
