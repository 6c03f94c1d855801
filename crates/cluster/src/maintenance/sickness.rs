//! Acts on a sick disk, and hands over leadership when another node would do better. Nothing here
//! waits for the disk.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use crate::error::Failure;
use crate::host::Host;
use crate::leader::LeaderRouter;
use crate::membership::Leadership;
use crate::probe::{PeerState, Prober};
use crate::raft::Consensus;

const INTERVAL: Duration = Duration::from_millis(200);
const HAND_OVER_RETRY_PAUSE: Duration = Duration::from_secs(1);

pub(crate) struct SicknessWatch {
    pub host: Arc<Host>,
    pub consensus: Arc<Consensus>,
    pub router: Arc<LeaderRouter>,
    pub prober: Arc<Prober>,
    pub leadership: Arc<Leadership>,
}

impl SicknessWatch {
    pub async fn run(self) -> Result<(), Failure> {
        let mut was_hung = false;
        loop {
            sleep(INTERVAL).await;
            let health = self.host.health.report();
            let problem = health.disk_problem.unwrap_or_default();
            match (was_hung, health.disk_hung) {
                (false, true) => tracing::error!("the disk is {problem}"),
                (true, false) => tracing::info!("the disk answers again"),
                _ => {}
            }
            was_hung = health.disk_hung;

            // A leader writes its own log even while it would take none from another.
            let follows_log =
                self.host.health.takes_append(0) || (self.consensus.leads() && !health.disk_hung);
            self.router.set_follows_log(follows_log);

            if !self.consensus.leads() || self.has_been_replaced() {
                continue;
            }
            if self.is_out_of_reach() {
                tracing::warn!("most nodes cannot call this one, so it gives up leadership");
                self.leadership.hand_over().await;
                sleep(HAND_OVER_RETRY_PAUSE).await;
            } else if health.avoids_leading {
                self.leadership.hand_over_to_healthier(&problem).await;
                sleep(HAND_OVER_RETRY_PAUSE).await;
            }
        }
    }

    fn has_been_replaced(&self) -> bool {
        let term = self.consensus.progress().term;
        self.prober.view.leader_after(term).is_some()
    }

    /// A firewall can leave a leader able to call the others, and so to stay leader, while none can
    /// call it.
    fn is_out_of_reach(&self) -> bool {
        let me = self.host.config.node_id;
        let peers = self.prober.view.peers();
        let can_call = |id| {
            let report = peers.get(&id).and_then(PeerState::current);
            report.is_none_or(|report| !report.unreachable.contains(&me))
        };
        !self.consensus.progress().membership.is_majority(can_call)
    }
}
