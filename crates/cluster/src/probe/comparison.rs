//! Sets this node's disk beside the others, after each probe: who has space, and who is slow.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::view::PeerStates;
use crate::health::SpaceElsewhere;
use crate::host::Host;
use crate::proto::{NodeId, Report};
use crate::raft::{Consensus, Progress};

/// A disk is slow if its fsyncs take at least this long, and this many times as long as those of a
/// majority.
const SLOW_SYNC_MIN: Duration = Duration::from_millis(100);
const SLOW_SYNC_FACTOR: u32 = 4;

/// The last reports of the nodes that are in touch, this one included.
type Reports<'a> = BTreeMap<NodeId, &'a Report>;

/// The voters that answer the leader, but do not keep up with its log. They are no help to a
/// commit.
#[derive(Default)]
struct Laggards {
    term: u64,
    /// Where the log ended a while ago, and when that was.
    goal: Option<(Option<u64>, Instant)>,
    behind: BTreeSet<NodeId>,
}

impl Laggards {
    /// Gives the voters that took longer than `time_allowed` to reach the last goal.
    fn update(&mut self, progress: &Progress, time_allowed: Duration) -> BTreeSet<NodeId> {
        if self.term != progress.term {
            *self = Self {
                term: progress.term,
                ..Self::default()
            };
        }

        let (goal, set_at) = *self
            .goal
            .get_or_insert((progress.last_index, Instant::now()));
        if set_at.elapsed() >= time_allowed {
            let is_behind = |id: &NodeId| progress.matched_index.get(id).copied() < goal;
            self.behind = progress
                .membership
                .voters()
                .into_iter()
                .filter(is_behind)
                .collect();
            self.goal = Some((progress.last_index, Instant::now()));
        }
        self.behind.clone()
    }
}

pub(super) struct Comparison {
    host: Arc<Host>,
    consensus: Arc<Consensus>,
    laggards: Mutex<Laggards>,
}

impl Comparison {
    pub fn new(host: Arc<Host>, consensus: Arc<Consensus>) -> Self {
        Self {
            host,
            consensus,
            laggards: Mutex::default(),
        }
    }

    /// Tells this node's disk health and Raft's timers how the cluster stands. Gives a peer whose
    /// want of space keeps the cluster from growing, if there is one.
    pub fn compare(&self, progress: &Progress, own: &Report, peers: &PeerStates) -> Option<NodeId> {
        let mut reports: Reports<'_> = peers
            .iter()
            .filter_map(|(id, peer)| Some((*id, peer.recent()?)))
            .collect();
        reports.insert(own.node_id, own);

        self.compare_speed(progress, &reports);
        self.consensus
            .expect_replies_in(reply_time(progress, peers, &reports));
        let low_disk_peer = self.compare_space(progress, &reports);
        self.consensus
            .campaign_last(self.host.health.avoids_leading());
        low_disk_peer
    }

    fn compare_space(&self, progress: &Progress, reports: &Reports<'_>) -> Option<NodeId> {
        let me = self.host.config.node_id;
        let voters = progress.membership.voters();
        let majority_has_space = self.majority_has_space(progress, reports);
        let is_learner = progress.membership.members.contains_key(&me) && !voters.contains(&me);
        let peers = || reports.values().filter(|report| report.node_id != me);

        let elsewhere = if majority_has_space || is_learner {
            SpaceElsewhere::Enough
        } else if peers().any(|report| !report.disk_low) {
            SpaceElsewhere::TooLittle
        } else {
            SpaceElsewhere::Nowhere
        };
        self.host.health.note_space_elsewhere(elsewhere);

        let must_take_log =
            |report: &Report| voters.contains(&report.node_id) || report.health.is_none();
        let low = peers().find(|report| report.disk_low && must_take_log(report));
        low.filter(|_| !majority_has_space)
            .map(|report| report.node_id)
    }

    /// Only the leader knows who keeps up with the log, so the others take its word while they have
    /// it.
    fn majority_has_space(&self, progress: &Progress, reports: &Reports<'_>) -> bool {
        let mut laggards = BTreeSet::new();
        if let Some(leader) = self.consensus.leader() {
            if self.consensus.is_me(&leader) {
                let time_allowed = self.consensus.call_timeout();
                laggards = self.laggards.lock().update(progress, time_allowed);
            } else if let Some(report) = reports.get(&leader.node_id) {
                // A leader of release 0.1.0 neither hands over nor does without a node.
                let health = report.health.as_ref();
                return health.is_some_and(|health| health.majority_has_room);
            }
        }

        // A node of that release would take log until its disk was full.
        let is_low_and_old = |report: &&Report| report.disk_low && report.health.is_none();
        if reports.values().any(is_low_and_old) {
            return false;
        }

        let has_space = |report: &&Report| !report.disk_low && !report.is_hung();
        let can_commit = |id| !laggards.contains(&id) && reports.get(&id).is_some_and(has_space);
        progress.membership.is_majority(can_commit)
    }

    /// The faster nodes must be a majority, so where all disks are slow none is singled out.
    fn compare_speed(&self, progress: &Progress, reports: &Reports<'_>) {
        let health = &self.host.health;
        let own = health.sustained_sync_time();
        let is_far_faster = |id| {
            let theirs = reports.get(&id).and_then(|report| report.sync_time());
            id != self.host.config.node_id
                && theirs.is_some_and(|theirs| theirs * SLOW_SYNC_FACTOR <= own)
        };

        let is_slow = own >= SLOW_SYNC_MIN && progress.membership.is_majority(is_far_faster);
        health.note_slow(is_slow);
    }
}

/// How long the quickest majority of the voters takes to be reached and to sync.
fn reply_time(progress: &Progress, peers: &PeerStates, reports: &Reports<'_>) -> Duration {
    let voters = progress.membership.voters();
    let time_of = |id: &NodeId| {
        let round_trip = peers.get(id).map_or(Duration::ZERO, |peer| peer.round_trip);
        Some(round_trip + reports.get(id)?.sync_time().unwrap_or_default())
    };

    let mut times: Vec<_> = voters.iter().filter_map(time_of).collect();
    times.sort_unstable();
    let quickest_majority = times.get(voters.len() / 2).or(times.last());
    quickest_majority.copied().unwrap_or_default()
}
