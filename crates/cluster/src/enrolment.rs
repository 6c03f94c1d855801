//! How a node without a cluster comes to have one.
//!
//! A cluster is founded only when *every* node of `--peers` answers that it has none. A majority
//! would not do: a node that has lost its disk and one that never started could then found a second
//! cluster. One node founds it and names the others by their directory ids. They join when a
//! member's survey asks for them by that id, and so does a node that is added later.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use quorate_storage::{LogStore, StateStore, StorageError};
use tokio::time::Instant;

use crate::applier::Replica;
use crate::error::replacement_steps;
use crate::host::Host;
use crate::member::Member;
use crate::peer_table::check_protocol;
use crate::peers::describe;
use crate::proto::{self, Applied, Membership, Report, SurveyRequest, VoterSet};
use crate::{Failure, NodeId, blocking};

const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// A lone founder listens this long for a cluster that has grown from it and still counts it a
/// member.
const LONE_FOUNDER_WAIT: Duration = Duration::from_millis(2500);
const WARNING_INTERVAL: Duration = Duration::from_secs(30);

/// What other nodes' surveys have told this one.
#[derive(Default)]
pub(crate) struct Enrolment(Mutex<Heard>);

#[derive(Default)]
struct Heard {
    invited_to: Option<u64>,
    /// Why a cluster that expects this node will not have it, and when that was last heard and last
    /// logged.
    mismatch: Option<(String, Instant, Instant)>,
    waiting_for: String,
}

impl Enrolment {
    /// Why this node has no cluster yet.
    pub fn waiting_for(&self) -> String {
        self.mismatch()
            .unwrap_or_else(|| self.0.lock().waiting_for.clone())
    }

    /// Set while some cluster takes this node for one of its members, which it is not.
    pub fn mismatch(&self) -> Option<String> {
        let heard = self.0.lock();
        heard
            .mismatch
            .as_ref()
            .filter(|(_, at, _)| at.elapsed() < LONE_FOUNDER_WAIT)
            .map(|(text, ..)| text.clone())
    }

    fn may_found(&self) -> bool {
        let heard = self.0.lock();
        heard.mismatch.is_none() && heard.invited_to.is_none()
    }
}

impl Host {
    pub fn on_survey(&self, request: SurveyRequest) {
        let Some(expected) = request.enrolment else {
            return;
        };
        let (identity, from) = (self.directory.identity(), request.from_node_id);
        let steps = replacement_steps(identity.node_id, self.address());
        let mismatch = match identity.cluster_id {
            _ if expected.node_id != identity.node_id => {
                format!(
                    "node {from} expects node {} at this address; check --node-id and --peers",
                    expected.node_id
                )
            }
            Some(cluster_id) if cluster_id == expected.cluster_id => {
                return self.on_fellow_survey(request);
            }
            None if expected.directory_id == identity.directory_id => {
                return self.enrolment.0.lock().invited_to = Some(expected.cluster_id);
            }
            None => format!(
                "the cluster of node {from} knows this node by a data directory that it no longer has, \
                 so it will not vote. To replace it, {steps}"
            ),
            Some(_) => format!(
                "node {from} counts this node a member, but this data directory is from another cluster. If it is \
                 this node that is wrong, move the directory away, start again with --join, and {steps}"
            ),
        };
        let (mut heard, now) = (self.enrolment.0.lock(), Instant::now());
        let logged_at = heard.mismatch.as_ref().map(|(.., logged_at)| *logged_at);
        let logged_at = logged_at
            .filter(|at| at.elapsed() < WARNING_INTERVAL)
            .unwrap_or_else(|| {
                tracing::error!("{mismatch}");
                now
            });
        heard.mismatch = Some((mismatch, now, logged_at));
    }

    /// A survey from a member of this node's own cluster may bring news.
    fn on_fellow_survey(&self, request: SurveyRequest) {
        if let Some(bytes) = request.snapshot_bytes {
            self.health.offer_snapshot(bytes);
        }
        if let Some(member) = self.member.get() {
            member.note_announced_address(request.from_node_id, request.from_address);
        }
    }

    /// The peers that this node would found a cluster with.
    pub fn founding_peers(&self) -> BTreeMap<NodeId, String> {
        let is_willing = !self.config.join
            && self.directory.identity().cluster_id.is_none()
            && self.enrolment.may_found();
        if is_willing {
            self.config.peers.clone()
        } else {
            BTreeMap::new()
        }
    }

    /// Waits until this node has founded or joined a cluster.
    pub async fn enrol(
        self: &Arc<Self>,
        log: Arc<LogStore>,
        state: Arc<StateStore>,
    ) -> Result<Arc<Member>, Failure> {
        let started = Instant::now();
        loop {
            let invited_to = self.enrolment.0.lock().invited_to;
            if let Some(cluster_id) = invited_to {
                return self.join(cluster_id, log, state).await;
            }
            match self.gather_founders(started).await {
                Ok(membership) => return self.found(membership, log, state).await,
                Err(waiting_for) => {
                    let mut heard = self.enrolment.0.lock();
                    if heard.waiting_for != waiting_for && heard.mismatch.is_none() {
                        tracing::info!("{waiting_for}");
                    }
                    heard.waiting_for = waiting_for;
                }
            }
            tokio::time::sleep(if started.elapsed() < WARNING_INTERVAL {
                POLL_INTERVAL
            } else {
                10 * POLL_INTERVAL
            })
            .await;
        }
    }

    /// The new cluster's membership if this node is to found it now, or else what it waits for.
    async fn gather_founders(&self, started: Instant) -> Result<Membership, String> {
        let (config, me) = (&self.config, self.config.node_id);
        let address = if self.address().is_empty() {
            "HOST:PORT"
        } else {
            self.address()
        };
        let to_be_added = format!("waiting for `quorate cluster add {me}={address}`");
        if self.founding_peers().is_empty() {
            return Err(to_be_added);
        }
        if config.peers.len() == 1
            && !self.address().is_empty()
            && started.elapsed() < LONE_FOUNDER_WAIT
        {
            return Err("listening for a cluster that knows this node, before founding one".into());
        }
        let others = config.peers.iter().filter(|(id, _)| **id != me);
        let asked = others.map(async |(&id, address)| {
            (
                id,
                self.dialer.survey(address, SurveyRequest::default()).await,
            )
        });
        let answers = futures::future::join_all(asked).await;
        if let Some((id, _)) = answers.iter().find(|(_, answer)| {
            answer
                .as_ref()
                .is_ok_and(|report| report.cluster_id.is_some())
        }) {
            return Err(format!(
                "node {id} has a cluster; waiting to hear from it or, if this node is new to it, {to_be_added}"
            ));
        }
        let mut reports = vec![self.report(None)];
        for (id, answer) in answers {
            let waiting = |cause: String| {
                format!(
                    "waiting for node {id} at {} to found the cluster: {cause}",
                    config.peers[&id]
                )
            };
            let report = answer.map_err(|status| waiting(describe(&status)))?;
            check_protocol(&report)
                .and_then(|()| self.check_cofounder(id, &report))
                .map_err(waiting)?;
            reports.push(report);
        }
        // A node that was restored from a backup must be the one whose state the others get.
        let founder = reports
            .iter()
            .min_by_key(|report| (report.backup_id.is_none(), report.node_id))
            .unwrap_or(&reports[0]);
        if let Some(other) = reports.iter().find(|report| {
            report
                .backup_id
                .is_some_and(|id| Some(id) != founder.backup_id)
        }) {
            return Err(format!(
                "nodes {} and {} were restored from different backups",
                founder.node_id, other.node_id
            ));
        }
        if founder.node_id != me || !self.enrolment.may_found() {
            return Err(format!(
                "waiting for node {} to found the cluster",
                founder.node_id
            ));
        }
        let member = |report: &Report| proto::Member {
            address: config.peers[&report.node_id].clone(),
            directory_id: report.directory_id,
        };
        Ok(Membership {
            voter_sets: vec![VoterSet {
                node_ids: config.peers.keys().copied().collect(),
            }],
            members: reports
                .iter()
                .map(|report| (report.node_id, member(report)))
                .collect(),
        })
    }

    fn check_cofounder(&self, node_id: NodeId, report: &Report) -> Result<(), String> {
        if report.node_id != node_id {
            Err(format!("node {} answers there", report.node_id))
        } else if report.founding_peers.is_empty() {
            Err("it waits to be added to a cluster that exists".into())
        } else if report.founding_peers != self.config.peers {
            Err("it was given different --peers".into())
        } else {
            Ok(())
        }
    }

    /// The state starts as if entry 0 had been applied and purged, so the others get it as a
    /// snapshot.
    async fn found(
        self: &Arc<Self>,
        membership: Membership,
        log: Arc<LogStore>,
        state: Arc<StateStore>,
    ) -> Result<Arc<Member>, Failure> {
        let (directory, cluster_id) = (self.directory.clone(), rand::random());
        tracing::info!(nodes = ?membership.voters(), "founding a cluster");
        let replica = blocking(move || {
            let mut replica = Replica::open(state)?;
            if directory.identity().backup_id.is_some() {
                replica.machine.skip_ids_after_restore();
            }
            let first = Some(proto::LogId::default());
            replica.applied = Applied {
                log_id: first,
                membership_log_id: first,
                membership: Some(membership),
            };
            replica.write_back()?;
            replica.store.flush()?;
            directory.update_identity(|identity| identity.cluster_id = Some(cluster_id))?;
            Ok::<_, StorageError>(replica)
        });
        let member = Member::start(self.clone(), cluster_id, log, replica.await?).await?;
        member.consensus.campaign();
        Ok(member)
    }

    async fn join(
        self: &Arc<Self>,
        cluster_id: u64,
        log: Arc<LogStore>,
        state: Arc<StateStore>,
    ) -> Result<Arc<Member>, Failure> {
        let directory = self.directory.clone();
        tracing::info!("joining a cluster");
        let replica = blocking(move || {
            // What a restore or an unfinished founding left here is not this cluster's.
            directory.update_identity(|identity| identity.backup_id = None)?;
            let empty = directory.reset_state()?;
            state.discard();
            directory.update_identity(|identity| identity.cluster_id = Some(cluster_id))?;
            Replica::open(empty)
        });
        Member::start(self.clone(), cluster_id, log, replica.await?).await
    }

    /// A lone node's directory under the flags of a larger cluster would serve as a second cluster.
    pub fn check_belongs(&self, applied: &Applied) -> Result<(), Failure> {
        let Some(membership) = &applied.membership else {
            return Ok(());
        };
        let never_changed = applied
            .membership_log_id
            .is_some_and(|log_id| log_id.index == 0);
        if never_changed && membership.members.len() == 1 && self.config.peers.len() > 1 {
            return Err(Failure::ForeignDirectory(format!(
                "the data directory {:?} is that of a cluster of one node, but --peers names {}. To grow that cluster, \
                 name only this node in --peers and use `quorate cluster add`. If this node belongs to another \
                 cluster, move the directory away, start again with --join, and {}",
                self.directory.path(),
                self.config.peers.len(),
                replacement_steps(self.config.node_id, self.address())
            )));
        }
        Ok(())
    }
}
