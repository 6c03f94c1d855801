//! Probes every other member, and draws the conclusions.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures::future::join_all;
use quorate_state_machine::proto::Stamp;
use tokio::time::{sleep, timeout};

use super::clocks::read_clocks;
use super::comparison::Comparison;
use super::flags::disagreements;
use super::member::probe_member;
use super::view::{ClusterView, PeerState, PeerStates};
use crate::apply::Applier;
use crate::clock::SharedClock;
use crate::error::Failure;
use crate::host::Host;
use crate::peers::{ClusterIdentity, Peer};
use crate::proto::{Applied, ExpectedMember, LogId, NodeId, Report};
use crate::raft::{Consensus, Progress};

const INTERVAL: Duration = Duration::from_millis(500);
const INTERVAL_WHILE_STARTING: Duration = Duration::from_millis(50);

pub(crate) struct Prober {
    host: Arc<Host>,
    pub identity: ClusterIdentity,
    consensus: Arc<Consensus>,
    applier: Applier,
    clock: Arc<SharedClock>,
    comparison: Comparison,
    pub view: ClusterView,
}

impl Prober {
    pub fn new(
        host: Arc<Host>,
        identity: ClusterIdentity,
        consensus: Arc<Consensus>,
        applier: Applier,
        clock: Arc<SharedClock>,
    ) -> Self {
        Self {
            comparison: Comparison::new(host.clone(), consensus.clone()),
            host,
            identity,
            consensus,
            applier,
            clock,
            view: ClusterView::default(),
        }
    }

    /// Probes the members at each interval, and sets the clock by their reports.
    pub async fn run(self: Arc<Self>) -> Result<(), Failure> {
        let mut logged_time = Stamp::default();
        let mut known_disagreements = Vec::new();
        // The clock must keep its beat even while the state thread is busy, except that it may not
        // start without knowing where the log left off.
        let mut state_timeout = Duration::MAX;
        loop {
            let read_time = self.applier.run(|replica| Ok(replica.machine.time()));
            match timeout(state_timeout, read_time).await {
                Ok(Ok(time)) => logged_time = time,
                Ok(Err(_stopping)) => return Ok(()),
                Err(_busy) => {}
            }
            state_timeout = INTERVAL;

            let progress = self.consensus.progress();
            let disagreements = disagreements(&self.host.config.peers, &progress.membership);
            if !disagreements.is_empty() && disagreements != known_disagreements {
                let how = disagreements.join("; ");
                tracing::warn!(how, "--peers and the membership disagree");
            }
            known_disagreements = disagreements;

            let peers = self.probe_members(&progress).await;
            let now = Instant::now();
            self.clock.adjust(now, logged_time, || {
                let me = self.host.config.node_id;
                let leader = self.consensus.leader().map(|leader| leader.node_id);
                read_clocks(me, leader, &progress.membership, &peers, now)
            });

            let is_starting = self.clock.stamp().is_err() || progress.last_index == Some(0);
            let interval = if is_starting {
                INTERVAL_WHILE_STARTING
            } else {
                INTERVAL
            };
            sleep(interval).await;
        }
    }

    /// Probes every other member at once, and brings the view up to date.
    pub async fn probe_members(&self, progress: &Progress) -> PeerStates {
        let own_applied_index = self.applier.applied_index();
        let others = progress.membership.others(self.host.config.node_id);
        let probes = others.map(async |(&node_id, member)| {
            let expected = ExpectedMember {
                cluster_id: self.identity.cluster_id,
                node_id,
                directory_id: member.directory_id,
            };
            let state = probe_member(&self.host, &self.view, expected, &member.address).await;
            (node_id, state)
        });
        let peers: PeerStates = join_all(probes).await.into_iter().collect();

        let low_disk_peer = self.comparison.compare(progress, &self.report(), &peers);
        *self.view.low_disk_peer.write() = low_disk_peer;
        self.update_peer_table(progress, &peers, low_disk_peer.is_some());
        self.view
            .announced
            .lock()
            .retain(|id, _| peers.contains_key(id));
        self.note_keys(progress, &peers);
        self.note_removal(progress, &peers);

        *self.view.own_applied_index.lock() = own_applied_index;
        self.view.peers.lock().clone_from(&peers);
        peers
    }

    /// As the leader, probes afresh. Gives the other members that answer, take the log, know the
    /// time and are not stopping.
    pub async fn healthy_peers(&self) -> (Progress, BTreeMap<NodeId, Report>) {
        let peers = self.probe_members(&self.consensus.progress()).await;
        let progress = self.consensus.progress();

        let silence_max = self.host.config.election_timeout + self.consensus.slack();
        let is_healthy = |report: &&Report| {
            let matched = progress.matched_index.get(&report.node_id);
            let silence = progress.silent_for.get(&report.node_id);
            !report.stopping
                && !report.is_hung()
                && !report.is_log_paused()
                && report.log_time.is_some()
                && matched.is_some_and(|matched| matched + 1 >= self.consensus.first_index())
                && silence.is_some_and(|silence| *silence < silence_max)
        };
        let healthy = peers
            .values()
            .filter_map(PeerState::current)
            .filter(is_healthy)
            .map(|report| (report.node_id, report.clone()))
            .collect();
        (progress, healthy)
    }

    /// This node's answer to a probe.
    pub fn report(&self) -> Report {
        let progress = self.consensus.progress();
        let moved = self.view.moved(&progress.membership);
        let leader = self.consensus.leader();
        let membership = Applied {
            log_id: None,
            membership_log_id: progress.membership_log_id,
            membership: Some(progress.membership),
        };

        Report {
            membership: Some(membership),
            log_time: self.clock.stamp().ok(),
            applied_index: self.applier.applied_index(),
            unreachable: self.view.unreachable(),
            moved,
            leader: leader.as_ref().map(|leader| leader.node_id),
            leader_term: leader.map_or(0, |leader| leader.term),
            ..self.host.report()
        }
    }

    fn update_peer_table(&self, progress: &Progress, peers: &PeerStates, all_are_needed: bool) {
        let members = progress.membership.members.iter();
        let table = members.filter_map(|(id, member)| {
            let state = peers.get(id)?;
            let report = state.current();
            let peer = Peer {
                protocol_max: report.map(|report| report.protocol_max),
                moved: state.moved.clone(),
                // A node that has just become needed resumes before its next report says so.
                is_log_paused: !all_are_needed && report.is_some_and(Report::is_log_paused),
            };
            Some((member.directory_id, peer))
        });
        self.host.dialer.peers.replace(table.collect());
    }

    /// One report shows that there is an encryption key. It takes a majority to say there is none.
    fn note_keys(&self, progress: &Progress, peers: &PeerStates) {
        let mut last_reports = peers.values().filter_map(|peer| peer.report.as_ref());
        let has_key = last_reports.any(|report| report.has_encryption_key);

        let answered = peers.values().filter_map(PeerState::current).count();
        let has_heard = answered >= progress.membership.voters().len() / 2
            && progress.membership_log_id.is_some();
        if has_key || has_heard {
            self.view.peers_have_no_key.store(!has_key, Relaxed);
        }
    }

    /// A removed node gets no more log, so it may learn of its removal only from the reports.
    fn note_removal(&self, progress: &Progress, peers: &PeerStates) {
        let theirs = peers.values().filter_map(|peer| {
            let applied = peer.current()?.membership.as_ref()?;
            Some((applied.membership_log_id, applied.membership.as_ref()?))
        });
        let own = (progress.membership_log_id, &progress.membership);
        let log_order = |id: LogId| (id.term, id.leader, id.index);
        let newest = theirs
            .chain([own])
            .max_by_key(|(log_id, _)| log_id.map(log_order));

        let removed = newest.is_some_and(|(log_id, membership)| {
            log_id.is_some() && !membership.has_directory(self.identity.directory_id)
        });
        let was_removed = self.view.removed.swap(removed, Relaxed);
        if removed && !was_removed {
            tracing::warn!(
                "the cluster's membership does not include this node; if it was removed, stop it"
            );
        }
    }
}
