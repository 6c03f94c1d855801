//! Sets this node beside the others, after each survey: who has room, and who is slow.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::space::RoomElsewhere;
use crate::NodeId;
use crate::member::Member;
use crate::proto::Report;
use crate::raft::Progress;
use crate::survey::Sighting;

/// A disk is slow if its fsyncs take at least this long, and this many times as long as those of a
/// majority.
const SLOW_SYNC_MIN: Duration = Duration::from_millis(100);
const SLOW_SYNC_FACTOR: u32 = 4;

/// The last reports of the nodes that are in touch, this one included.
type Reports<'a> = BTreeMap<NodeId, &'a Report>;

/// The voters that answer the leader, but do not keep up with its log. They are no help to a
/// commit.
#[derive(Default)]
pub(crate) struct Laggards {
    term: u64,
    /// Where the log ended a while ago, and when that was.
    goal: Option<(Option<u64>, Instant)>,
    behind: BTreeSet<NodeId>,
}

impl Laggards {
    fn update(&mut self, progress: &Progress, patience: Duration) -> BTreeSet<NodeId> {
        if self.term != progress.term {
            *self = Self {
                term: progress.term,
                ..Self::default()
            };
        }

        let (goal, set_at) = *self
            .goal
            .get_or_insert((progress.last_index, Instant::now()));
        if set_at.elapsed() >= patience {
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

impl Member {
    /// Gives a peer whose want of room keeps the cluster from growing, if there is one.
    pub fn compare_health(
        &self,
        progress: &Progress,
        sightings: &BTreeMap<NodeId, Sighting>,
    ) -> Option<NodeId> {
        let own = self.host.report(Some(self));
        let mut reports: Reports<'_> = sightings
            .iter()
            .filter_map(|(id, seen)| Some((*id, seen.recent()?)))
            .collect();
        reports.insert(own.node_id, &own);

        self.compare_speed(progress, &reports);
        self.consensus
            .expect_replies_in(reply_time(progress, sightings, &reports));
        let low_disk_peer = self.compare_room(progress, &reports);
        self.consensus
            .campaign_last(self.host.health.avoids_leading());
        low_disk_peer
    }

    fn compare_room(&self, progress: &Progress, reports: &Reports<'_>) -> Option<NodeId> {
        let me = self.host.config.node_id;
        let voters = progress.membership.voters();
        let majority_has_room = self.majority_has_room(progress, reports);
        let is_learner = progress.membership.members.contains_key(&me) && !voters.contains(&me);
        let peers = || reports.values().filter(|report| report.node_id != me);

        let mut space = self.host.health.space.lock();
        space.elsewhere = if majority_has_room || is_learner {
            RoomElsewhere::Enough
        } else if peers().any(|report| !report.disk_low) {
            RoomElsewhere::TooLittle
        } else {
            RoomElsewhere::Nowhere
        };
        space.update();

        let must_take_log =
            |report: &Report| voters.contains(&report.node_id) || report.health.is_none();
        let low = peers().find(|report| report.disk_low && must_take_log(report));
        low.filter(|_| !majority_has_room)
            .map(|report| report.node_id)
    }

    /// Only the leader knows who keeps up with the log, so the others take its word while they have
    /// it.
    fn majority_has_room(&self, progress: &Progress, reports: &Reports<'_>) -> bool {
        let mut laggards = BTreeSet::new();
        if let Some(leader) = self.leader() {
            if self.is_me(&leader) {
                let patience = 2 * self.host.config.election_timeout + self.consensus.slack();
                laggards = self.survey.laggards.lock().update(progress, patience);
            } else if let Some(report) = reports.get(&leader.node_id) {
                // A leader of release 0.1.0 neither hands over nor does without a node.
                return report
                    .health
                    .as_ref()
                    .is_some_and(|health| health.majority_has_room);
            }
        }

        // A node of that release would take log until its disk was full.
        if reports
            .values()
            .any(|report| report.disk_low && report.health.is_none())
        {
            return false;
        }

        progress.membership.is_majority(|id| {
            !laggards.contains(&id)
                && reports
                    .get(&id)
                    .is_some_and(|report| !report.disk_low && !report.is_hung())
        })
    }

    /// The faster nodes must be a majority, so where all disks are slow none is singled out.
    fn compare_speed(&self, progress: &Progress, reports: &Reports<'_>) {
        let health = &self.host.health;
        let own = health.log.commit_times().sustained();
        let is_far_faster = |id| {
            let theirs = reports.get(&id).and_then(|report| report.sync_time());
            id != self.host.config.node_id
                && theirs.is_some_and(|theirs| theirs * SLOW_SYNC_FACTOR <= own)
        };
        let is_slow = own >= SLOW_SYNC_MIN && progress.membership.is_majority(is_far_faster);

        let mut slow_since = health.slow_since.lock();
        *slow_since = is_slow.then(|| slow_since.unwrap_or_else(Instant::now));
    }
}

/// How long the quickest majority of the voters takes to be reached and to sync.
fn reply_time(
    progress: &Progress,
    sightings: &BTreeMap<NodeId, Sighting>,
    reports: &Reports<'_>,
) -> Duration {
    let voters = progress.membership.voters();
    let time_of = |id: &NodeId| {
        let round_trip = sightings
            .get(id)
            .map_or(Duration::ZERO, |sighting| sighting.round_trip);
        Some(round_trip + reports.get(id)?.sync_time().unwrap_or_default())
    };
    let mut times: Vec<_> = voters.iter().filter_map(time_of).collect();
    times.sort_unstable();
    times
        .get(voters.len() / 2)
        .or(times.last())
        .copied()
        .unwrap_or_default()
}

impl Report {
    pub fn is_hung(&self) -> bool {
        self.health.as_ref().is_some_and(|health| health.disk_hung)
    }

    pub fn is_log_paused(&self) -> bool {
        self.health.as_ref().is_some_and(|health| health.log_paused)
    }

    pub fn avoids_leading(&self) -> bool {
        self.health
            .as_ref()
            .is_some_and(|health| health.avoids_leading)
    }

    fn sync_time(&self) -> Option<Duration> {
        self.health
            .as_ref()
            .map(|health| Duration::from_micros(health.sync_us))
    }
}
