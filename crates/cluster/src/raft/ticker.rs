//! The task that sends a leader's heartbeats, and starts a follower's campaign when none comes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use openraft::async_runtime::WatchReceiver;
use openraft::raft::TransferLeaderRequest;
use openraft::{Instant as _, ServerState};

use super::log::Log;
use super::machine::Raft;
use super::timers::Timers;
use super::types::Vote;
use crate::error::Failure;
use crate::proto::NodeId;

const HEARTBEATS_PER_TIMEOUT: u32 = 5;
const TICKS_PER_HEARTBEAT: u32 = 5;
/// The wait between campaigns doubles with each election that fails, this many times at most.
const DOUBLINGS_MAX: u32 = 3;

/// Drives Raft by its [`Timers`].
pub(super) struct Ticker {
    raft: Raft,
    log: Log,
    timers: Arc<Timers>,
    node_id: NodeId,
    vote: Option<Vote>,
    /// The terms that have begun since the last one that had a leader.
    leaderless_terms: u32,
    /// The random part of the wait for the next campaign.
    wait: Duration,
    leading_since: Option<Instant>,
    last_heartbeat: Option<Instant>,
}

impl Ticker {
    pub fn new(raft: Raft, log: Log, timers: Arc<Timers>, node_id: NodeId) -> Self {
        let mut ticker = Self {
            vote: log.vote(),
            raft,
            log,
            timers,
            node_id,
            leaderless_terms: 0,
            wait: Duration::ZERO,
            leading_since: None,
            last_heartbeat: None,
        };
        ticker.restart_wait();
        ticker
    }

    pub async fn run(mut self) -> Result<(), Failure> {
        let tick = self.timers.election_timeout / (HEARTBEATS_PER_TIMEOUT * TICKS_PER_HEARTBEAT);
        loop {
            self.follow_vote();

            let server = self.raft.server_metrics().borrow_watched().clone();
            let is_only_voter = server.membership_config.voter_ids().eq([self.node_id]);
            if server.state == ServerState::Leader {
                self.lead(is_only_voter).await;
            } else {
                let is_unopposed = is_only_voter && server.state == ServerState::Follower;
                self.follow(is_unopposed).await;
            }
            tokio::time::sleep(tick).await;
        }
    }

    /// A new vote is a new term or a new leader, so the wait for a campaign starts again.
    fn follow_vote(&mut self) {
        let vote = self.log.vote();
        if vote == self.vote {
            return;
        }

        let term = |vote: Option<Vote>| vote.map(|vote| vote.leader_id.term);
        if vote.is_some_and(|vote| vote.committed) {
            self.leaderless_terms = 0;
        } else if term(vote) > term(self.vote) {
            self.leaderless_terms += 1;
        }
        self.vote = vote;
        self.leading_since = None;
        self.restart_wait();
    }

    /// Notes whether a majority still answers, and sends a heartbeat if one is due.
    async fn lead(&mut self, is_only_voter: bool) {
        let leading_for = self
            .leading_since
            .get_or_insert_with(Instant::now)
            .elapsed();
        let acked_at = self.raft.metrics().borrow_watched().last_quorum_acked;
        let silence = acked_at.map_or(leading_for, |at| at.elapsed().min(leading_for));
        let overdue = silence.saturating_sub(self.timers.election_timeout + self.timers.slack());
        let overdue = if is_only_voter {
            Duration::ZERO
        } else {
            overdue
        };
        self.timers.set_overdue(Some(overdue));

        let interval = self.timers.election_timeout / HEARTBEATS_PER_TIMEOUT;
        let is_due = |last: Instant| last.elapsed() >= interval;
        if self.last_heartbeat.is_none_or(is_due) {
            self.last_heartbeat = Some(Instant::now());
            self.raft.trigger().heartbeat().await.ok();
        }
    }

    /// Campaigns if no leader has been heard for long enough.
    async fn follow(&mut self, is_unopposed: bool) {
        self.leading_since = None;
        self.last_heartbeat = None;
        self.timers.set_overdue(None);

        // While this node writes, the silence may be its own doing: others wait for its reply.
        if self.log.is_writing()
            || !(is_unopposed || self.timers.is_campaign_due(self.wait, self.vote))
        {
            return;
        }
        self.restart_wait();

        // openraft starts no pre-vote while its own, long lease on the last leader lasts. News of a
        // hand-over to a node other than this one ends that lease, so this node tells itself that
        // the leader hands over to itself. Nothing is sent. `committed` means that the vote won.
        if let Some(leader) = self.vote
            && leader.committed
            && leader.leader_id.node_id != self.node_id
        {
            let end_of_lease = TransferLeaderRequest::new(leader, leader.leader_id.node_id, None);
            self.raft.handle_transfer_leader(end_of_lease).await.ok();
        }

        // With a pre-vote, a node that was cut off forces no election on its return.
        self.raft.trigger().elect(true).await.ok();
    }

    fn restart_wait(&mut self) {
        let timeout = self.timers.election_timeout;
        let doublings = self.leaderless_terms.saturating_sub(1).min(DOUBLINGS_MAX);
        self.wait = rand::random_range(timeout / 2..timeout) * (1 << doublings);
        self.timers.restart_wait();
    }
}
