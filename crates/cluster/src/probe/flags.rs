//! Notices when `--peers` has gone stale.

use std::collections::BTreeMap;

use crate::config::check_peer_address;
use crate::proto::{Membership, NodeId};

/// How `--peers` differs from the membership, in words for the log.
pub(super) fn disagreements(
    peers: &BTreeMap<NodeId, String>,
    membership: &Membership,
) -> Vec<String> {
    // A lone node publishes its address when it is given a second, and a new node has yet to hear
    // of any.
    if membership.members.len() < 2 {
        return Vec::new();
    }

    let mut found = Vec::new();
    for (id, address) in peers {
        if check_peer_address(address).is_err() {
            continue;
        }
        match membership.members.get(id) {
            Some(member) if member.address == *address => {}
            Some(member) => found.push(format!(
                "node {id} is at {address} in --peers, but a member at {}",
                member.address
            )),
            None => found.push(format!("node {id} is in --peers, but is no member")),
        }
    }

    // A node that joined needs to name only itself.
    if peers.len() > 1 {
        let unnamed = membership
            .members
            .keys()
            .filter(|id| !peers.contains_key(id));
        found.extend(unnamed.map(|id| format!("node {id} is a member, but is not in --peers")));
    }
    found
}
