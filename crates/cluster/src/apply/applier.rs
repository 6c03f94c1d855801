//! The state thread, and the handle through which it gets its jobs.

use std::sync::Arc;

use quorate_storage::{Checkpoint, DataDir, StateStore, StorageError};
use tokio::sync::{Semaphore, mpsc, oneshot, watch};

use super::cache::StateCache;
use super::effects::EffectSink;
use super::expiry_log::ExpiryLog;
use super::listeners::{Proposer, WaitingClaims};
use super::replica::Replica;
use crate::error::Unavailable;
use crate::proto::{Applied, Entry, decode_record};
use crate::tasks::{Halt, blocking};

const JOBS_MAX: usize = 1024;
const QUEUED_ENTRY_BYTES_MAX: usize = 16 << 20;

type Job = Box<dyn FnOnce(&mut State) -> Result<(), StorageError> + Send>;

/// What the thread owns.
struct State {
    replica: Replica,
    proposer: Arc<dyn Proposer>,
    effects: EffectSink,
}

impl State {
    /// Tells the listeners of a state that was opened or installed.
    fn announce_new_replica(&self) {
        self.effects.cache.reset(&self.replica.machine);
        self.proposer.set_version(self.replica.machine.version());
    }
}

/// A handle to the state thread. Its methods fail with `Stopping` once the thread has ended.
#[derive(Clone)]
pub(crate) struct Applier {
    jobs: mpsc::Sender<Job>,
    /// Bounds the memory of the entries that wait in `jobs`.
    entry_bytes: Arc<Semaphore>,
    /// One past the index of the last entry queued.
    next_index: watch::Sender<u64>,
    cache: Arc<StateCache>,
    expiry_log: Arc<ExpiryLog>,
    directory: Arc<DataDir>,
    halt: Halt,
}

impl Applier {
    pub fn start(
        replica: Replica,
        directory: Arc<DataDir>,
        proposer: Arc<dyn Proposer>,
        waiting_claims: Arc<dyn WaitingClaims>,
        halt: Halt,
    ) -> Self {
        let (jobs, mut queued_jobs) = mpsc::channel::<Job>(JOBS_MAX);
        let next_index = watch::Sender::new(replica.applied.next_index());
        let cache = Arc::<StateCache>::default();
        let expiry_log = Arc::<ExpiryLog>::default();
        let mut state = State {
            replica,
            proposer,
            effects: EffectSink::new(cache.clone(), waiting_claims, expiry_log.clone()),
        };
        state.announce_new_replica();

        let thread_halt = halt.clone();
        halt.spawn_thread("state", move || {
            while let Some(job) = queued_jobs.blocking_recv() {
                // Reported before the database closes, which can take long.
                if let Err(error) = job(&mut state) {
                    thread_halt.fail(error);
                    break;
                }
            }
        });

        Self {
            jobs,
            entry_bytes: Arc::new(Semaphore::new(QUEUED_ENTRY_BYTES_MAX)),
            next_index,
            cache,
            expiry_log,
            directory,
            halt,
        }
    }

    pub fn cache(&self) -> &Arc<StateCache> {
        &self.cache
    }

    pub fn expiry_log(&self) -> &ExpiryLog {
        &self.expiry_log
    }

    /// Queues committed entries, waiting only if too many are queued already.
    pub async fn apply(&self, entries: Vec<Entry>, bytes: usize) -> Result<(), Unavailable> {
        let Some(last) = entries.last().and_then(|entry| entry.log_id) else {
            return Ok(());
        };
        let bytes = bytes.min(QUEUED_ENTRY_BYTES_MAX) as u32;
        let permit = self.entry_bytes.clone().acquire_many_owned(bytes).await;

        self.queue(move |state| {
            for entry in entries {
                state
                    .replica
                    .apply(entry, Some(&*state.proposer), &mut state.effects)?;
            }
            state.proposer.set_version(state.replica.machine.version());
            drop(permit);
            Ok(())
        })
        .await?;

        self.next_index.send_replace(last.index + 1);
        Ok(())
    }

    /// The last entry that a job queued from this moment on will see.
    pub fn applied_index(&self) -> Option<u64> {
        self.next_index.borrow().checked_sub(1)
    }

    /// Jobs queued after this returns see the entry at `index`.
    pub async fn wait_until_applied(&self, index: u64) {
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
        // The node may stop next, and a restart will not apply these entries again.
        self.expiry_log.report_now();

        match blocking(move || store.flush()).await {
            Ok(()) => Ok(applied),
            Err(error) => Err(self.stop_for(error)),
        }
    }

    /// A copy that holds everything applied so far, and has been read back against its checksums.
    pub async fn checkpoint(&self) -> Result<(Checkpoint, Applied), Unavailable> {
        let (store, _) = self.write_back().await?;
        let files = self.directory.scratch();
        let made = blocking(move || {
            let checkpoint = store.checkpoint(files)?;
            checkpoint.verify()?;
            let applied = decode_record(checkpoint.applied()?)?.unwrap_or_default();
            Ok((checkpoint, applied))
        });

        made.await.map_err(|error: StorageError| {
            if error.is_damage() {
                self.stop_for(error)
            } else {
                Unavailable::CannotCopy(error.to_string())
            }
        })
    }

    /// Replaces the state, durably, with a snapshot's.
    pub async fn install(&self, checkpoint: Checkpoint) -> Result<Applied, Unavailable> {
        let directory = self.directory.clone();
        let (reply, installed) = oneshot::channel();
        self.queue(move |state| {
            let replica = Replica::open(directory.install_state(checkpoint.into_files())?)?;
            std::mem::replace(&mut state.replica, replica)
                .store
                .discard();
            state.announce_new_replica();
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
            replica.write_back()?;
            Ok((replica.store.clone(), replica.applied.clone()))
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
