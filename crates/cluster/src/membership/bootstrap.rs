//! How a node without a cluster comes to have one.
//!
//! A cluster is founded only when *every* node of `--peers` answers that it has none. A majority
//! would not do: a node that has lost its disk and one that never started could then found a second
//! cluster. One node founds it and names the others by their directory ids. They join when a
//! member's probe asks for them by that id, and so does a node that is added later.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use quorate_storage::{StateStore, StorageError};
use tokio::time::{Instant, sleep};

use crate::apply::Replica;
use crate::error::{Failure, address_or_placeholder, replacement_steps};
use crate::host::Host;
use crate::peers::{check_protocol, describe};
use crate::proto::{Applied, LogId, Member, Membership, NodeId, ProbeRequest, Report, VoterSet};
use crate::tasks::blocking;

const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// A lone founder listens this long for a cluster that has grown from it and still counts it a
/// member.
const LONE_FOUNDER_WAIT: Duration = Duration::from_millis(2500);
const WARNING_INTERVAL: Duration = Duration::from_secs(30);

pub(crate) struct Bootstrap {
    host: Arc<Host>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The cluster whose probe has asked for this node.
    invited_to: Option<u64>,
    mismatch: Option<Mismatch>,
    waiting_for: String,
}

/// Why a cluster that expects this node will not have it.
struct Mismatch {
    text: String,
    heard_at: Instant,
    logged_at: Instant,
}

/// A node that has just come to have a cluster, with the state from which its Raft starts.
pub(crate) struct Bootstrapped {
    pub cluster_id: u64,
    pub replica: Replica,
    pub is_founder: bool,
}

impl Bootstrap {
    pub fn new(host: Arc<Host>) -> Self {
        Self {
            host,
            state: Mutex::default(),
        }
    }

    /// Waits until this node has founded or joined a cluster.
    pub async fn run(&self, store: Arc<StateStore>) -> Result<Bootstrapped, Failure> {
        let started = Instant::now();
        loop {
            let invited_to = self.state.lock().invited_to;
            if let Some(cluster_id) = invited_to {
                return self.join(cluster_id, store).await;
            }

            match self.gather_founders(started).await {
                Ok(membership) => return self.found(membership, store).await,
                Err(waiting_for) => self.note_waiting_for(waiting_for),
            }

            let interval = if started.elapsed() < WARNING_INTERVAL {
                POLL_INTERVAL
            } else {
                10 * POLL_INTERVAL
            };
            sleep(interval).await;
        }
    }

    /// Why this node has no cluster yet.
    pub fn waiting_for(&self) -> String {
        self.mismatch()
            .unwrap_or_else(|| self.state.lock().waiting_for.clone())
    }

    /// Set while some cluster takes this node for one of its members, which it is not.
    pub fn mismatch(&self) -> Option<String> {
        let state = self.state.lock();
        let mismatch = state.mismatch.as_ref()?;
        (mismatch.heard_at.elapsed() < LONE_FOUNDER_WAIT).then(|| mismatch.text.clone())
    }

    /// This node's answer to a probe, until its Raft has started.
    pub fn report(&self) -> Report {
        let mut report = self.host.report();
        report.founding_peers = self.founding_peers();
        report
    }

    /// Compares whom a probe expects with who this node is, which may show an invitation or a
    /// mismatch. Says whether the probe comes from a member of this node's own cluster.
    pub fn on_probe(&self, request: &ProbeRequest) -> bool {
        let Some(expected) = request.enrolment else {
            return false;
        };
        let identity = self.host.directory.identity();
        let from = request.from_node_id;
        let steps = replacement_steps(identity.node_id, self.host.config.own_address());

        let mismatch = match identity.cluster_id {
            _ if expected.node_id != identity.node_id => format!(
                "node {from} expects node {} at this address; check --node-id and --peers",
                expected.node_id
            ),
            Some(cluster_id) if cluster_id == expected.cluster_id => return true,
            None if expected.directory_id == identity.directory_id => {
                self.state.lock().invited_to = Some(expected.cluster_id);
                return false;
            }
            None if identity.backup_id.is_some() => format!(
                "this node was restored from a backup, but node {from} still runs the old cluster. \
                 To finish the restore, stop all nodes, move the other nodes' data directories \
                 away, and start all again. To drop the backup and rejoin instead, {steps}"
            ),
            None => format!(
                "the cluster of node {from} knows this node by a data directory that it no longer \
                 has, so it will not vote. To replace it, {steps}"
            ),
            Some(_) => format!(
                "node {from} counts this node a member, but this data directory is from another \
                 cluster. If it is this node that is wrong, move the directory away, start again \
                 with --join, and {steps}"
            ),
        };
        self.note_mismatch(mismatch);
        false
    }

    fn note_mismatch(&self, text: String) {
        let mut state = self.state.lock();
        let now = Instant::now();
        let logged_at = match &state.mismatch {
            Some(last) if last.logged_at.elapsed() < WARNING_INTERVAL => last.logged_at,
            _ => {
                tracing::error!("{text}");
                now
            }
        };
        state.mismatch = Some(Mismatch {
            text,
            heard_at: now,
            logged_at,
        });
    }

    fn note_waiting_for(&self, waiting_for: String) {
        let mut state = self.state.lock();
        if state.waiting_for != waiting_for && state.mismatch.is_none() {
            tracing::info!("{waiting_for}");
        }
        state.waiting_for = waiting_for;
    }

    /// As [`Self::note_waiting_for`], for what only the operator can mend.
    fn note_stuck(&self, problem: &str) {
        let mut state = self.state.lock();
        if state.waiting_for != problem {
            tracing::error!("{problem}");
            state.waiting_for = problem.to_owned();
        }
    }

    /// False once any cluster has asked for this node.
    fn may_found(&self) -> bool {
        let state = self.state.lock();
        state.mismatch.is_none() && state.invited_to.is_none()
    }

    /// The peers that this node would found a cluster with.
    fn founding_peers(&self) -> BTreeMap<NodeId, String> {
        let is_willing = !self.host.config.join
            && self.host.directory.identity().cluster_id.is_none()
            && self.may_found();
        if is_willing {
            self.host.config.peers.clone()
        } else {
            BTreeMap::new()
        }
    }

    /// The new cluster's membership if this node is to found it at once, or else what it waits for.
    async fn gather_founders(&self, started: Instant) -> Result<Membership, String> {
        let config = &self.host.config;
        let me = config.node_id;
        let address = address_or_placeholder(config.own_address());
        let to_be_added = format!("waiting for `quorate cluster add {me}={address}`");
        if self.founding_peers().is_empty() {
            return Err(to_be_added);
        }

        let is_alone_and_reachable = config.peers.len() == 1 && !config.own_address().is_empty();
        if is_alone_and_reachable && started.elapsed() < LONE_FOUNDER_WAIT {
            return Err("listening for a cluster that knows this node, before founding one".into());
        }

        let others = config.peers.iter().filter(|(id, _)| **id != me);
        let probes = others.map(async |(&id, address)| {
            let answer = self.host.dialer.probe(address, ProbeRequest::default());
            (id, answer.await)
        });
        let answers = join_all(probes).await;
        for (id, answer) in &answers {
            if let Ok(report) = answer
                && report.cluster_id.is_some()
            {
                return Err(format!(
                    "node {id} has a cluster; waiting to hear from it or, \
                     if this node is new to it, {to_be_added}"
                ));
            }
        }

        let mut reports = vec![self.report()];
        for (id, answer) in answers {
            let address = &config.peers[&id];
            let waiting = |cause: String| {
                format!("waiting for node {id} at {address} to found the cluster: {cause}")
            };
            let report = answer.map_err(|status| waiting(describe(&status)))?;
            self.check_cofounder(id, &report).map_err(waiting)?;
            reports.push(report);
        }

        let founder = choose_founder(&reports).inspect_err(|problem| self.note_stuck(problem))?;
        if founder != me || !self.may_found() {
            return Err(format!("waiting for node {founder} to found the cluster"));
        }
        Ok(first_membership(&config.peers, &reports))
    }

    fn check_cofounder(&self, node_id: NodeId, report: &Report) -> Result<(), String> {
        check_protocol(report)?;
        if report.node_id != node_id {
            Err(format!("node {} answers there", report.node_id))
        } else if report.founding_peers.is_empty() {
            Err("it waits to be added to a cluster that exists".into())
        } else if report.founding_peers != self.host.config.peers {
            Err("it was given different --peers".into())
        } else {
            Ok(())
        }
    }

    /// The state starts as if entry 0 had been applied and purged, so the others get it as a
    /// snapshot.
    async fn found(
        &self,
        membership: Membership,
        store: Arc<StateStore>,
    ) -> Result<Bootstrapped, Failure> {
        let directory = self.host.directory.clone();
        let cluster_id = rand::random();
        tracing::info!(nodes = ?membership.voters(), "founding a cluster");

        let replica = blocking(move || {
            let mut replica = Replica::open(store)?;
            if directory.identity().backup_id.is_some() {
                replica.machine.skip_ids_after_restore();
            }
            let first = Some(LogId::default());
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
        Ok(Bootstrapped {
            cluster_id,
            replica: replica.await?,
            is_founder: true,
        })
    }

    async fn join(&self, cluster_id: u64, store: Arc<StateStore>) -> Result<Bootstrapped, Failure> {
        let directory = self.host.directory.clone();
        tracing::info!("joining a cluster");

        let replica = blocking(move || {
            // What a restore or an unfinished founding left here is not this cluster's.
            directory.update_identity(|identity| identity.backup_id = None)?;
            let empty = directory.reset_state()?;
            store.discard();

            directory.update_identity(|identity| identity.cluster_id = Some(cluster_id))?;
            Replica::open(empty)
        });
        Ok(Bootstrapped {
            cluster_id,
            replica: replica.await?,
            is_founder: false,
        })
    }
}

/// The node with the lowest id, except that one which was restored from a backup must be the one
/// whose state the others get.
fn choose_founder(reports: &[Report]) -> Result<NodeId, String> {
    let founder = reports
        .iter()
        .min_by_key(|report| (report.backup_id.is_none(), report.node_id))
        .unwrap_or(&reports[0]);

    let has_other_backup =
        |report: &&Report| report.backup_id.is_some() && report.backup_id != founder.backup_id;
    if let Some(other) = reports.iter().find(has_other_backup) {
        return Err(format!(
            "nodes {} and {} were restored from different backups; \
             stop the one that you do not want, empty its data directory, and start it again",
            founder.node_id, other.node_id
        ));
    }
    Ok(founder.node_id)
}

/// Every node of `--peers` as a voter, with the directory id that it has reported.
fn first_membership(peers: &BTreeMap<NodeId, String>, reports: &[Report]) -> Membership {
    let voters = VoterSet {
        node_ids: peers.keys().copied().collect(),
    };
    let members = reports.iter().map(|report| {
        let member = Member {
            address: peers[&report.node_id].clone(),
            directory_id: report.directory_id,
        };
        (report.node_id, member)
    });
    Membership {
        voter_sets: vec![voters],
        members: members.collect(),
    }
}

/// Refuses a lone node's directory under the flags of a larger cluster. It would serve as a second
/// cluster.
pub(crate) fn check_belongs(host: &Host, applied: &Applied) -> Result<(), Failure> {
    let Some(membership) = &applied.membership else {
        return Ok(());
    };

    let config = &host.config;
    let never_changed = applied.membership_log_id.is_some_and(|id| id.index == 0);
    if never_changed && membership.members.len() == 1 && config.peers.len() > 1 {
        return Err(Failure::ForeignDirectory(format!(
            "the data directory {:?} is that of a cluster of one node, but --peers names {}. To \
             grow that cluster, name only this node in --peers and use `quorate cluster add`. If \
             this node belongs to another cluster, move the directory away, start again with \
             --join, and {}",
            host.directory.path(),
            config.peers.len(),
            replacement_steps(config.node_id, config.own_address())
        )));
    }
    Ok(())
}
