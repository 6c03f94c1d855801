//! The thread that owns the state machine.
//!
//! Applies, reads and checkpoints are jobs in one queue. Each sees the effects of all that were
//! queued before it, so Raft may count an entry as applied as soon as it is queued.

use std::ops::Range;
use std::sync::Arc;

use prost::Message;
use quorate_state_machine::proto::Proposal;
use quorate_state_machine::{Effects, Fault, Machine};
use quorate_storage::{Checkpoint, DataDir, StateStore, StorageError};
use tokio::sync::{Semaphore, mpsc, oneshot, watch};

use crate::error::Halt;
use crate::hints::Hints;
use crate::outbox::Outbox;
use crate::proto::{Applied, Entry, entry::Payload};
use crate::{Unavailable, blocking};

const JOBS_MAX: usize = 1024;
const QUEUED_ENTRY_BYTES_MAX: usize = 16 << 20;
/// More lets more messages die before they reach RocksDB, but makes each write-back a longer pause.
const BUFFERED_BYTES_MAX: usize = 24 << 20;
/// Large bodies fill the buffer many times a second, and every project waits for each write-back.
/// So theirs are short. Each replica draws its own limit, so that they do not all pause at the same
/// entry.
const BUFFERED_LARGE_BYTES_MAX: Range<usize> = 4 << 20..10 << 20;

type Job = Box<dyn FnOnce(&mut State) -> Result<(), StorageError> + Send>;

/// A state machine, its store, and its place in the log.
pub(crate) struct Replica {
    pub machine: Machine,
    pub store: Arc<StateStore>,
    pub applied: Applied,
    buffered_large_bytes_max: usize,
}

impl Replica {
    pub fn open(store: Arc<StateStore>) -> Result<Self, StorageError> {
        let applied = decode_record(store.applied()?)?.unwrap_or_default();
        let buffered_large_bytes_max = rand::random_range(BUFFERED_LARGE_BYTES_MAX);
        Ok(Self {
            machine: Machine::open(store.clone())?,
            store,
            applied,
            buffered_large_bytes_max,
        })
    }

    /// `outbox` is told the outcomes of its own proposals.
    pub fn apply(
        &mut self,
        entry: Entry,
        outbox: Option<&Outbox>,
        effects: &mut dyn Effects,
    ) -> Result<(), StorageError> {
        self.applied.log_id = entry.log_id;
        match entry
            .payload
            .ok_or_else(|| Fault::TooNew("a kind of log entry".into()))?
        {
            Payload::Blank(_) => {}
            Payload::Membership(membership) => {
                (self.applied.membership_log_id, self.applied.membership) =
                    (entry.log_id, Some(membership));
            }
            Payload::Proposal(stamped) => {
                let proposal: Proposal = decode_record(Some(stamped.proposal))?.unwrap_or_default();
                let (outbox, sequence) = (
                    outbox.filter(|outbox| outbox.is_origin_of(&proposal)),
                    proposal.sequence,
                );
                let outcomes = self.machine.apply(
                    stamped.stamp.unwrap_or_default(),
                    proposal,
                    outbox.is_some(),
                    effects,
                )?;
                if let Some(outbox) = outbox {
                    outbox.complete(sequence, outcomes);
                }
            }
        }
        if self.machine.buffered_bytes() > BUFFERED_BYTES_MAX
            || self.machine.buffered_large_bytes() > self.buffered_large_bytes_max
        {
            self.store
                .spill(&mut self.machine, &self.applied.encode_to_vec())?;
        }
        Ok(())
    }

    pub fn write_back(&mut self) -> Result<(), StorageError> {
        self.store
            .write_back(&mut self.machine, &self.applied.encode_to_vec())
    }
}

pub(crate) fn decode_record<M: Message + Default>(
    bytes: Option<bytes::Bytes>,
) -> Result<Option<M>, StorageError> {
    bytes
        .map(M::decode)
        .transpose()
        .map_err(|error| StorageError::Damaged(format!("a record is unreadable: {error}")))
}

struct State {
    replica: Replica,
    outbox: Arc<Outbox>,
    hints: Arc<Hints>,
}

#[derive(Clone)]
pub(crate) struct Applier {
    jobs: mpsc::Sender<Job>,
    entry_bytes: Arc<Semaphore>,
    /// One past the index of the last entry queued.
    next_index: watch::Sender<u64>,
    directory: Arc<DataDir>,
    halt: Halt,
}

impl Applier {
    pub fn start(
        replica: Replica,
        directory: Arc<DataDir>,
        outbox: Arc<Outbox>,
        hints: Arc<Hints>,
        halt: Halt,
    ) -> Self {
        let (jobs, mut queue) = mpsc::channel::<Job>(JOBS_MAX);
        let next_index = watch::Sender::new(replica.applied.next_index());
        hints.reset(&replica.machine);
        outbox.set_version(replica.machine.version());
        let mut state = State {
            replica,
            outbox,
            hints,
        };
        let failing = halt.clone();
        halt.spawn_thread("state", move || {
            while let Some(job) = queue.blocking_recv() {
                // Reported before the database closes, which can take long.
                if let Err(error) = job(&mut state) {
                    failing.fail(error);
                    break;
                }
            }
        });
        Self {
            jobs,
            entry_bytes: Arc::new(Semaphore::new(QUEUED_ENTRY_BYTES_MAX)),
            next_index,
            directory,
            halt,
        }
    }

    /// Queues committed entries, waiting only if too many are queued already.
    pub async fn apply(&self, entries: Vec<Entry>, bytes: usize) -> Result<(), Unavailable> {
        let Some(last) = entries.last().and_then(|entry| entry.log_id) else {
            return Ok(());
        };
        let permit = self
            .entry_bytes
            .clone()
            .acquire_many_owned(bytes.min(QUEUED_ENTRY_BYTES_MAX) as u32)
            .await;
        self.queue(move |state| {
            for entry in entries {
                state
                    .replica
                    .apply(entry, Some(&state.outbox), &mut &*state.hints)?;
            }
            state.outbox.set_version(state.replica.machine.version());
            drop(permit);
            Ok(())
        })
        .await?;
        self.next_index.send_replace(last.index + 1);
        Ok(())
    }

    pub fn applied_index(&self) -> Option<u64> {
        self.next_index.borrow().checked_sub(1)
    }

    /// Jobs queued after this returns see the entry at `index`.
    pub async fn reach(&self, index: u64) {
        self.next_index
            .subscribe()
            .wait_for(|&next| next > index)
            .await
            .ok();
    }

    /// Runs `job` on the thread. An error from it stops the node.
    pub async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Replica) -> Result<T, StorageError> + Send + 'static,
    ) -> Result<T, Unavailable> {
        let (reply, result) = oneshot::channel();
        self.queue(move |state| {
            if !reply.is_closed() {
                reply.send(job(&mut state.replica)?).ok();
            }
            Ok(())
        })
        .await?;
        result.await.map_err(|_| Unavailable::Stopping)
    }

    /// Makes everything applied so far durable, so that the log up to there is no longer needed.
    pub async fn flush(&self) -> Result<Applied, Unavailable> {
        let (store, applied) = self.write_back().await?;
        match blocking(move || store.flush()).await {
            Ok(()) => Ok(applied),
            Err(error) => Err(self.stop_for(error)),
        }
    }

    /// A copy that holds everything applied so far, and has been read back against its checksums.
    pub async fn checkpoint(&self) -> Result<(Checkpoint, Applied), Unavailable> {
        let ((store, _), files) = (self.write_back().await?, self.directory.scratch());
        let made = blocking(move || {
            let checkpoint = store.checkpoint(files)?;
            checkpoint.verify()?;
            let applied = decode_record(checkpoint.applied()?)?.unwrap_or_default();
            Ok((checkpoint, applied))
        });
        made.await
            .map_err(|error: StorageError| match error.is_damage() {
                true => self.stop_for(error),
                false => Unavailable::CannotCopy(error.to_string()),
            })
    }

    /// Replaces the state, durably, with a snapshot's.
    pub async fn install(&self, checkpoint: Checkpoint) -> Result<Applied, Unavailable> {
        let (directory, (reply, installed)) = (self.directory.clone(), oneshot::channel());
        self.queue(move |state| {
            let replica = Replica::open(directory.install_state(checkpoint.into_files())?)?;
            std::mem::replace(&mut state.replica, replica)
                .store
                .discard();
            state.hints.reset(&state.replica.machine);
            state.outbox.set_version(state.replica.machine.version());
            reply.send(state.replica.applied.clone()).ok();
            Ok(())
        })
        .await?;
        let applied: Applied = installed.await.map_err(|_| Unavailable::Stopping)?;
        self.next_index.send_replace(applied.next_index());
        Ok(applied)
    }

    async fn write_back(&self) -> Result<(Arc<StateStore>, Applied), Unavailable> {
        self.run(|replica| {
            replica
                .write_back()
                .map(|()| (replica.store.clone(), replica.applied.clone()))
        })
        .await
    }

    async fn queue(
        &self,
        job: impl FnOnce(&mut State) -> Result<(), StorageError> + Send + 'static,
    ) -> Result<(), Unavailable> {
        self.jobs
            .send(Box::new(job))
            .await
            .map_err(|_| Unavailable::Stopping)
    }

    fn stop_for(&self, error: StorageError) -> Unavailable {
        self.halt.fail(error);
        Unavailable::Stopping
    }
}

impl Applied {
    pub fn next_index(&self) -> u64 {
        self.log_id.map_or(0, |log_id| log_id.index + 1)
    }
}
