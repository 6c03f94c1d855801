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

use super::Raft;
use super::log::Log;
use super::machine::StateMachine;
use super::network::Network;
use super::timers::{Ticker, Timers};
use crate::applier::Applier;
use crate::error::CAUSE_WAIT;
use crate::host::Host;
use crate::metrics::LEADER_CHANGES;
use crate::peers::Sender;
use crate::proto::{self, Member, Membership, StampedProposal};
use crate::{Failure, NodeId, Unavailable, blocking};

/// A leader keeps two open. Those that it gives up stay for as long as Raft waits for a hung disk.
const APPEND_STREAMS_MAX: usize = 64;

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
    pub flushed_index: Option<u64>,
    pub membership: Membership,
    pub membership_log_id: Option<proto::LogId>,
    pub membership_is_committed: bool,
    /// How much of the log each node is known to hold.
    pub matched_index: BTreeMap<NodeId, u64>,
    pub silent_for: BTreeMap<NodeId, Duration>,
}

pub(crate) enum MembershipEdit {
    /// Adds a learner, or gives a member a new address.
    SetMember(NodeId, Member),
    RemoveLearner(NodeId),
    /// Voters that are left out leave the cluster.
    SetVoters(BTreeSet<NodeId>),
}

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
        host: &Host,
        sender: Sender,
        log_store: Arc<LogStore>,
        applier: Applier,
    ) -> Result<Self, Failure> {
        let config = &host.config;
        let halt = &host.halt;
        let log_halt = halt.clone();
        let log = blocking(move || Log::open(log_store, log_halt)).await?;
        let flushed = applier
            .run(|replica| Ok(replica.applied.clone()))
            .await
            .map_err(internal)?;
        if flushed.next_index() < log.first_index() {
            return Err(StorageError::Damaged(
                "the queue state is older than the start of the log".into(),
            )
            .into());
        }
        let timers = Arc::new(Timers::new(config.election_timeout));
        let network = Network {
            dialer: host.dialer.clone(),
            sender,
            own_id: config.node_id,
            timers: timers.clone(),
            health: host.health.clone(),
            halt: halt.clone(),
            purging_below: Arc::default(),
            has_next_round: Arc::default(),
            addresses: Arc::default(),
            snapshot_pauses: Arc::default(),
        };
        let settings = Arc::new(
            settings(timers.beyond_reach())
                .validate()
                .map_err(internal)?,
        );
        let machine = StateMachine::new(applier, flushed, host.health.state_flushes.clone());
        let raft = Raft::new(
            config.node_id,
            settings,
            network.clone(),
            log.clone(),
            machine,
        )
        .await;
        let raft = raft.map_err(|error| StorageError::Damaged(error.to_string()))?;
        let leader = watch::Sender::new(None);
        halt.spawn(
            "raft",
            follow_changes(raft.clone(), network.clone(), leader.clone()),
        );
        halt.spawn(
            "raft timers",
            Ticker::new(raft.clone(), log.clone(), timers.clone(), config.node_id).run(),
        );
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
    pub fn leader(&self) -> watch::Receiver<Option<Leader>> {
        self.leader.subscribe()
    }

    pub fn progress(&self) -> Progress {
        let metrics = self.raft.metrics().borrow_watched().clone();
        let (matched, heard) = (
            metrics.replication.unwrap_or_default(),
            metrics.heartbeat.unwrap_or_default(),
        );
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

    /// Returns once the proposals are committed. After an error they may still be.
    pub async fn write(&self, proposals: Vec<StampedProposal>) -> Result<(), Unavailable> {
        if self.timers.is_cut_off() {
            return Err(Unavailable::NoLeader);
        }
        let results = self
            .raft
            .client_write_many(proposals)
            .await
            .map_err(|_| Unavailable::NoLeader)?;
        results
            .all(async |result| matches!(result, Ok(Ok(_))))
            .await
            .then_some(())
            .ok_or(Unavailable::NoLeader)
    }

    /// Says whether a write will follow as soon as the one under way is committed.
    pub fn expect_next_write(&self, is_expected: bool) {
        self.network.has_next_round.store(is_expected, Relaxed);
    }

    /// The commit index, after a majority has confirmed that this node leads.
    pub async fn read_index(&self) -> Result<u64, Unavailable> {
        let linearizer = self.raft.get_read_linearizer(ReadPolicy::ReadIndex).await;
        Ok(linearizer
            .map_err(|_| Unavailable::NoLeader)?
            .read_log_id()
            .index())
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

    /// Says how long a majority takes to be reached and to sync.
    pub fn expect_replies_in(&self, time: Duration) {
        self.timers.expect_replies_in(time);
    }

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

    pub fn first_index(&self) -> u64 {
        self.log.first_index()
    }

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
        // Upkeep flushes and purges by bytes; openraft would count entries.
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

impl Membership {
    /// During a change, the voters of both sides.
    pub fn voters(&self) -> BTreeSet<NodeId> {
        self.voter_sets
            .iter()
            .flat_map(|set| &set.node_ids)
            .copied()
            .collect()
    }

    /// Whether the voters that `counts` are a majority; during a change, of both sides.
    pub fn is_majority(&self, counts: impl Fn(NodeId) -> bool) -> bool {
        let is_majority_of =
            |ids: &[NodeId]| ids.iter().filter(|id| counts(**id)).count() > ids.len() / 2;
        !self.voter_sets.is_empty()
            && self
                .voter_sets
                .iter()
                .all(|set| is_majority_of(&set.node_ids))
    }

    pub fn has_directory(&self, directory_id: u64) -> bool {
        self.members
            .values()
            .any(|member| member.directory_id == directory_id)
    }
}
