//! Members whose addresses have changed.
//!
//! A member that does not answer at the membership's address is looked for at the one in this
//! node's `--peers`, and at the one that it has announced itself. Its directory id proves who
//! answers. The membership's address comes first, so stale flags do no harm. Once no node reaches a
//! member there, the leader writes the new address into the membership.

use std::collections::BTreeMap;

use crate::member::Member;
use crate::proto::{self, Membership, Report};
use crate::raft::{MembershipEdit, Progress};
use crate::survey::Sighting;
use crate::{NodeId, Unavailable, check_peer_address};

impl Member {
    pub fn note_announced_address(&self, node_id: NodeId, address: String) {
        let is_member = self.survey.knows(node_id);
        if is_member && check_peer_address(&address).is_ok() {
            self.survey.announced.lock().insert(node_id, address);
        }
    }

    /// Where else the member may be.
    pub fn other_addresses(&self, node_id: NodeId, member: &proto::Member) -> Vec<String> {
        let flagged = self.host.config.peers.get(&node_id).cloned();
        let announced = self.survey.announced.lock().get(&node_id).cloned();
        let mut addresses: Vec<_> = flagged.into_iter().chain(announced).collect();
        addresses.retain(|address| *address != member.address);
        addresses.dedup();
        addresses
    }

    /// As the leader, brings the address of one member up to date, if any is out of date.
    pub async fn update_an_address(&self) -> Result<(), Unavailable> {
        if self
            .moved_member(&self.consensus.progress(), &self.survey.sightings())
            .is_none()
        {
            return Ok(());
        }

        // A second look, so that one lost answer changes nothing.
        let _one_at_a_time = self.changing.lock().await;
        let progress = self.consensus.progress();
        let sightings = self.survey_members(&progress).await;
        let Some((node_id, member)) = self.moved_member(&progress, &sightings) else {
            return Ok(());
        };

        tracing::info!(
            node = node_id,
            address = member.address,
            "writing a node's new address into the membership"
        );
        self.consensus
            .edit_membership(&progress, MembershipEdit::SetMember(node_id, member))
            .await
    }

    /// A member that no node reaches at its listed address, with the address at which it was found.
    fn moved_member(
        &self,
        progress: &Progress,
        sightings: &BTreeMap<NodeId, Sighting>,
    ) -> Option<(NodeId, proto::Member)> {
        let own = self.host.report(Some(self));
        let reports: Vec<_> = [&own]
            .into_iter()
            .chain(sightings.values().filter_map(Sighting::current))
            .collect();
        let has_same_membership = |report: &Report| {
            report
                .membership
                .as_ref()
                .is_some_and(|applied| applied.membership_log_id == progress.membership_log_id)
        };

        progress.membership.members.iter().find_map(|(id, member)| {
            let others = || {
                reports
                    .iter()
                    .filter(|report| report.node_id != *id && has_same_membership(report))
            };
            let address = others().find_map(|report| report.moved.get(id))?.clone();
            let has_left = others()
                .all(|report| report.moved.contains_key(id) || report.unreachable.contains(id));
            (has_left && address != member.address)
                .then_some((*id, proto::Member { address, ..*member }))
        })
    }
}

/// How `--peers` differs from the membership, in words for the log.
pub(crate) fn disagreements(
    peers: &BTreeMap<NodeId, String>,
    membership: &Membership,
) -> Vec<String> {
    // A lone node publishes its address when it is given a second, and a new node has yet to hear
    // of any.
    if membership.members.len() < 2 {
        return Vec::new();
    }

    let mut found = Vec::new();
    for (id, address) in peers
        .iter()
        .filter(|(_, address)| check_peer_address(address).is_ok())
    {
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
