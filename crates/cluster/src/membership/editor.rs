//! The leader's side of a change of membership.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::TryFutureExt;
use tokio::sync::Mutex;

use super::addresses::moved_member;
use super::change::{CATCH_UP_WAIT, ChangeError, eventually, refuse};
use super::leadership::Leadership;
use super::newcomer::{check_newcomer, version_for_newcomers};
use crate::apply::Applier;
use crate::config::check_peer_address;
use crate::error::Unavailable;
use crate::host::Host;
use crate::peers::{check_protocol, describe};
use crate::probe::{PeerState, Prober};
use crate::proto::admin_reply::Result as Reply;
use crate::proto::admin_request::Change;
use crate::proto::{AdminReply, AdminRequest, Blank, Member, NodeId, ProbeRequest};
use crate::raft::{Consensus, MembershipEdit, Progress};

/// How long a new node is given to learn the time, before the operator's client asks again.
const CLOCK_WAIT: Duration = Duration::from_millis(100);

pub(super) const DONE: Reply = Reply::Done(Blank {});

/// Its methods are for the leader. On any other node, Raft refuses what they ask of it.
pub(crate) struct MembershipEditor {
    pub host: Arc<Host>,
    pub consensus: Arc<Consensus>,
    pub applier: Applier,
    pub prober: Arc<Prober>,
    pub leadership: Arc<Leadership>,
    /// Held for the length of one change of membership.
    pub changing: Mutex<()>,
}

impl MembershipEditor {
    /// Makes an operator's change. After an error, ask whoever leads by then.
    pub async fn change(&self, request: AdminRequest) -> Result<AdminReply, Unavailable> {
        let _one_at_a_time = self.changing.lock().await;
        let committed = self.consensus.read_index().await?;
        self.applier.wait_until_applied(committed).await;
        self.finish_half_done_change().await?;

        let result = match request.change {
            Some(Change::Add(add)) => self.add(add.node_id, add.address).await,
            Some(Change::Remove(remove)) => self.remove(remove.node_id).await.map(|()| DONE),
            Some(Change::TransferLeader(to)) => {
                self.leadership.transfer(to.node_id).await.map(|()| DONE)
            }
            None => refuse("the leader's release does not know this change"),
        };

        let reply = match result {
            Ok(reply) => reply,
            Err(ChangeError::Refused(reason)) => Reply::Refusal(reason),
            Err(ChangeError::Retry(error)) => return Err(error),
        };
        Ok(AdminReply {
            result: Some(reply),
        })
    }

    /// A change of voters takes two entries, and its leader may have gone between them. The caller
    /// holds `changing`.
    pub async fn finish_half_done_change(&self) -> Result<(), Unavailable> {
        let progress = self.consensus.progress();
        match &progress.membership.voter_sets[..] {
            [_, new] if progress.membership_is_committed => {
                let edit = MembershipEdit::SetVoters(new.node_ids.iter().copied().collect());
                self.consensus.edit_membership(&progress, edit).await
            }
            _ => Ok(()),
        }
    }

    /// Brings the address of one member up to date, if any is out of date.
    pub async fn update_an_address(&self) -> Result<(), Unavailable> {
        let progress = self.consensus.progress();
        let peers = self.prober.view.peers();
        if moved_member(&progress, &self.prober.report(), &peers).is_none() {
            return Ok(());
        }

        // A second look, so that one lost answer changes nothing.
        let _one_at_a_time = self.changing.lock().await;
        let progress = self.consensus.progress();
        let peers = self.prober.probe_members(&progress).await;
        let Some((node_id, member)) = moved_member(&progress, &self.prober.report(), &peers) else {
            return Ok(());
        };

        tracing::info!(
            node = node_id,
            address = member.address,
            "writing a node's new address into the membership"
        );
        let edit = MembershipEdit::SetMember(node_id, member);
        self.consensus.edit_membership(&progress, edit).await
    }

    /// Makes the node a learner, and then a voter if it catches up soon enough.
    async fn add(&self, node_id: NodeId, address: String) -> Result<Reply, ChangeError> {
        self.publish_own_address().await?;
        let member = self.check_node_at(node_id, address).await?;

        let progress = self.consensus.progress();
        if progress.membership.members.get(&node_id) != Some(&member) {
            tracing::info!(node = node_id, address = member.address, "adding a node");
            let edit = MembershipEdit::SetMember(node_id, member);
            self.consensus.edit_membership(&progress, edit).await?;
        }

        let mut voters = progress.membership.voters();
        if !voters.insert(node_id) {
            return Ok(DONE);
        }

        let goal = self.consensus.progress().last_index.unwrap_or(0);
        let matched = || self.consensus.matched_index(node_id);
        let wait = CATCH_UP_WAIT + self.consensus.slack();
        if !eventually(wait, || matched() >= Some(goal)).await {
            let behind = goal.saturating_sub(matched().unwrap_or(0));
            return Ok(Reply::EntriesBehind(behind.max(1)));
        }

        // It can have the whole log a moment before it knows the time, and so before it counts as
        // healthy.
        let peers = self.prober.probe_members(&self.consensus.progress()).await;
        let report = peers.get(&node_id).and_then(PeerState::current);
        if report.is_some_and(|report| report.log_time.is_none()) {
            tokio::time::sleep(CLOCK_WAIT).await;
            return Ok(Reply::EntriesBehind(1));
        }

        self.set_voters(voters).await.map(|()| DONE)
    }

    /// A node that began alone may have had no peer port, or another.
    async fn publish_own_address(&self) -> Result<(), ChangeError> {
        let progress = self.consensus.progress();
        let members = &progress.membership.members;
        if members.len() > 1 {
            return Ok(());
        }

        let me = self.host.config.node_id;
        let address = self.host.config.own_address();
        if let Err(cause) = check_peer_address(address) {
            let cause = if address.is_empty() {
                "it has no peer port"
            } else {
                &cause
            };
            return refuse(format!(
                "other nodes cannot reach node {me}: {cause}. \
                 Restart it with --peers {me}=HOST:PORT"
            ));
        }

        let member = Member {
            address: address.to_owned(),
            directory_id: self.prober.identity.directory_id,
        };
        if members.values().any(|known| *known != member) {
            let edit = MembershipEdit::SetMember(me, member);
            self.consensus.edit_membership(&progress, edit).await?;
        }
        Ok(())
    }

    /// Checks that the node at `address` can be node `node_id` of this cluster.
    async fn check_node_at(&self, node_id: NodeId, address: String) -> Result<Member, ChangeError> {
        check_peer_address(&address).map_err(ChangeError::Refused)?;

        let probe = || self.host.dialer.probe(&address, ProbeRequest::default());
        // Over a long distance, the first probe may only make the connection.
        let report = probe().or_else(|_| probe()).await.map_err(|status| {
            let cause = describe(&status);
            ChangeError::Refused(format!(
                "no node answers at {address} ({cause}); check that this is its peer port and not \
                 the API's, and start it with --node-id {node_id} --join"
            ))
        })?;
        if let Err(cause) = check_protocol(&report) {
            return refuse(format!("node {node_id} cannot join: {cause}"));
        }

        let read_version = self.applier.run(|replica| Ok(replica.machine.version()));
        let mut version = read_version.await?;
        let membership = self.consensus.progress().membership;
        if !membership.members.contains_key(&node_id) {
            version = version_for_newcomers(version, &self.prober.view.peers());
        }
        check_newcomer(node_id, &address, &report, &membership, version)?;

        Ok(Member {
            address,
            directory_id: report.directory_id,
        })
    }

    async fn remove(&self, node_id: NodeId) -> Result<(), ChangeError> {
        let progress = self.consensus.progress();
        if !progress.membership.members.contains_key(&node_id) {
            return Ok(());
        }

        tracing::info!(node = node_id, "removing a node");
        let mut voters = progress.membership.voters();
        if !voters.remove(&node_id) {
            let edit = MembershipEdit::RemoveLearner(node_id);
            return Ok(self.consensus.edit_membership(&progress, edit).await?);
        }
        if voters.is_empty() {
            return refuse(format!("node {node_id} is the only voter"));
        }

        // A leader does not remove itself. It hands over, and the request goes to its successor.
        if node_id == self.host.config.node_id {
            self.check_quorum(&voters).await?;
            self.leadership.transfer(None).await?;
            return Err(Unavailable::NoLeader.into());
        }
        self.set_voters(voters).await
    }

    async fn set_voters(&self, voters: BTreeSet<NodeId>) -> Result<(), ChangeError> {
        let progress = self.check_quorum(&voters).await?;

        tracing::info!(?voters, "changing the voters");
        let edit = MembershipEdit::SetVoters(voters);
        Ok(self.consensus.edit_membership(&progress, edit).await?)
    }

    /// Checks that a majority of `voters` is healthy.
    async fn check_quorum(&self, voters: &BTreeSet<NodeId>) -> Result<Progress, ChangeError> {
        let (progress, healthy) = self.prober.healthy_peers().await;
        let is_down = |id: &&NodeId| **id != self.host.config.node_id && !healthy.contains_key(id);
        let down: Vec<_> = voters.iter().filter(is_down).collect();

        if voters.len() - down.len() <= voters.len() / 2 {
            return refuse(format!(
                "that would cost the quorum: of the voters {voters:?}, \
                 these are not healthy: {down:?}"
            ));
        }
        Ok(progress)
    }
}
