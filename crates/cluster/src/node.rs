//! The face of the crate: a running node.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures::{Stream, StreamExt};
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{Command, QueueName, Settle};
use quorate_state_machine::{Fault, Listing, Message, Outcome, QueueView, Unsettled, View};
use quorate_storage::{DataDir, StorageError};
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, SetOnce};
use tokio::time::{Instant, timeout, timeout_at};

use crate::applier::Replica;
use crate::enrolment::Enrolment;
use crate::error::Halt;
use crate::member::Member;
use crate::peers::Dialer;
use crate::{Change, ChangeResult, ClusterStatus, Config, Failure, StateHash, Unavailable, backup, blocking, service};

const READINESS_TIMEOUT: Duration = Duration::from_secs(1);
/// Each pins the files that it holds and takes a thread.
const COPIES_MAX: usize = 2;

/// What a node has whether or not it has a cluster.
pub(crate) struct Host {
    pub config: Config,
    pub directory: Arc<DataDir>,
    pub dialer: Arc<Dialer>,
    pub halt: Halt,
    pub enrolment: Enrolment,
    pub disk_low: AtomicBool,
    pub stopping: AtomicBool,
    member: SetOnce<Arc<Member>>,
    copies: Arc<Semaphore>,
}

impl Host {
    /// Where peers reach this node, as far as it knows; empty if it does not.
    pub fn address(&self) -> &str {
        self.config.peers.get(&self.config.node_id).map_or("", String::as_str)
    }

    pub fn deadline(&self) -> Instant {
        Instant::now() + self.config.request_timeout
    }
}

/// Every operation is linearizable, and ends within the request timeout.
#[derive(Clone)]
pub struct Node {
    pub(crate) host: Arc<Host>,
}

/// Whether a command makes the state larger, as opposed to working off what is there.
pub(crate) fn stores_data(command: &Command) -> bool {
    matches!(command.action, Some(Action::Post(_)))
}

impl Node {
    /// Returns once the data directory is open and replayed. Founding or joining a cluster goes on after that.
    pub async fn start(config: Config, peer_listener: Option<TcpListener>) -> Result<Self, Arc<Failure>> {
        let (data_dir, node_id) = (config.data_dir.clone(), config.node_id);
        let opened = blocking(move || {
            let directory = DataDir::open(&data_dir, node_id)?;
            let (log, state) = (directory.open_log()?, directory.open_state()?);
            Ok::<_, StorageError>((Arc::new(directory), Arc::new(log), Replica::open(state)?))
        });
        let (directory, log, replica) = opened.await.map_err(Failure::from)?;
        let host = Arc::new(Host {
            config,
            directory,
            dialer: Arc::default(),
            halt: Halt::default(),
            enrolment: Enrolment::default(),
            disk_low: AtomicBool::new(false),
            stopping: AtomicBool::new(false),
            member: SetOnce::new(),
            copies: Arc::new(Semaphore::new(COPIES_MAX)),
        });
        if let Some(cluster_id) = host.directory.identity().cluster_id {
            host.check_belongs(&replica.applied)?;
            let started = Member::start(host.clone(), cluster_id, log, replica).await;
            host.member.set(started.map_err(|failure| host.halt.failure().unwrap_or(failure.into()))?).ok();
        } else {
            let (this, state) = (host.clone(), replica.store);
            host.halt.spawn("enrolment", async move {
                this.member.set(this.enrol(log, state).await?).ok();
                Ok(())
            });
        }
        let node = Self { host };
        if let Some(listener) = peer_listener {
            node.host.halt.spawn("peer port", service::serve(node.clone(), listener));
        }
        Ok(node)
    }

    /// Resolves when the node can no longer be trusted. The process must then exit.
    pub async fn failure(&self) -> Arc<Failure> {
        self.host.halt.wait().await
    }

    /// Applies a command on a majority of the nodes, durably. Never gives [`Outcome::Unfinished`].
    pub async fn execute(&self, queue: QueueName, action: Action) -> Result<Outcome, Unavailable> {
        let deadline = self.host.deadline();
        let member = self.member(deadline).await?;
        let if_empty = match action {
            Action::Claim(_) => Some(Outcome::Claimed(None)),
            Action::Pop(_) => Some(Outcome::Popped(Vec::new())),
            _ => None,
        };
        let Some(if_empty) = if_empty else {
            let command = Command { queue: Some(queue), action: Some(action) };
            if stores_data(&command)
                && let Some(node_id) = self.low_disk(member)
            {
                return Err(Unavailable::DiskLow(node_id));
            }
            return member.outbox.submit(command, deadline).await;
        };
        if !member.hints.expects_free_messages(&queue)
            && self.read_queue_until(deadline, &queue, |queue| Ok(queue.has_free_messages())).await? != Some(true)
        {
            return Ok(if_empty);
        }
        finish(member, Command { queue: Some(queue), action: Some(action) }, deadline).await
    }

    /// Reads what no expiry affects.
    pub async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&View<'_>) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Unavailable> {
        let deadline = self.host.deadline();
        let (member, now_ms) = self.catch_up(deadline).await?;
        view(member, now_ms, deadline, read).await
    }

    /// Reads one queue. `None` if there is no such queue.
    pub async fn read_queue<T: Send + 'static>(
        &self,
        queue: &QueueName,
        read: impl Fn(&QueueView<'_>) -> Result<T, Fault> + Clone + Send + 'static,
    ) -> Result<Option<T>, Unavailable> {
        self.read_queue_until(self.host.deadline(), queue, read).await
    }

    /// A page of messages. One that has to pass over many hidden messages is read in several steps, so
    /// that it does not hold up the writes.
    pub async fn list_messages(&self, queue: &QueueName, mut listing: Listing) -> Result<Vec<Message>, Unavailable> {
        let deadline = self.host.deadline();
        let (member, now_ms) = self.catch_up(deadline).await?;
        let mut messages = Vec::new();
        loop {
            let page = view_queue(member, now_ms, deadline, queue, move |queue| queue.list(&listing))
                .await?
                .unwrap_or_default();
            listing.limit -= page.messages.len();
            messages.extend(page.messages);
            let is_late = Instant::now() + self.host.config.request_timeout / 4 > deadline;
            match page.resume_after {
                Some(after) if !is_late => listing.after = after,
                // An empty page would say that there are no more.
                Some(_) if messages.is_empty() => return Err(Unavailable::QueueBusy),
                _ => return Ok(messages),
            }
        }
    }

    /// Whether this node can serve now.
    pub async fn readiness(&self) -> Result<(), Unavailable> {
        if self.is_stopping() {
            return Err(Unavailable::Stopping);
        }
        self.current_member().ok_or_else(|| self.not_a_member())?;
        let caught_up = self.catch_up(Instant::now() + READINESS_TIMEOUT).await.map(drop);
        caught_up.map_err(|error| self.host.enrolment.mismatch().map_or(error, Unavailable::NotAMember))
    }

    pub fn status(&self) -> ClusterStatus {
        let no_cluster = || ClusterStatus { node_id: self.host.config.node_id, ..ClusterStatus::default() };
        self.host.member.get().map_or_else(no_cluster, |member| member.status())
    }

    pub async fn change_cluster(&self, change: Change) -> Result<ChangeResult, Unavailable> {
        let (member, _) = self.catch_up(self.host.deadline()).await?;
        timeout(2 * self.host.config.request_timeout, member.administer(change))
            .await
            .map_err(|_| Unavailable::OutcomeUnknown)
    }

    /// An archive that holds every write answered before this call.
    pub async fn backup(&self) -> Result<impl Stream<Item = Result<Bytes, StorageError>> + Send + use<>, Unavailable> {
        let permit = self.host.copies.clone().try_acquire_owned().map_err(|_| Unavailable::Overloaded)?;
        let (member, _) = self.catch_up(self.host.deadline()).await?;
        let (checkpoint, _) = member.applier.checkpoint().await?;
        Ok(backup::stream_archive(checkpoint).inspect(move |_| _ = &permit))
    }

    /// Reads the whole state, so it takes as long as the backlog is large.
    pub async fn state_hash(&self) -> Result<StateHash, Unavailable> {
        let _permit = self.host.copies.try_acquire().map_err(|_| Unavailable::Overloaded)?;
        let (member, _) = self.catch_up(self.host.deadline()).await?;
        let (checkpoint, applied) = member.applier.checkpoint().await?;
        let hash =
            blocking(move || checkpoint.hash()).await.map_err(|error| Unavailable::CannotCopy(error.to_string()))?;
        Ok(StateHash { index: applied.log_id.unwrap_or_default().index, hash })
    }

    /// Fails readiness from now on, and hands over leadership. Requests are still served.
    pub async fn begin_stop(&self) {
        self.host.stopping.store(true, Relaxed);
        if let Some(member) = self.host.member.get() {
            member.step_aside().await;
        }
    }

    pub fn is_stopping(&self) -> bool {
        self.host.stopping.load(Relaxed)
    }

    /// Flushes the state, so that the next start has nothing to replay. The process may then exit.
    pub async fn finish_stop(&self) {
        if let Some(member) = self.host.member.get() {
            // Another node may have handed leadership to this one before it knew of the stop.
            member.step_aside().await;
            timeout_at(self.host.deadline(), member.applier.flush()).await.ok();
        }
    }

    pub(crate) fn current_member(&self) -> Option<Arc<Member>> {
        self.host.member.get().cloned()
    }

    async fn member(&self, deadline: Instant) -> Result<&Arc<Member>, Unavailable> {
        let member = match self.host.member.get() {
            Some(member) => member,
            None if self.host.enrolment.mismatch().is_some() => return Err(self.not_a_member()),
            None => timeout_at(deadline, self.host.member.wait()).await.map_err(|_| self.not_a_member())?,
        };
        if member.survey.was_removed() {
            return Err(Unavailable::NotAMember("it has been removed".into()));
        }
        Ok(member)
    }

    fn not_a_member(&self) -> Unavailable {
        Unavailable::NotAMember(self.host.enrolment.waiting_for())
    }

    fn low_disk(&self, member: &Member) -> Option<crate::NodeId> {
        self.host.disk_low.load(Relaxed).then_some(self.host.config.node_id).or_else(|| member.survey.low_disk_peer())
    }

    async fn catch_up(&self, deadline: Instant) -> Result<(&Arc<Member>, u64), Unavailable> {
        let member = self.member(deadline).await?;
        Ok((member, timeout_at(deadline, member.catch_up()).await.map_err(|_| Unavailable::NoLeader)?))
    }

    async fn read_queue_until<T: Send + 'static>(
        &self,
        deadline: Instant,
        queue: &QueueName,
        read: impl Fn(&QueueView<'_>) -> Result<T, Fault> + Clone + Send + 'static,
    ) -> Result<Option<T>, Unavailable> {
        let (member, now_ms) = self.catch_up(deadline).await?;
        view_queue(member, now_ms, deadline, queue, read).await
    }
}

/// Sends a command again for as long as it has overdue work to get through.
async fn finish(member: &Member, command: Command, deadline: Instant) -> Result<Outcome, Unavailable> {
    // Stopping early gives a certain answer, where a last try that ran out of time would not.
    let last_try = deadline - member.host.config.request_timeout / 4;
    loop {
        match member.outbox.submit(command.clone(), deadline).await? {
            Outcome::Unfinished if Instant::now() < last_try => {}
            Outcome::Unfinished => return Err(Unavailable::QueueBusy),
            outcome => return Ok(outcome),
        }
    }
}

async fn view<T: Send + 'static>(
    member: &Member,
    now_ms: u64,
    deadline: Instant,
    read: impl FnOnce(&View<'_>) -> Result<T, Fault> + Send + 'static,
) -> Result<T, Unavailable> {
    let job = member.applier.run(move |replica| Ok(read(&replica.machine.view(now_ms))?));
    timeout_at(deadline, job).await.map_err(|_| Unavailable::Overloaded)?
}

async fn view_queue<T: Send + 'static>(
    member: &Member,
    now_ms: u64,
    deadline: Instant,
    queue: &QueueName,
    read: impl Fn(&QueueView<'_>) -> Result<T, Fault> + Clone + Send + 'static,
) -> Result<Option<T>, Unavailable> {
    loop {
        let (name, read) = (queue.clone(), read.clone());
        match view(member, now_ms, deadline, move |view| view.in_queue(&name, read)).await? {
            Ok(result) => return Ok(result),
            Err(Unsettled) => {
                let settle = Command { queue: Some(queue.clone()), action: Some(Action::Settle(Settle {})) };
                // Whether or not a settle happened, the caller's request changed nothing.
                finish(member, settle, deadline).await.map_err(|error| match error {
                    Unavailable::OutcomeUnknown => Unavailable::NoLeader,
                    other => other,
                })?;
            }
        }
    }
}
