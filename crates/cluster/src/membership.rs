//! The changes that an operator asks for: adding and removing nodes, and moving leadership.
//! Each is safe to ask for twice.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::TryFutureExt;
use tokio::time::timeout;

use crate::clock::{TOLERANCE_MS, wall_clock_ms};
use crate::member::Member;
use crate::peer_table::check_protocol;
use crate::peers::describe;
use crate::proto::{
    self, AdminReply, AdminRequest, Report, SurveyRequest, admin_reply, admin_request,
};
use crate::raft::{MembershipEdit, Progress};
use crate::survey::Sighting;
use crate::{NodeId, Unavailable, check_peer_address};

const MEMBERS_MAX: usize = 15;
/// How long a learner may take to reach the leader's last entry and still count as caught up.
pub(crate) const CATCH_UP_WAIT: Duration = Duration::from_secs(1);
const POLL_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Debug, Clone)]
pub enum Change {
    /// Adds a learner, and makes it a voter if it has caught up. For a member, sets a new address.
    Add(NodeId, String),
    Remove(NodeId),
    /// To this voter, or to the one that is furthest ahead.
    TransferLeader(Option<NodeId>),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum ChangeResult {
    Done,
    /// The node is a learner so far. Ask again.
    CatchingUp {
        entries_behind: u64,
    },
    Refused(String),
}

/// Why the leader made no change.
pub(crate) enum Stop {
    Refused(String),
    /// Ask whoever leads by then.
    Retry(Unavailable),
}

impl From<Unavailable> for Stop {
    fn from(error: Unavailable) -> Self {
        Self::Retry(error)
    }
}

pub(crate) fn refuse<T>(reason: impl Into<String>) -> Result<T, Stop> {
    Err(Stop::Refused(reason.into()))
}

const DONE: admin_reply::Result = admin_reply::Result::Done(proto::Blank {});

impl Member {
    /// Has the leader make a change. The caller sets the deadline.
    pub async fn administer(self: &Arc<Self>, change: Change) -> ChangeResult {
        let first_leader = self.leader().map(|leader| leader.node_id);
        let is_any_transfer = matches!(change, Change::TransferLeader(None));
        let change = match change {
            Change::Add(node_id, address) => {
                admin_request::Change::Add(proto::AddNode { node_id, address })
            }
            Change::Remove(node_id) => admin_request::Change::Remove(proto::RemoveNode { node_id }),
            Change::TransferLeader(node_id) => {
                admin_request::Change::TransferLeader(proto::TransferLeader { node_id })
            }
        };
        loop {
            let request = AdminRequest {
                change: Some(change.clone()),
            };
            let reply = self.with_leader(async |leader| {
                if is_any_transfer && first_leader.is_some_and(|first| first != leader.node_id) {
                    return Some(AdminReply { result: Some(DONE) });
                }
                if self.is_me(&leader) {
                    return self.administer_as_leader(request).await.ok();
                }
                let mut client = self
                    .host
                    .dialer
                    .shared(&self.address_of(&leader.member))
                    .ok()?;
                Some(
                    client
                        .administer(self.request(&leader.member, request))
                        .await
                        .ok()?
                        .into_inner(),
                )
            });
            match reply.await.and_then(|reply| reply.result) {
                Some(admin_reply::Result::Done(_)) => return ChangeResult::Done,
                Some(admin_reply::Result::EntriesBehind(entries_behind)) => {
                    return ChangeResult::CatchingUp { entries_behind };
                }
                Some(admin_reply::Result::Refusal(reason)) => return ChangeResult::Refused(reason),
                None => {}
            }
        }
    }

    pub async fn administer_as_leader(
        &self,
        request: AdminRequest,
    ) -> Result<AdminReply, Unavailable> {
        let _one_at_a_time = self.changing.lock().await;
        self.applier.reach(self.consensus.read_index().await?).await;
        self.finish_half_done_change().await?;
        let result = match request.change {
            Some(admin_request::Change::Add(add)) => self.add(add.node_id, add.address).await,
            Some(admin_request::Change::Remove(remove)) => {
                self.remove(remove.node_id).await.map(|()| DONE)
            }
            Some(admin_request::Change::TransferLeader(transfer)) => {
                self.transfer(transfer.node_id).await.map(|()| DONE)
            }
            None => refuse("the leader's release does not know this change"),
        };
        match result {
            Ok(result) => Ok(AdminReply {
                result: Some(result),
            }),
            Err(Stop::Refused(reason)) => Ok(AdminReply {
                result: Some(admin_reply::Result::Refusal(reason)),
            }),
            Err(Stop::Retry(error)) => Err(error),
        }
    }

    /// A change of voters takes two entries, and its leader may have gone between them.
    /// The caller holds `changing`.
    pub async fn finish_half_done_change(&self) -> Result<(), Unavailable> {
        let progress = self.consensus.progress();
        match &progress.membership.voter_sets[..] {
            [_, new] if progress.membership_is_committed => {
                let voters = new.node_ids.iter().copied().collect();
                self.consensus
                    .edit_membership(&progress, MembershipEdit::SetVoters(voters))
                    .await
            }
            _ => Ok(()),
        }
    }

    async fn add(&self, node_id: NodeId, address: String) -> Result<admin_reply::Result, Stop> {
        self.publish_own_address().await?;
        let member = self.vet(node_id, address).await?;
        let progress = self.consensus.progress();
        if progress.membership.members.get(&node_id) != Some(&member) {
            tracing::info!(node = node_id, address = member.address, "adding a node");
            self.consensus
                .edit_membership(&progress, MembershipEdit::SetMember(node_id, member))
                .await?;
        }
        let mut voters = progress.membership.voters();
        if !voters.insert(node_id) {
            return Ok(DONE);
        }
        let goal = self.consensus.progress().last_index.unwrap_or(0);
        let matched = || {
            self.consensus
                .progress()
                .matched_index
                .get(&node_id)
                .copied()
        };
        if !eventually(CATCH_UP_WAIT + self.consensus.slack(), || {
            matched() >= Some(goal)
        })
        .await
        {
            return Ok(admin_reply::Result::EntriesBehind(
                goal.saturating_sub(matched().unwrap_or(0)).max(1),
            ));
        }
        // It can have the whole log a moment before it knows the time, and so before it counts as
        // healthy.
        let sightings = self.survey_members(&self.consensus.progress()).await;
        if sightings
            .get(&node_id)
            .and_then(Sighting::current)
            .is_some_and(|report| report.log_time.is_none())
        {
            tokio::time::sleep(10 * POLL_INTERVAL).await;
            return Ok(admin_reply::Result::EntriesBehind(1));
        }
        self.set_voters(voters).await.map(|()| DONE)
    }

    /// A node that began alone may have had no peer port, or another.
    async fn publish_own_address(&self) -> Result<(), Stop> {
        let (progress, address) = (self.consensus.progress(), self.host.address().to_owned());
        if progress.membership.members.len() > 1 {
            return Ok(());
        }
        if let Err(cause) = check_peer_address(&address) {
            let me = self.host.config.node_id;
            let cause = if address.is_empty() {
                "it has no peer port".into()
            } else {
                cause
            };
            return refuse(format!(
                "other nodes cannot reach node {me}: {cause}. Restart it with --peers {me}=HOST:PORT"
            ));
        }
        let member = proto::Member {
            address,
            directory_id: self.sender.directory_id,
        };
        if progress
            .membership
            .members
            .values()
            .any(|known| *known != member)
        {
            self.consensus
                .edit_membership(
                    &progress,
                    MembershipEdit::SetMember(self.host.config.node_id, member),
                )
                .await?;
        }
        Ok(())
    }

    /// Checks that the node at `address` can be node `node_id` of this cluster.
    async fn vet(&self, node_id: NodeId, address: String) -> Result<proto::Member, Stop> {
        check_peer_address(&address).map_err(Stop::Refused)?;
        let survey = || self.host.dialer.survey(&address, SurveyRequest::default());
        // Over a long distance, the first try may only make the connection.
        let report = survey().or_else(|_| survey()).await.map_err(|status| {
            let cause = describe(&status);
            Stop::Refused(format!(
                "no node answers at {address} ({cause}); start it with --node-id {node_id} --join"
            ))
        })?;
        check_protocol(&report)
            .map_err(|cause| Stop::Refused(format!("node {node_id} cannot join: {cause}")))?;
        let version = self
            .applier
            .run(|replica| Ok(replica.machine.version()))
            .await?;
        let members = self.consensus.progress().membership.members;
        let version = if members.contains_key(&node_id) {
            version
        } else {
            self.version_for_newcomers(version)
        };
        match members.get(&node_id) {
            _ if report.node_id != node_id => refuse(format!(
                "the node at {address} is node {}, not {node_id}",
                report.node_id
            )),
            Some(known) if known.directory_id != report.directory_id => refuse(format!(
                "node {node_id} is a member with another data directory; remove it first"
            )),
            None if report.cluster_id.is_some() => refuse(format!(
                "the node at {address} has been in a cluster; start it with an empty data directory and --join"
            )),
            None if members.len() >= MEMBERS_MAX => {
                refuse(format!("a cluster has at most {MEMBERS_MAX} nodes"))
            }
            // The new nodes would soon outvote the lone node's clock, and what it holds would
            // expire early.
            None if members.len() == 1 && report.wall_clock_ms > wall_clock_ms() + TOLERANCE_MS => {
                refuse(format!(
                    "the clock of node {node_id} is ahead of the cluster's only node; set them both right first"
                ))
            }
            _ if report.command_version < version => refuse(format!(
                "node {node_id} runs release {:?}, which is older than the cluster allows",
                report.release
            )),
            _ => Ok(proto::Member {
                address,
                directory_id: report.directory_id,
            }),
        }
    }

    async fn remove(&self, node_id: NodeId) -> Result<(), Stop> {
        let progress = self.consensus.progress();
        let mut voters = progress.membership.voters();
        if !progress.membership.members.contains_key(&node_id) {
            return Ok(());
        }
        tracing::info!(node = node_id, "removing a node");
        if !voters.remove(&node_id) {
            return Ok(self
                .consensus
                .edit_membership(&progress, MembershipEdit::RemoveLearner(node_id))
                .await?);
        }
        if voters.is_empty() {
            return refuse(format!("node {node_id} is the only voter"));
        }
        if node_id == self.host.config.node_id {
            self.check_quorum(&voters).await?;
            self.transfer(None).await?;
            return Err(Unavailable::NoLeader.into());
        }
        self.set_voters(voters).await
    }

    async fn set_voters(&self, voters: BTreeSet<NodeId>) -> Result<(), Stop> {
        let progress = self.check_quorum(&voters).await?;
        tracing::info!(?voters, "changing the voters");
        Ok(self
            .consensus
            .edit_membership(&progress, MembershipEdit::SetVoters(voters))
            .await?)
    }

    async fn check_quorum(&self, voters: &BTreeSet<NodeId>) -> Result<Progress, Stop> {
        let (progress, healthy) = self.healthy_peers().await;
        let down: Vec<_> = voters
            .iter()
            .filter(|id| **id != self.host.config.node_id && !healthy.contains_key(id))
            .collect();
        if voters.len() - down.len() <= voters.len() / 2 {
            return refuse(format!(
                "that would cost the quorum: of the voters {voters:?}, these are not healthy: {down:?}"
            ));
        }
        Ok(progress)
    }

    /// The other members that answer now, take the log, know the time and are not stopping.
    pub async fn healthy_peers(&self) -> (Progress, BTreeMap<NodeId, Report>) {
        let sightings = self.survey_members(&self.consensus.progress()).await;
        let progress = self.consensus.progress();
        let silence_max = self.host.config.election_timeout + self.consensus.slack();
        let is_healthy = |report: &&Report| {
            let id = &report.node_id;
            !report.stopping
                && !report.is_hung()
                && !report.is_log_paused()
                && report.log_time.is_some()
                && progress
                    .matched_index
                    .get(id)
                    .is_some_and(|&matched| matched + 1 >= self.consensus.first_index())
                && progress
                    .silent_for
                    .get(id)
                    .is_some_and(|silence| *silence < silence_max)
        };
        let healthy = sightings
            .values()
            .filter_map(Sighting::current)
            .filter(is_healthy);
        let healthy = healthy
            .map(|report| (report.node_id, report.clone()))
            .collect();
        (progress, healthy)
    }
}

pub(crate) async fn eventually(within: Duration, condition: impl Fn() -> bool) -> bool {
    let poll = async {
        while !condition() {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    };
    timeout(within, poll).await.is_ok()
}
