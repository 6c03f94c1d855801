//! What a node says of itself and of its cluster.

use std::sync::atomic::Ordering::Relaxed;

use quorate_state_machine::VERSION;
use serde::{Deserialize, Serialize};

use crate::NodeId;
use crate::clock::wall_clock_ms;
use crate::host::Host;
use crate::member::Member;
use crate::peers::{PROTOCOL_MAX, PROTOCOL_MIN};
use crate::proto::{Applied, Report};
use crate::raft::Progress;

/// One node's view, which needs no majority and may be half a second old.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct ClusterStatus {
    pub leader: Option<NodeId>,
    pub nodes: Vec<NodeStatus>,
    /// The node whose view this is.
    pub node_id: NodeId,
    pub cluster_id: Option<String>,
    pub term: u64,
    /// This node's log holds the entries from `log_first_index` to `log_last_index`.
    pub log_first_index: u64,
    pub log_last_index: Option<u64>,
    /// The version of the commands that is on. Release 0.1.0 does not say.
    pub version: Option<u32>,
}

impl ClusterStatus {
    /// The members that were last seen running a release that does not know `version`.
    pub fn nodes_below(&self, version: u32) -> Vec<NodeId> {
        let is_below = |node: &&NodeStatus| node.version_max.is_some_and(|known| known < version);
        self.nodes
            .iter()
            .filter(is_below)
            .map(|node| node.id)
            .collect()
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct NodeStatus {
    pub id: NodeId,
    pub address: String,
    pub role: Role,
    /// Why the node is out of touch, if it is.
    pub problem: Option<String>,
    pub applied_index: Option<u64>,
    /// Entries behind the node that is furthest ahead.
    pub lag: Option<u64>,
    /// Its wall clock minus that of the node whose view this is.
    pub clock_skew_ms: i64,
    pub disk_low: bool,
    #[serde(default)]
    pub disk_hung: bool,
    /// Far slower than the disks of a majority.
    #[serde(default)]
    pub disk_slow: bool,
    /// Completes "its disk is ...". Release 0.1.0 does not say.
    pub disk_problem: Option<String>,
    pub release: Option<String>,
    /// The newest version of the commands that its release knows.
    pub version_max: Option<u32>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Leader,
    Follower,
    Learner,
}

/// Replicas with the same `index` have the same `hash`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct StateHash {
    pub index: u64,
    pub hash: String,
}

impl Host {
    pub fn report(&self, member: Option<&Member>) -> Report {
        let identity = self.directory.identity();
        let progress = member.map(|member| member.consensus.progress());
        let moved = member
            .zip(progress.as_ref())
            .map(|(member, progress)| member.survey.moved(&progress.membership));
        let leader = member.and_then(Member::leader);
        Report {
            node_id: identity.node_id,
            directory_id: identity.directory_id,
            // A node whose Raft has yet to start is no use to its cluster, but must not be taken
            // for a new one.
            cluster_id: identity.cluster_id,
            backup_id: identity.backup_id,
            founding_peers: self.founding_peers(),
            membership: progress.map(|progress| Applied {
                log_id: None,
                membership_log_id: progress.membership_log_id,
                membership: Some(progress.membership),
            }),
            wall_clock_ms: wall_clock_ms(),
            log_time: member.and_then(|member| member.stamp().ok()),
            release: env!("CARGO_PKG_VERSION").into(),
            protocol_min: PROTOCOL_MIN,
            protocol_max: PROTOCOL_MAX,
            command_version: VERSION,
            applied_index: member.and_then(|member| member.applier.applied_index()),
            disk_low: self.disk_low.load(Relaxed),
            unreachable: member
                .map(|member| member.survey.unreachable())
                .unwrap_or_default(),
            has_encryption_key: self.config.has_encryption_key,
            stopping: self.stopping.load(Relaxed),
            health: Some(self.health.report()),
            moved: moved.unwrap_or_default(),
            leader: leader.as_ref().map(|leader| leader.node_id),
            leader_term: leader.map_or(0, |leader| leader.term),
        }
    }
}

impl Member {
    /// A leader that the others have elected since this node's term. Raft cannot tell while it
    /// waits for a hung disk.
    pub fn successor(&self, progress: &Progress) -> Option<NodeId> {
        self.survey
            .newest_leader()
            .filter(|(_, term)| *term > progress.term)
            .map(|(leader, _)| leader)
    }

    pub fn status(&self) -> ClusterStatus {
        let (progress, sightings) = (self.consensus.progress(), self.survey.sightings());
        let (own, voters) = (self.host.report(Some(self)), progress.membership.voters());
        let leader = self
            .successor(&progress)
            .filter(|_| own.is_hung())
            .or(own.leader);
        let mut nodes = Vec::new();
        for (&id, member) in &progress.membership.members {
            let sighting = sightings.get(&id);
            let report = if id == own.node_id {
                Some(&own)
            } else {
                sighting.and_then(|sighting| sighting.report.as_ref())
            };
            let health = report.and_then(|report| report.health.as_ref());
            let unasked = (id != own.node_id).then(|| "not asked yet".to_owned());
            nodes.push(NodeStatus {
                id,
                address: member.address.clone(),
                role: match (leader == Some(id), voters.contains(&id)) {
                    (true, _) => Role::Leader,
                    (_, true) => Role::Follower,
                    _ => Role::Learner,
                },
                problem: sighting.map_or(unasked, |sighting| sighting.problem.clone()),
                applied_index: report.and_then(|report| report.applied_index),
                lag: None,
                clock_skew_ms: sighting.map_or(0, |sighting| sighting.skew_ms),
                disk_low: report.is_some_and(|report| report.disk_low),
                disk_hung: health.is_some_and(|health| health.disk_hung),
                disk_slow: health.is_some_and(|health| health.disk_slow),
                disk_problem: health.and_then(|health| health.disk_problem.clone()),
                release: report.map(|report| report.release.clone()),
                version_max: report.map(|report| report.command_version),
            });
        }
        // Reports are compared with this node's index as of the survey, or they would all seem to
        // lag.
        let surveyed = |node: &NodeStatus| {
            if node.id == own.node_id {
                self.survey.own_applied_index()
            } else {
                node.applied_index
            }
        };
        let furthest = nodes.iter().filter_map(surveyed).max();
        for node in &mut nodes {
            node.lag = furthest
                .zip(surveyed(node))
                .map(|(furthest, applied)| furthest - applied);
        }
        ClusterStatus {
            leader,
            nodes,
            node_id: own.node_id,
            cluster_id: Some(format!("{:016x}", self.sender.cluster_id)),
            term: progress.term,
            log_first_index: self.consensus.first_index(),
            log_last_index: progress.last_index,
            version: Some(self.outbox.version()),
        }
    }
}
