//! Passing leadership to another node, which is quicker than an election.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::change::{CATCH_UP_WAIT, ChangeError, eventually, refuse};
use crate::error::Unavailable;
use crate::host::Host;
use crate::probe::{PeerState, Prober};
use crate::proto::{NodeId, Report};
use crate::raft::{Consensus, Progress};

const TRANSFER_RETRY_INTERVAL: Duration = Duration::from_millis(150);

pub(crate) struct Leadership {
    pub host: Arc<Host>,
    pub consensus: Arc<Consensus>,
    pub prober: Arc<Prober>,
}

impl Leadership {
    /// Makes sure, as far as it can, that another node leads from this moment on.
    pub async fn resign(&self) {
        self.consensus.stop_campaigning();
        self.hand_over().await;
    }

    /// Passes leadership to the best other voter, if this node leads and there is one.
    pub async fn hand_over(&self) {
        if self.consensus.leads()
            && self.consensus.progress().membership.voters().len() > 1
            && let Err(error) = self.transfer(None).await
        {
            warn_of_failed_hand_over(error);
        }
    }

    /// For a leader with a sick disk. It stays unless a node without one can take over, so that
    /// leadership never goes round among the sick.
    pub async fn hand_over_to_healthier(&self, problem: &str) {
        let (progress, healthy) = self.prober.healthy_peers().await;
        let best = best_successor(&progress, &healthy);
        let Some(successor) = best.filter(|report| !report.avoids_leading()) else {
            return;
        };

        // A hung node cannot record a vote. One that is far behind can, and the next leader will
        // bring it up to date.
        let peers = self.prober.view.peers();
        let can_vote = |id: NodeId| match peers.get(&id) {
            Some(peer) => peer
                .current()
                .is_some_and(|report| !report.is_hung() && !report.stopping),
            None => id == self.host.config.node_id && !self.host.health.is_hung(),
        };
        if !progress.membership.is_majority(can_vote) {
            return;
        }

        tracing::warn!("this node gives up leadership, because its disk is {problem}");
        if let Err(error) = self.transfer_to(successor.node_id, &progress).await {
            warn_of_failed_hand_over(error);
        }
    }

    /// To the voter `to`, or else to the best that there is.
    pub(super) async fn transfer(&self, to: Option<NodeId>) -> Result<(), ChangeError> {
        if to == Some(self.host.config.node_id) {
            return Ok(());
        }

        let (progress, healthy) = self.prober.healthy_peers().await;
        let Some(to) = to else {
            let Some(best) = best_successor(&progress, &healthy) else {
                return refuse("there is no other healthy voter");
            };
            return self.transfer_to(best.node_id, &progress).await;
        };

        let peers = self.prober.view.peers();
        if let Some(report) = peers.get(&to).and_then(PeerState::current)
            && let Some(health) = &report.health
            && health.avoids_leading
            && let Some(problem) = &health.disk_problem
        {
            let reason = format!("node {to} is not a healthy voter: its disk is {problem}");
            return refuse(reason);
        }
        if !healthy.contains_key(&to) || !progress.membership.voters().contains(&to) {
            return refuse(format!("node {to} is not a healthy voter"));
        }
        self.transfer_to(to, &progress).await
    }

    async fn transfer_to(&self, to: NodeId, progress: &Progress) -> Result<(), ChangeError> {
        let slack = self.consensus.slack();
        // Writes pause from the start of a transfer, so none starts towards a node that is far
        // behind.
        let has_caught_up = || self.consensus.matched_index(to) >= progress.last_index;
        if !eventually(CATCH_UP_WAIT + slack, has_caught_up).await {
            return refuse(format!("node {to} is too far behind to lead"));
        }

        tracing::info!(node = to, "handing over leadership");
        let started = Instant::now();
        let has_taken_over = || {
            self.consensus
                .leader()
                .is_some_and(|leader| leader.node_id == to)
        };
        // openraft tells the new leader only once, and serves nothing while it waits.
        while started.elapsed() < 2 * (self.host.config.election_timeout + slack) {
            // Raft may be waiting for a hung disk. Its heartbeats have then stopped, and the others
            // hold an election.
            let transfer = self.consensus.transfer_leader(to);
            timeout(TRANSFER_RETRY_INTERVAL, transfer).await.ok();
            if eventually(TRANSFER_RETRY_INTERVAL, has_taken_over).await {
                return Ok(());
            }
        }
        Err(Unavailable::NoLeader.into())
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
        let matched = progress.matched_index.get(&report.node_id);
        (!report.avoids_leading(), !report.disk_low, matched)
    })
}

fn warn_of_failed_hand_over(error: ChangeError) {
    let cause = match error {
        ChangeError::Refused(reason) => reason,
        ChangeError::Retry(_) => "no node took over in time".into(),
    };
    tracing::warn!(cause, "could not hand over leadership");
}
