//! Passing leadership to another node.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use crate::member::Member;
use crate::membership::{CATCH_UP_WAIT, Stop, eventually, refuse};
use crate::proto::Report;
use crate::raft::Progress;
use crate::survey::Sighting;
use crate::{NodeId, Unavailable};

const TRANSFER_RETRY_INTERVAL: Duration = Duration::from_millis(150);

impl Member {
    /// To the voter `to`, or else to the best that there is.
    pub async fn transfer(&self, to: Option<NodeId>) -> Result<(), Stop> {
        if to == Some(self.host.config.node_id) {
            return Ok(());
        }
        let (progress, healthy) = self.healthy_peers().await;
        let Some(to) = to else {
            let Some(best) = best_successor(&progress, &healthy) else {
                return refuse("there is no other healthy voter");
            };
            return self.transfer_to(best.node_id, &progress).await;
        };

        let sightings = self.survey.sightings();
        let health = sightings
            .get(&to)
            .and_then(Sighting::current)
            .and_then(|report| report.health.as_ref());
        if let Some(problem) = health
            .filter(|health| health.avoids_leading)
            .and_then(|health| health.disk_problem.as_ref())
        {
            return refuse(format!(
                "node {to} is not a healthy voter: its disk is {problem}"
            ));
        }
        if !healthy.contains_key(&to) || !progress.membership.voters().contains(&to) {
            return refuse(format!("node {to} is not a healthy voter"));
        }
        self.transfer_to(to, &progress).await
    }

    async fn transfer_to(&self, to: NodeId, progress: &Progress) -> Result<(), Stop> {
        let slack = self.consensus.slack();
        // Writes pause from the start of a transfer, so none starts towards a node that is far
        // behind.
        let has_caught_up =
            || self.consensus.progress().matched_index.get(&to).copied() >= progress.last_index;
        if !eventually(CATCH_UP_WAIT + slack, has_caught_up).await {
            return refuse(format!("node {to} is too far behind to lead"));
        }
        tracing::info!(node = to, "handing over leadership");
        let (started, leads) = (Instant::now(), || {
            self.leader().is_some_and(|leader| leader.node_id == to)
        });
        // openraft tells the new leader only once, and serves nothing while it waits.
        while started.elapsed() < 2 * (self.host.config.election_timeout + slack) {
            // Raft may be waiting for a hung disk. Its heartbeats have then stopped, and the others
            // hold an election.
            timeout(TRANSFER_RETRY_INTERVAL, self.consensus.transfer_leader(to))
                .await
                .ok();
            if eventually(TRANSFER_RETRY_INTERVAL, leads).await {
                return Ok(());
            }
        }
        Err(Unavailable::NoLeader.into())
    }

    /// Makes sure, as far as it can, that another node leads from now on.
    pub async fn step_aside(&self) {
        self.consensus.stop_campaigning();
        self.hand_over().await;
    }

    pub async fn hand_over(&self) {
        if self.leads()
            && self.consensus.progress().membership.voters().len() > 1
            && let Err(stop) = self.transfer(None).await
        {
            warn_of_failed_hand_over(stop);
        }
    }

    /// For a leader with a sick disk. It stays unless a node without one can take over, so that
    /// leadership never goes round among the sick.
    pub async fn hand_over_to_fitter(&self, problem: &str) {
        let (progress, healthy) = self.healthy_peers().await;
        let Some(fitter) =
            best_successor(&progress, &healthy).filter(|report| !report.avoids_leading())
        else {
            return;
        };

        // A hung node cannot record a vote. One that is far behind can, and the next leader will
        // bring it up to date.
        let sightings = self.survey.sightings();
        let can_vote = |id: NodeId| match sightings.get(&id) {
            Some(sighting) => sighting
                .current()
                .is_some_and(|report| !report.is_hung() && !report.stopping),
            None => id == self.host.config.node_id && !self.host.health.is_hung(),
        };
        if !progress.membership.is_majority(can_vote) {
            return;
        }

        tracing::warn!("this node gives up leadership, because its disk is {problem}");
        if let Err(stop) = self.transfer_to(fitter.node_id, &progress).await {
            warn_of_failed_hand_over(stop);
        }
    }
}

/// The voter with the best disk, and of those the one that is furthest ahead.
fn best_successor<'a>(
    progress: &Progress,
    healthy: &'a BTreeMap<NodeId, Report>,
) -> Option<&'a Report> {
    let voters = progress.membership.voters();
    let candidates = healthy
        .values()
        .filter(|report| voters.contains(&report.node_id));
    candidates.max_by_key(|report| {
        (
            !report.avoids_leading(),
            !report.disk_low,
            progress.matched_index.get(&report.node_id),
        )
    })
}

fn warn_of_failed_hand_over(stop: Stop) {
    let cause = match stop {
        Stop::Refused(reason) => reason,
        Stop::Retry(_) => "no node took over in time".into(),
    };
    tracing::warn!(cause, "could not hand over leadership");
}
