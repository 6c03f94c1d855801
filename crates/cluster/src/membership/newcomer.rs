//! The checks on a node that is to be added, or that is to get a new address.

use quorate_state_machine::VERSION;

use super::change::{ChangeError, refuse};
use crate::clock::{TOLERANCE_MS, wall_clock_ms};
use crate::probe::PeerStates;
use crate::proto::{Membership, NodeId, Report};

const MEMBERS_MAX: usize = 15;

/// Checks that the node which sent `report` from `address` can be member `node_id`. It must know
/// the commands of `version`.
pub(super) fn check_newcomer(
    node_id: NodeId,
    address: &str,
    report: &Report,
    membership: &Membership,
    version: u32,
) -> Result<(), ChangeError> {
    let members = &membership.members;
    match members.get(&node_id) {
        _ if report.node_id != node_id => refuse(format!(
            "the node at {address} is node {}, not {node_id}",
            report.node_id
        )),
        Some(known) if known.directory_id != report.directory_id => refuse(format!(
            "node {node_id} is a member with another data directory; remove it first"
        )),
        None if report.cluster_id.is_some() => refuse(format!(
            "the node at {address} has been in a cluster; \
             start it with an empty data directory and --join"
        )),
        None if members.len() >= MEMBERS_MAX => {
            refuse(format!("a cluster has at most {MEMBERS_MAX} nodes"))
        }
        // The new nodes would soon outvote the lone node's clock, and what it holds would expire
        // early.
        None if members.len() == 1 && report.wall_clock_ms > wall_clock_ms() + TOLERANCE_MS => {
            refuse(format!(
                "the clock of node {node_id} is ahead of the cluster's only node; \
                 set them both right first"
            ))
        }
        _ if report.command_version < version => refuse(format!(
            "node {node_id} runs release {:?}, which is older than the cluster allows",
            report.release
        )),
        _ => Ok(()),
    }
}

/// The version that a new member must know. If all present members know a higher one than is on,
/// the command that raises it may be on its way from an earlier leader, which this leader's lock
/// cannot hold back.
pub(super) fn version_for_newcomers(current: u32, peers: &PeerStates) -> u32 {
    let theirs = peers
        .values()
        .filter_map(|peer| Some(peer.report.as_ref()?.command_version));
    theirs.fold(VERSION, u32::min).max(current)
}
