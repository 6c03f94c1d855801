//! Each member asks the others how they are, twice a second. The answers set the clock, hold back the purging
//! of the log, stop posts when a disk is nearly full, and fill the status page.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use quorate_state_machine::proto::Stamp;

use crate::clock::{Reading, TOLERANCE_MS, wall_clock_ms};
use crate::member::Member;
use crate::peers::{PROTOCOL_MAX, PROTOCOL_MIN, describe};
use crate::proto::{self, Enrolment, Report, SurveyRequest};
use crate::raft::Progress;
use crate::{Failure, NodeId};

const INTERVAL: Duration = Duration::from_millis(500);
const INTERVAL_WHILE_STARTING: Duration = Duration::from_millis(50);
/// So many in a row are not just a busy moment.
const FAILURES_OF_AN_UNREACHABLE_NODE: u32 = 4;

/// What is known of another member.
#[derive(Clone)]
pub(crate) struct Sighting {
    /// Its last report, which is current only if there is no `problem`.
    pub report: Option<Report>,
    /// When that came, or else when the member was first asked.
    pub at: Instant,
    pub problem: Option<String>,
    /// Surveys in a row that had a problem.
    failures: u32,
    /// Its wall clock minus this node's.
    pub skew_ms: i64,
}

impl Sighting {
    pub fn current(&self) -> Option<&Report> {
        self.report.as_ref().filter(|_| self.problem.is_none())
    }
}

#[derive(Default)]
pub(crate) struct Survey {
    sightings: Mutex<BTreeMap<NodeId, Sighting>>,
    low_disk_peer: RwLock<Option<NodeId>>,
    removed: AtomicBool,
    peers_have_no_key: AtomicBool,
    own_applied_index: Mutex<Option<u64>>,
}

impl Survey {
    pub fn sightings(&self) -> BTreeMap<NodeId, Sighting> {
        self.sightings.lock().clone()
    }

    pub fn unreachable(&self) -> Vec<NodeId> {
        let sightings = self.sightings.lock();
        sightings
            .iter()
            .filter(|(_, sighting)| sighting.failures >= FAILURES_OF_AN_UNREACHABLE_NODE)
            .map(|(id, _)| *id)
            .collect()
    }

    /// False until the others have been asked.
    pub fn peers_have_no_key(&self) -> bool {
        self.peers_have_no_key.load(Relaxed)
    }

    pub fn low_disk_peer(&self) -> Option<NodeId> {
        *self.low_disk_peer.read()
    }

    /// As of the start of the last survey.
    pub fn own_applied_index(&self) -> Option<u64> {
        *self.own_applied_index.lock()
    }

    /// Whether the newest membership that any node has shown leaves this node out.
    pub fn was_removed(&self) -> bool {
        self.removed.load(Relaxed)
    }
}

impl Member {
    pub async fn keep_surveying(&self) -> Result<(), Failure> {
        let mut logged = Stamp::default();
        let mut first = true;
        loop {
            // The clock must keep its beat even while the state thread is busy, except that it may not
            // start without knowing where the log left off.
            let patience = if std::mem::take(&mut first) { Duration::MAX } else { INTERVAL };
            if let Ok(time) =
                tokio::time::timeout(patience, self.applier.run(|replica| Ok(replica.machine.time()))).await
            {
                let Ok(time) = time else { return Ok(()) };
                logged = time;
            }
            let progress = self.consensus.progress();
            let sightings = self.survey_members(&progress).await;
            let now = Instant::now();
            self.clock.lock().adjust(now, logged, self.read_clocks(&progress, &sightings, now));
            let all_is_new = self.stamp().is_err() || progress.last_index == Some(0);
            tokio::time::sleep(if all_is_new { INTERVAL_WHILE_STARTING } else { INTERVAL }).await;
        }
    }

    /// Asks every other member now.
    pub async fn survey_members(&self, progress: &Progress) -> BTreeMap<NodeId, Sighting> {
        let own_applied_index = self.applier.applied_index();
        let others = progress.membership.members.iter().filter(|(id, _)| **id != self.host.config.node_id);
        let asked = others.map(async |(&node_id, member)| (node_id, self.sight(node_id, member).await));
        let sightings: BTreeMap<_, _> = futures::future::join_all(asked).await.into_iter().collect();

        let reports = || sightings.values().filter_map(Sighting::current);
        *self.survey.low_disk_peer.write() = reports().find(|report| report.disk_low).map(|report| report.node_id);
        let has_key =
            sightings.values().any(|sighting| sighting.report.as_ref().is_some_and(|report| report.has_encryption_key));
        let has_heard =
            reports().count() >= progress.membership.voters().len() / 2 && progress.membership_log_id.is_some();
        if has_key || has_heard {
            self.survey.peers_have_no_key.store(!has_key, Relaxed);
        }
        let index = |log_id: Option<proto::LogId>| log_id.map(|id| (id.term, id.leader, id.index));
        let theirs = reports().filter_map(|report| report.membership.as_ref());
        let memberships =
            theirs.filter_map(|applied| Some((index(applied.membership_log_id), applied.membership.as_ref()?)));
        let newest =
            memberships.chain([(index(progress.membership_log_id), &progress.membership)]).max_by_key(|(at, _)| *at);
        let removed =
            newest.is_some_and(|(at, membership)| at.is_some() && !membership.has_directory(self.sender.directory_id));
        let was_removed = self.survey.removed.swap(removed, Relaxed);
        if removed && !was_removed {
            tracing::warn!("the cluster's membership does not include this node; if it was removed, stop it");
        }
        *self.survey.own_applied_index.lock() = own_applied_index;
        self.survey.sightings.lock().clone_from(&sightings);
        sightings
    }

    async fn sight(&self, node_id: NodeId, member: &proto::Member) -> Sighting {
        let enrolment = Enrolment { cluster_id: self.sender.cluster_id, node_id, directory_id: member.directory_id };
        let request = SurveyRequest { from_node_id: self.host.config.node_id, enrolment: Some(enrolment) };
        let answer = self.host.dialer.survey(&member.address, request).await;
        let answer = answer.map_err(|status| format!("unreachable: {}", describe(&status)));
        let before = self.survey.sightings.lock().get(&node_id).cloned();
        let sighting = match answer.and_then(|report| check_report(report, &enrolment)) {
            Ok(report) => {
                let skew_ms = report.wall_clock_ms as i64 - wall_clock_ms() as i64;
                Sighting { report: Some(report), at: Instant::now(), problem: None, failures: 0, skew_ms }
            }
            Err(problem) => {
                let unseen = Sighting { report: None, at: Instant::now(), problem: None, failures: 0, skew_ms: 0 };
                let last = before.clone().unwrap_or(unseen);
                Sighting { problem: Some(problem), failures: last.failures.saturating_add(1), ..last }
            }
        };
        log_changes(node_id, before.as_ref(), &sighting);
        sighting
    }

    fn read_clocks(&self, progress: &Progress, sightings: &BTreeMap<NodeId, Sighting>, now: Instant) -> Reading {
        let voters = progress.membership.voters();
        let leader = self.leader().map(|leader| leader.node_id);
        let mut reading = Reading { majority: voters.len() / 2 + 1, ..Reading::default() };
        if voters.contains(&self.host.config.node_id) {
            reading.voter_wall_clocks_ms.push(wall_clock_ms());
        }
        for (node_id, sighting) in sightings {
            let Some(report) = sighting.current() else { continue };
            // Capped, so that a jump of the monotonic clock cannot pass into the readings.
            let since_ms = now.saturating_duration_since(sighting.at).min(2 * INTERVAL).as_millis() as u64;
            if voters.contains(node_id) {
                reading.voter_wall_clocks_ms.push(report.wall_clock_ms + since_ms);
            }
            let log_time = report.log_time.map(|time| Stamp { now_ms: time.now_ms + since_ms, ..time });
            reading.peer_log_times.extend(log_time);
            if leader == Some(*node_id) {
                reading.leader_log_time = log_time;
            }
        }
        reading
    }
}

pub(crate) fn check_protocol(report: &Report) -> Result<(), String> {
    if report.protocol_min > PROTOCOL_MAX || report.protocol_max < PROTOCOL_MIN {
        return Err(format!(
            "its release, {:?}, speaks peer protocols {} to {}, and this one {PROTOCOL_MIN} to {PROTOCOL_MAX}",
            report.release, report.protocol_min, report.protocol_max
        ));
    }
    Ok(())
}

fn check_report(report: Report, expected: &Enrolment) -> Result<Report, String> {
    check_protocol(&report)?;
    if report.node_id != expected.node_id {
        return Err(format!("node {} answers at its address", report.node_id));
    }
    match report.cluster_id {
        Some(cluster_id) if cluster_id != expected.cluster_id => {
            Err("its data directory is from another cluster".into())
        }
        _ if report.directory_id != expected.directory_id => {
            Err("it has lost its data directory; remove it and add it again".into())
        }
        _ => Ok(report),
    }
}

fn log_changes(node: NodeId, before: Option<&Sighting>, now: &Sighting) {
    // The cause of "unreachable" varies from one try to the next.
    let kind =
        |sighting: &Sighting| sighting.problem.as_ref().and_then(|text| text.split(':').next().map(str::to_owned));
    if before.and_then(kind) != kind(now) {
        match &now.problem {
            Some(problem) => tracing::warn!(node, problem, "a node is out of touch"),
            None => tracing::info!(node, "a node is back in touch"),
        }
    }
    let is_skewed = |sighting: &Sighting| sighting.skew_ms.unsigned_abs() > TOLERANCE_MS;
    match (before.is_some_and(is_skewed), is_skewed(now)) {
        (false, true) => tracing::warn!(
            node,
            skew_s = now.skew_ms / 1000,
            "clock skew: a node's wall clock differs from this node's"
        ),
        (true, false) => tracing::info!(node, "a node's wall clock agrees with this node's again"),
        _ => {}
    }
}
