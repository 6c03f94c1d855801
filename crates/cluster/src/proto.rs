//! The records of `proto/raft.proto` and `proto/peer.proto`, and small questions about them.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use quorate_storage::StorageError;

tonic::include_proto!("quorate.raft");

/// The number that the operator gives a node, unique within its cluster.
pub type NodeId = u64;

/// The request of a probe, which is the call `Survey` on the wire.
pub type ProbeRequest = SurveyRequest;
/// Which member of which cluster the sender of a probe takes the receiver for.
pub type ExpectedMember = Enrolment;
/// The leader's word to a waiting claim that a message is ready for it.
pub type Wakeup = Turn;

/// Decodes a record that was read from disk, if there was one.
pub fn decode_record<M: prost::Message + Default>(
    bytes: Option<Bytes>,
) -> Result<Option<M>, StorageError> {
    bytes
        .map(M::decode)
        .transpose()
        .map_err(|error| StorageError::Damaged(format!("a record is unreadable: {error}")))
}

impl Applied {
    /// The index of the first entry that the state lacks.
    pub fn next_index(&self) -> u64 {
        self.log_id.map_or(0, |log_id| log_id.index + 1)
    }
}

impl Membership {
    /// During a change of membership, both the old voters and the new (Raft's joint consensus).
    pub fn voters(&self) -> BTreeSet<NodeId> {
        self.voter_sets
            .iter()
            .flat_map(|set| &set.node_ids)
            .copied()
            .collect()
    }

    /// Whether the voters that `counts` are a majority. During a change of membership, they must be
    /// one of the old voters and also of the new.
    pub fn is_majority(&self, counts: impl Fn(NodeId) -> bool) -> bool {
        let has_majority = |set: &VoterSet| {
            let counted = set.node_ids.iter().filter(|id| counts(**id)).count();
            counted > set.node_ids.len() / 2
        };
        !self.voter_sets.is_empty() && self.voter_sets.iter().all(has_majority)
    }

    pub fn has_directory(&self, directory_id: u64) -> bool {
        self.members
            .values()
            .any(|member| member.directory_id == directory_id)
    }

    /// Every member but `node_id`.
    pub fn others(&self, node_id: NodeId) -> impl Iterator<Item = (&NodeId, &Member)> {
        self.members.iter().filter(move |(id, _)| **id != node_id)
    }
}

/// A node of release 0.1.0 reports no health, and counts as healthy.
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

    /// What an fsync of the node's log takes at present.
    pub fn sync_time(&self) -> Option<Duration> {
        self.health
            .as_ref()
            .map(|health| Duration::from_micros(health.sync_us))
    }
}
