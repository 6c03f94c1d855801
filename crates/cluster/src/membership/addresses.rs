//! Members whose addresses have changed.
//!
//! Each node finds such a member for itself (`probe/member.rs`), and says so in its report. Once no
//! node reaches the member at its old address, the leader writes the new one into the membership.

use crate::probe::{PeerState, PeerStates};
use crate::proto::{Member, NodeId, Report};
use crate::raft::Progress;

/// A member that no node reaches at its listed address, with the address at which it was found.
/// `own` is this node's report.
pub(super) fn moved_member(
    progress: &Progress,
    own: &Report,
    peers: &PeerStates,
) -> Option<(NodeId, Member)> {
    let has_same_membership = |report: &&Report| {
        let applied = report.membership.as_ref();
        applied.is_some_and(|applied| applied.membership_log_id == progress.membership_log_id)
    };
    let reports: Vec<_> = std::iter::once(own)
        .chain(peers.values().filter_map(PeerState::current))
        .filter(has_same_membership)
        .collect();

    progress.membership.members.iter().find_map(|(id, member)| {
        let others = || reports.iter().filter(|report| report.node_id != *id);
        let address = others().find_map(|report| report.moved.get(id))?.clone();
        let has_left =
            others().all(|report| report.moved.contains_key(id) || report.unreachable.contains(id));
        (has_left && address != member.address).then_some((*id, Member { address, ..*member }))
    })
}
