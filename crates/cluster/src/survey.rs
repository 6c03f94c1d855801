//! Each member asks the others how they are, twice a second. The answers set the clock, hold back
//! the purging of the log, show whose disk is sick and who has moved, and fill the status page.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use quorate_state_machine::proto::Stamp;

use crate::clock::{Reading, TOLERANCE_MS, wall_clock_ms};
use crate::health::Laggards;
use crate::member::Member;
use crate::peer_table::{Moved, Peer, check_protocol};
use crate::peers::describe;
use crate::proto::{self, Enrolment, Report, SurveyRequest};
use crate::raft::Progress;
use crate::{Failure, NodeId, addresses};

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
    /// The shorter of its last two surveys, since one may have had to connect first.
    pub round_trip: Duration,
    took: Duration,
    pub moved: Option<Moved>,
}

impl Sighting {
    fn unseen() -> Self {
        Self {
            report: None,
            at: Instant::now(),
            problem: None,
            failures: 0,
            skew_ms: 0,
            round_trip: Duration::ZERO,
            took: Duration::ZERO,
            moved: None,
        }
    }

    /// Its last report, unless it has missed more than one survey since.
    pub fn recent(&self) -> Option<&Report> {
        self.report.as_ref().filter(|_| self.failures <= 1)
    }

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
    pub laggards: Mutex<Laggards>,
    /// Where each member's own flags say that it is.
    pub announced: Mutex<BTreeMap<NodeId, String>>,
}

impl Survey {
    pub fn sightings(&self) -> BTreeMap<NodeId, Sighting> {
        self.sightings.lock().clone()
    }

    pub fn knows(&self, node_id: NodeId) -> bool {
        self.sightings.lock().contains_key(&node_id)
    }

    /// The members that answer at another address than `membership` has for them.
    pub fn moved(&self, membership: &proto::Membership) -> BTreeMap<NodeId, String> {
        let sightings = self.sightings.lock();
        let found = membership.members.iter().filter_map(|(id, member)| {
            let sighting = sightings
                .get(id)
                .filter(|sighting| sighting.problem.is_none())?;
            let moved = sighting
                .moved
                .as_ref()
                .filter(|moved| moved.applies_to(member))?;
            Some((*id, moved.found.clone()))
        });
        found.collect()
    }

    /// The leader of the highest term that any other member has heard of, and that term.
    pub fn newest_leader(&self) -> Option<(NodeId, u64)> {
        let sightings = self.sightings.lock();
        let reports = sightings.values().filter_map(Sighting::current);
        reports
            .filter_map(|report| Some((report.leader?, report.leader_term)))
            .max_by_key(|(_, term)| *term)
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

    /// A node whose disk is nearly full, but only while no majority of the voters has room.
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
        let mut logged_disagreements = Vec::new();
        loop {
            // The clock must keep its beat even while the state thread is busy, except that it may
            // not start without knowing where the log left off.
            let patience = if std::mem::take(&mut first) {
                Duration::MAX
            } else {
                INTERVAL
            };
            if let Ok(time) = tokio::time::timeout(
                patience,
                self.applier.run(|replica| Ok(replica.machine.time())),
            )
            .await
            {
                let Ok(time) = time else { return Ok(()) };
                logged = time;
            }
            let progress = self.consensus.progress();
            let disagreements =
                addresses::disagreements(&self.host.config.peers, &progress.membership);
            if !disagreements.is_empty() && disagreements != logged_disagreements {
                tracing::warn!(
                    how = disagreements.join("; "),
                    "--peers and the membership disagree"
                );
            }
            logged_disagreements = disagreements;

            let sightings = self.survey_members(&progress).await;
            let now = Instant::now();
            self.clock
                .lock()
                .adjust(now, logged, self.read_clocks(&progress, &sightings, now));
            let all_is_new = self.stamp().is_err() || progress.last_index == Some(0);
            tokio::time::sleep(if all_is_new {
                INTERVAL_WHILE_STARTING
            } else {
                INTERVAL
            })
            .await;
        }
    }

    /// Asks every other member now.
    pub async fn survey_members(&self, progress: &Progress) -> BTreeMap<NodeId, Sighting> {
        let own_applied_index = self.applier.applied_index();
        let others = progress
            .membership
            .members
            .iter()
            .filter(|(id, _)| **id != self.host.config.node_id);
        let asked =
            others.map(async |(&node_id, member)| (node_id, self.sight(node_id, member).await));
        let sightings: BTreeMap<_, _> =
            futures::future::join_all(asked).await.into_iter().collect();

        let reports = || sightings.values().filter_map(Sighting::current);
        let low_disk_peer = self.compare_health(progress, &sightings);
        *self.survey.low_disk_peer.write() = low_disk_peer;
        self.update_peer_table(progress, &sightings, low_disk_peer.is_some());
        self.survey
            .announced
            .lock()
            .retain(|id, _| sightings.contains_key(id));

        let has_key = sightings.values().any(|sighting| {
            sighting
                .report
                .as_ref()
                .is_some_and(|report| report.has_encryption_key)
        });
        let has_heard = reports().count() >= progress.membership.voters().len() / 2
            && progress.membership_log_id.is_some();
        if has_key || has_heard {
            self.survey.peers_have_no_key.store(!has_key, Relaxed);
        }
        let index = |log_id: Option<proto::LogId>| log_id.map(|id| (id.term, id.leader, id.index));
        let theirs = reports().filter_map(|report| report.membership.as_ref());
        let memberships = theirs.filter_map(|applied| {
            Some((
                index(applied.membership_log_id),
                applied.membership.as_ref()?,
            ))
        });
        let newest = memberships
            .chain([(index(progress.membership_log_id), &progress.membership)])
            .max_by_key(|(at, _)| *at);
        let removed = newest.is_some_and(|(at, membership)| {
            at.is_some() && !membership.has_directory(self.sender.directory_id)
        });
        let was_removed = self.survey.removed.swap(removed, Relaxed);
        if removed && !was_removed {
            tracing::warn!(
                "the cluster's membership does not include this node; if it was removed, stop it"
            );
        }
        *self.survey.own_applied_index.lock() = own_applied_index;
        self.survey.sightings.lock().clone_from(&sightings);
        sightings
    }

    fn update_peer_table(
        &self,
        progress: &Progress,
        sightings: &BTreeMap<NodeId, Sighting>,
        all_are_needed: bool,
    ) {
        let peers = progress
            .membership
            .members
            .iter()
            .filter_map(|(id, member)| {
                let sighting = sightings.get(id)?;
                let peer = Peer {
                    protocol_max: sighting.current().map(|report| report.protocol_max),
                    moved: sighting.moved.clone(),
                    // A node that has just become needed resumes before its next report says so.
                    is_log_paused: !all_are_needed
                        && sighting.current().is_some_and(Report::is_log_paused),
                };
                Some((member.directory_id, peer))
            });
        self.host.dialer.peers.replace(peers.collect());
    }

    async fn sight(&self, node_id: NodeId, member: &proto::Member) -> Sighting {
        let expected = Enrolment {
            cluster_id: self.sender.cluster_id,
            node_id,
            directory_id: member.directory_id,
        };
        let before = self.survey.sightings.lock().get(&node_id).cloned();
        let last = before.clone().unwrap_or_else(Sighting::unseen);

        let is_in_place = last.current().is_some() && last.moved.is_none();
        let other_addresses = if is_in_place {
            Vec::new()
        } else {
            self.other_addresses(node_id, member)
        };
        let elsewhere = other_addresses.into_iter().map(async |found| {
            // A stranger at a stale address is not to be told that it is expected there.
            let is_known = last
                .moved
                .as_ref()
                .is_some_and(|moved| moved.found == found);
            let sighting = self.ask(&found, &expected, is_known, &last).await.ok()?;
            Some(Sighting {
                moved: Some(Moved {
                    listed: member.address.clone(),
                    found,
                }),
                ..sighting
            })
        });
        let (listed, elsewhere) = tokio::join!(
            self.ask(&member.address, &expected, true, &last),
            futures::future::join_all(elsewhere)
        );

        let sighting =
            match listed.or_else(|problem| elsewhere.into_iter().flatten().next().ok_or(problem)) {
                Ok(sighting) => sighting,
                Err(problem) => Sighting {
                    problem: Some(problem),
                    failures: last.failures.saturating_add(1),
                    ..last
                },
            };
        log_changes(node_id, before.as_ref(), &sighting);
        sighting
    }

    /// Surveys one address. `enrols` tells the node there whom this one takes it for.
    async fn ask(
        &self,
        address: &str,
        expected: &Enrolment,
        enrols: bool,
        last: &Sighting,
    ) -> Result<Sighting, String> {
        let request = SurveyRequest {
            from_node_id: self.host.config.node_id,
            enrolment: enrols.then_some(*expected),
            from_address: self.host.address().to_owned(),
            snapshot_bytes: None,
        };
        let asked_at = Instant::now();
        let answer = self.host.dialer.survey(address, request).await;
        let report = check_report(
            answer.map_err(|status| format!("unreachable: {}", describe(&status)))?,
            expected,
        )?;

        let took = asked_at.elapsed();
        Ok(Sighting {
            skew_ms: report.wall_clock_ms as i64 - wall_clock_ms() as i64,
            report: Some(report),
            round_trip: took.min(last.took),
            took,
            ..Sighting::unseen()
        })
    }

    fn read_clocks(
        &self,
        progress: &Progress,
        sightings: &BTreeMap<NodeId, Sighting>,
        now: Instant,
    ) -> Reading {
        let voters = progress.membership.voters();
        let leader = self.leader().map(|leader| leader.node_id);
        let mut reading = Reading {
            majority: voters.len() / 2 + 1,
            ..Reading::default()
        };
        if voters.contains(&self.host.config.node_id) {
            reading.voter_wall_clocks_ms.push(wall_clock_ms());
        }
        for (node_id, sighting) in sightings {
            let Some(report) = sighting.current() else {
                continue;
            };
            // Capped, so that a jump of the monotonic clock cannot pass into the readings.
            let since_ms = now
                .saturating_duration_since(sighting.at)
                .min(2 * INTERVAL)
                .as_millis() as u64;
            if voters.contains(node_id) {
                reading
                    .voter_wall_clocks_ms
                    .push(report.wall_clock_ms + since_ms);
            }
            let log_time = report.log_time.map(|time| Stamp {
                now_ms: time.now_ms + since_ms,
                ..time
            });
            reading.peer_log_times.extend(log_time);
            if leader == Some(*node_id) {
                reading.leader_log_time = log_time;
            }
        }
        reading
    }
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
    let kind = |sighting: &Sighting| {
        sighting
            .problem
            .as_ref()
            .and_then(|text| text.split(':').next().map(str::to_owned))
    };
    if before.and_then(kind) != kind(now) {
        match &now.problem {
            Some(problem) => tracing::warn!(node, problem, "a node is out of touch"),
            None => tracing::info!(node, "a node is back in touch"),
        }
    }
    if let Some(moved) = now
        .moved
        .as_ref()
        .filter(|_| before.is_none_or(|before| before.moved != now.moved))
    {
        tracing::warn!(
            node,
            listed = moved.listed,
            found = moved.found,
            "a node answers at a new address"
        );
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
