//! What a node says of its cluster to an operator.

use serde::{Deserialize, Serialize};

use super::prober::Prober;
use super::view::PeerState;
use crate::proto::{NodeId, Report};
use crate::raft::Consensus;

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
    /// Whether every member answers, and runs a release that knows `version`.
    pub(crate) fn all_know(&self, version: u32) -> bool {
        let knows = |node: &NodeStatus| node.problem.is_none() && node.version_max >= Some(version);
        self.nodes.iter().all(knows)
    }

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

/// One member, as of its last report.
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

/// A member's part in Raft.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Leader,
    Follower,
    /// It gets the log, but has no vote.
    Learner,
}

/// `version` is that of the commands which is on.
pub(crate) fn cluster_status(
    prober: &Prober,
    consensus: &Consensus,
    version: u32,
) -> ClusterStatus {
    let progress = consensus.progress();
    let peers = prober.view.peers();
    let own = prober.report();
    let voters = progress.membership.voters();
    let later_leader = prober.view.leader_after(progress.term);
    let leader = later_leader.filter(|_| own.is_hung()).or(own.leader);

    let mut nodes = Vec::new();
    for (&id, member) in &progress.membership.members {
        let role = match (leader == Some(id), voters.contains(&id)) {
            (true, _) => Role::Leader,
            (_, true) => Role::Follower,
            _ => Role::Learner,
        };
        nodes.push(node_status(id, &member.address, role, &own, peers.get(&id)));
    }

    // Reports are compared with this node's index as of the probes, or they would all seem to lag.
    let probed_index = |node: &NodeStatus| {
        if node.id == own.node_id {
            *prober.view.own_applied_index.lock()
        } else {
            node.applied_index
        }
    };
    let furthest = nodes.iter().filter_map(probed_index).max();
    for node in &mut nodes {
        node.lag = furthest
            .zip(probed_index(node))
            .map(|(furthest, applied)| furthest - applied);
    }

    ClusterStatus {
        leader,
        nodes,
        node_id: own.node_id,
        cluster_id: Some(format!("{:016x}", prober.identity.cluster_id)),
        term: progress.term,
        log_first_index: consensus.first_index(),
        log_last_index: progress.last_index,
        version: Some(version),
    }
}

/// All but the lag, which depends on the other members. `own` is this node's report.
fn node_status(
    id: NodeId,
    address: &str,
    role: Role,
    own: &Report,
    peer: Option<&PeerState>,
) -> NodeStatus {
    let is_me = id == own.node_id;
    let report = if is_me {
        Some(own)
    } else {
        peer.and_then(|peer| peer.report.as_ref())
    };
    let health = report.and_then(|report| report.health.as_ref());
    let unasked = (!is_me).then(|| "not asked yet".to_owned());

    NodeStatus {
        id,
        address: address.to_owned(),
        role,
        problem: peer.map_or(unasked, |peer| peer.problem.clone()),
        applied_index: report.and_then(|report| report.applied_index),
        lag: None,
        clock_skew_ms: peer.map_or(0, |peer| peer.skew_ms),
        disk_low: report.is_some_and(|report| report.disk_low),
        disk_hung: health.is_some_and(|health| health.disk_hung),
        disk_slow: health.is_some_and(|health| health.disk_slow),
        disk_problem: health.and_then(|health| health.disk_problem.clone()),
        release: report.map(|report| report.release.clone()),
        version_max: report.map(|report| report.command_version),
    }
}
