//! Raft, as the rest of the crate sees it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::StreamExt;
use openraft::async_runtime::WatchReceiver;
use openraft::{ChangeMembers, Instant, Precondition, ReadPolicy, SnapshotPolicy};
use quorate_storage::{LogStore, StorageError};
use tokio::sync::{Semaphore, watch};

use super::log::Log;
use super::machine::{Raft, StateMachine};
use super::network::Network;
use super::ticker::Ticker;
use super::timers::Timers;
use crate::apply::Applier;
use crate::config::Config;
use crate::error::{Failure, Unavailable};
use crate::health::DiskHealth;
use crate::metrics::LEADER_CHANGES;
use crate::peers::{ClusterIdentity, Dialer};
use crate::proto::{self, Member, Membership, NodeId, StampedProposal};
use crate::tasks::{CAUSE_WAIT, Halt, blocking};

/// A leader keeps two open. Those that it gives up stay for as long as Raft waits for a hung disk.
const APPEND_STREAMS_MAX: usize = 64;

/// The node that leads in one term.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Leader {
    pub node_id: NodeId,
    pub term: u64,
    pub member: Member,
}

/// Where this node stands. The maps are empty unless it leads.
pub(crate) struct Progress {
    pub term: u64,
    pub last_index: Option<u64>,
    /// The state on disk holds the log up to here.
    pub flushed_index: Option<u64>,
    pub membership: Membership,
    pub membership_log_id: Option<proto::LogId>,
    pub membership_is_committed: bool,
    /// How much of the log each node is known to hold.
    pub matched_index: BTreeMap<NodeId, u64>,
    /// How long ago each node last answered.
    pub silent_for: BTreeMap<NodeId, Duration>,
}

impl Progress {
    /// The index that the log's next entry will get.
    pub fn next_index(&self) -> u64 {
        self.last_index.map_or(0, |index| index + 1)
    }
}

/// One step of a change of membership. A learner gets the log, but has no vote.
pub(crate) enum MembershipEdit {
    /// Adds a learner, or gives a member a new address.
    SetMember(NodeId, Member),
    RemoveLearner(NodeId),
    /// Voters that are left out leave the cluster.
    SetVoters(BTreeSet<NodeId>),
}

/// This node's running Raft.
pub(crate) struct Consensus {
    pub(super) raft: Raft,
    pub(super) log: Log,
    pub(super) timers: Arc<Timers>,
    pub(super) append_streams: Arc<Semaphore>,
    leader: watch::Sender<Option<Leader>>,
    network: Network,
}

impl Consensus {
    /// Replays the log that the state lacks before it returns.
    pub async fn start(
        config: &Config,
        identity: ClusterIdentity,
        log_store: Arc<LogStore>,
        applier: Applier,
        dialer: Arc<Dialer>,
        health: Arc<DiskHealth>,
        halt: &Halt,
    ) -> Result<Self, Failure> {
        let log_halt = halt.clone();
        let log = blocking(move || Log::open(log_store, log_halt)).await?;
        let flushed = applier
            .run(|replica| Ok(replica.applied.clone()))
            .await
            .map_err(internal)?;
        if flushed.next_index() < log.first_index() {
            let damage = "the queue state is older than the start of the log";
            return Err(StorageError::Damaged(damage.into()).into());
        }

        let timers = Arc::new(Timers::new(config.election_timeout));
        let network = Network {
            dialer,
            identity,
            own_id: config.node_id,
            timers: timers.clone(),
            health: health.clone(),
            halt: halt.clone(),
            purging_below: Arc::default(),
            has_next_write: Arc::default(),
            addresses: Arc::default(),
            snapshot_pauses: Arc::default(),
        };
        let settings = settings(timers.openraft_timeout())
            .validate()
            .map_err(internal)?;
        let machine = StateMachine::new(applier, flushed, health.state_flushes.clone());
        let raft = Raft::new(
            config.node_id,
            Arc::new(settings),
            network.clone(),
            log.clone(),
            machine,
        )
        .await
        .map_err(|error| StorageError::Damaged(error.to_string()))?;

        let leader = watch::Sender::new(None);
        let changes = follow_changes(raft.clone(), network.clone(), leader.clone());
        halt.spawn("raft", changes);
        let ticker = Ticker::new(raft.clone(), log.clone(), timers.clone(), config.node_id);
        halt.spawn("raft timers", ticker.run());

        let append_streams = Arc::new(Semaphore::new(APPEND_STREAMS_MAX));
        Ok(Self {
            raft,
            log,
            timers,
            append_streams,
            leader,
            network,
        })
    }

    /// The leader that this node last heard of, which may be gone.
    pub fn leader(&self) -> Option<Leader> {
        self.leader.borrow().clone()
    }

    /// Follows the changes of [`leader`](Self::leader).
    pub fn watch_leader(&self) -> watch::Receiver<Option<Leader>> {
        self.leader.subscribe()
    }

    pub fn is_me(&self, leader: &Leader) -> bool {
        leader.node_id == self.network.own_id
    }

    /// Whether this node leads, as far as it knows.
    pub fn leads(&self) -> bool {
        self.leader().is_some_and(|leader| self.is_me(&leader))
    }

    pub fn progress(&self) -> Progress {
        let metrics = self.raft.metrics().borrow_watched().clone();
        let matched = metrics.replication.unwrap_or_default();
        let heard = metrics.heartbeat.unwrap_or_default();

        Progress {
            term: metrics.current_term,
            last_index: metrics.last_log_index,
            flushed_index: metrics.snapshot.map(|log_id| log_id.index),
            membership: metrics.membership_config.membership().into(),
            membership_log_id: metrics.membership_config.log_id().map(Into::into),
            membership_is_committed: metrics.membership_config.log_id()
                == metrics.committed_membership_config.log_id(),
            matched_index: matched
                .into_iter()
                .filter_map(|(id, log_id)| Some((id, log_id?.index)))
                .collect(),
            silent_for: heard
                .into_iter()
                .filter_map(|(id, at)| Some((id, at?.elapsed())))
                .collect(),
        }
    }

    /// As the leader, how much of the log a node is known to hold.
    pub fn matched_index(&self, node_id: NodeId) -> Option<u64> {
        self.progress().matched_index.get(&node_id).copied()
    }

    /// As the leader, appends one entry for each proposal, and returns once they are committed.
    /// After an error they may still be.
    pub async fn write(&self, proposals: Vec<StampedProposal>) -> Result<(), Unavailable> {
        if self.timers.is_cut_off() {
            return Err(Unavailable::NoLeader);
        }

        let results = self
            .raft
            .client_write_many(proposals)
            .await
            .map_err(|_| Unavailable::NoLeader)?;
        let is_committed = results
            .all(async |result| matches!(result, Ok(Ok(_))))
            .await;
        is_committed.then_some(()).ok_or(Unavailable::NoLeader)
    }

    /// Says whether a write will follow as soon as the one under way is committed.
    pub fn expect_next_write(&self, is_expected: bool) {
        self.network.has_next_write.store(is_expected, Relaxed);
    }

    /// The commit index, after a majority has confirmed that this node leads.
    pub async fn read_index(&self) -> Result<u64, Unavailable> {
        let linearizer = self.raft.get_read_linearizer(ReadPolicy::ReadIndex).await;
        let linearizer = linearizer.map_err(|_| Unavailable::NoLeader)?;
        Ok(linearizer.read_log_id().index())
    }

    /// Makes the edit only if the membership is still that of `seen`.
    pub async fn edit_membership(
        &self,
        seen: &Progress,
        edit: MembershipEdit,
    ) -> Result<(), Unavailable> {
        let change = match edit {
            MembershipEdit::SetMember(id, member) => ChangeMembers::SetNodes([(id, member)].into()),
            MembershipEdit::RemoveLearner(id) => ChangeMembers::RemoveNodes([id].into()),
            MembershipEdit::SetVoters(ids) => ChangeMembers::ReplaceAllVoters(ids),
        };
        let unchanged = Precondition::LastMembershipLogId {
            last_membership_log_id: seen.membership_log_id.map(Into::into),
        };

        let changed = self
            .raft
            .change_membership_if(change, false, [unchanged])
            .await;
        changed.map(drop).map_err(|error| {
            tracing::warn!(%error, "a change of membership did not finish");
            Unavailable::OutcomeUnknown
        })
    }

    /// What is added to each timeout, because the disks or the network are slow. Zero on a fast
    /// cluster.
    pub fn slack(&self) -> Duration {
        self.timers.slack()
    }

    /// How long a peer is given to answer a call, or to catch up with one entry.
    pub fn call_timeout(&self) -> Duration {
        self.timers.call_timeout()
    }

    /// Says how long a majority takes to be reached and to sync.
    pub fn expect_replies_in(&self, time: Duration) {
        self.timers.expect_replies_in(time);
    }

    /// Starts an election without waiting for a timeout.
    pub fn campaign(&self) {
        self.timers.campaign_at_once();
    }

    /// Says whether to campaign only once the others have had their chance.
    pub fn campaign_last(&self, is_last: bool) {
        self.timers.campaign_last(is_last);
    }

    pub fn stop_campaigning(&self) {
        self.timers.stop_campaigning();
    }

    /// Asks the node to take over. [`leader`](Self::leader) shows whether it did.
    pub async fn transfer_leader(&self, to: NodeId) {
        self.raft.trigger().transfer_leader(to).await.ok();
    }

    /// Starts a flush of the state, unless one is under way.
    pub async fn start_flush(&self) {
        self.raft.trigger().snapshot().await.ok();
    }

    /// Lets go of the log below `index`, which the state must have flushed.
    pub async fn purge_below(&self, index: u64) {
        if index > self.first_index() {
            self.network.purging_below.fetch_max(index, Relaxed);
            self.raft.trigger().purge_log(index - 1).await.ok();
        }
    }

    /// The index of the first entry that has not been purged.
    pub fn first_index(&self) -> u64 {
        self.log.first_index()
    }

    /// How much log has been written since the process started.
    pub fn appended_bytes(&self) -> u64 {
        self.log.appended_bytes()
    }
}

/// Heartbeats and elections are triggered by [`Ticker`], so the times here only bound the wait for
/// a reply.
fn settings(reply_timeout: Duration) -> openraft::Config {
    let timeout_ms = reply_timeout.as_millis() as u64;
    openraft::Config {
        enable_heartbeat: false,
        enable_elect: false,
        // openraft requires each of these to be above the one before.
        heartbeat_interval: timeout_ms,
        election_timeout_min: timeout_ms + 1,
        election_timeout_max: timeout_ms + 2,
        enable_pre_vote: Some(true),
        enable_leader_restore: Some(false),
        // A follower that has lost its directory is kept out by its directory id. One that was put
        // back from an older copy cannot be told apart, and is better rebuilt than left to confuse
        // the leader.
        allow_log_reversion: Some(true),
        // Log compaction flushes and purges by bytes; openraft would count entries.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        max_payload_entries: 1024,
        api_channel_size: Some(1024),
        ..openraft::Config::default()
    }
}

/// Publishes each new leader and address, and fails when Raft stops.
async fn follow_changes(
    raft: Raft,
    network: Network,
    publish: watch::Sender<Option<Leader>>,
) -> Result<(), Failure> {
    let mut changes = raft.server_metrics();
    loop {
        let server = changes.borrow_and_update().clone();
        let members = server.membership_config.nodes();
        *network.addresses.lock() = members
            .map(|(_, member)| (member.directory_id, member.address.clone()))
            .collect();

        let leader = server.current_leader.and_then(|node_id| {
            let member = server.membership_config.get_node(&node_id)?.clone();
            Some(Leader {
                node_id,
                term: server.vote.leader_id.term,
                member,
            })
        });
        if *publish.borrow() != leader {
            match &leader {
                Some(leader) => tracing::info!(
                    leader = leader.node_id,
                    term = leader.term,
                    "a leader is elected"
                ),
                None => tracing::info!("there is no leader"),
            }
            LEADER_CHANGES.inc_by(leader.is_some().into());
            publish.send_replace(leader);
        }

        if changes.changed().await.is_err() {
            tokio::time::sleep(CAUSE_WAIT).await;
            let cause = raft
                .is_initialized()
                .await
                .err()
                .map_or_else(String::new, |fatal| format!(": {fatal}"));
            return Err(Failure::Internal(format!("Raft has stopped{cause}")));
        }
    }
}

fn internal(error: impl ToString) -> Failure {
    Failure::Internal(error.to_string())
}
