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
use openraft::type_config::alias::{SnapshotMetaOf, StoredMembershipOf};
use parking_lot::Mutex;
use quorate_storage::{Checkpoint, Stopwatch};

use super::{BATCH_BYTES, LogId, Snapshot, Types, stopped, weight, wire};
use crate::applier::Applier;
use crate::proto::Applied;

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
        let _lap = self.flush_times.start();
        self.note_flushed(self.applier.flush().await.map_err(stopped)?);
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
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while let Some((entry, responder)) = entries.try_next().await? {
            bytes += weight(&entry);
            batch.push(entry.into());
            if let Some(responder) = responder {
                responder.send(());
            }
            if bytes >= BATCH_BYTES {
                self.applier
                    .apply(std::mem::take(&mut batch), std::mem::take(&mut bytes))
                    .await
                    .map_err(stopped)?;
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
        self.note_flushed(self.applier.install(checkpoint).await.map_err(stopped)?);
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        Ok(Some(self.snapshot()?).filter(|snapshot| snapshot.meta.last_log_id.is_some()))
    }
}
