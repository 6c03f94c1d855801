//! The leader switches on a new version of the commands once every member knows it.
//!
//! A release drops the fields of a command that it does not know, so it would apply a newer command
//! by an older rule, and its state would differ from the others'.

use std::sync::Arc;
use std::time::Duration;

use quorate_state_machine::VERSION;
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{Command, RaiseVersion};
use tokio::time::{sleep, timeout, timeout_at};

use crate::apply::Applier;
use crate::config::Config;
use crate::error::{Failure, Unavailable};
use crate::membership::MembershipEditor;
use crate::probe::{PeerStates, Prober};
use crate::raft::{Consensus, Progress};
use crate::write::Outbox;

const POLL_INTERVAL: Duration = Duration::from_millis(100);
const RETRY_PAUSE: Duration = Duration::from_millis(20);

pub(crate) struct VersionSwitch {
    pub config: Arc<Config>,
    pub consensus: Arc<Consensus>,
    pub applier: Applier,
    pub outbox: Arc<Outbox>,
    pub prober: Arc<Prober>,
    pub editor: Arc<MembershipEditor>,
}

impl VersionSwitch {
    /// Ends once this release's own version is on, since none is ever switched off.
    pub async fn run(self) -> Result<(), Failure> {
        let mut leaders = self.consensus.watch_leader();
        while self.outbox.version() < VERSION {
            leaders.mark_unchanged();
            if self.consensus.leads() && self.seems_possible() {
                timeout_at(self.config.deadline(), self.raise_version())
                    .await
                    .ok();
                sleep(RETRY_PAUSE).await;
            } else {
                timeout(POLL_INTERVAL, leaders.changed()).await.ok();
            }
        }
        Ok(())
    }

    /// Whether, by the last probes, every member knows a newer version.
    fn seems_possible(&self) -> bool {
        let progress = self.consensus.progress();
        let peers = self.prober.view.peers();
        self.common_version(&progress, &peers).is_some()
    }

    async fn raise_version(&self) -> Result<(), Unavailable> {
        // No node is added between the probes and the commit.
        let _one_at_a_time = self.editor.changing.lock().await;
        let committed = self.consensus.read_index().await?;
        self.applier.wait_until_applied(committed).await;

        // The last probes may be from before a node was rolled back.
        let progress = self.consensus.progress();
        let peers = self.prober.probe_members(&progress).await;
        let membership_is_stable = progress.membership_is_committed
            && self.consensus.progress().membership_log_id == progress.membership_log_id;
        let Some(version) = self.common_version(&progress, &peers) else {
            return Ok(());
        };
        if !membership_is_stable || !self.consensus.leads() {
            return Ok(());
        }

        tracing::info!(
            version,
            "every node knows a new version of the commands, so it is switched on"
        );
        let command = Command {
            action: Some(Action::RaiseVersion(RaiseVersion { version })),
            ..Command::default()
        };
        self.outbox.submit(command, self.config.deadline()).await?;
        Ok(())
    }

    fn common_version(&self, progress: &Progress, peers: &PeerStates) -> Option<u32> {
        let others = progress.membership.others(self.config.node_id);
        let theirs = others.map(|(id, _)| Some(peers.get(id)?.current()?.command_version));
        version_to_switch_on(self.outbox.version(), VERSION, theirs)
    }
}

/// The newest version that all members know, if that is above the current one. `None` among
/// `theirs` is a member that has not answered.
fn version_to_switch_on(
    current: u32,
    own: u32,
    theirs: impl Iterator<Item = Option<u32>>,
) -> Option<u32> {
    let common = theirs.chain([Some(own)]).min().flatten()?;
    (common > current).then_some(common)
}

#[cfg(test)]
mod tests {
    use super::version_to_switch_on;

    #[test]
    fn new_commands_wait_for_the_last_node() {
        let decide = |theirs: [Option<u32>; 2]| version_to_switch_on(1, 2, theirs.into_iter());
        assert_eq!(decide([Some(2), Some(1)]), None);
        assert_eq!(decide([Some(2), None]), None);
        assert_eq!(decide([Some(2), Some(3)]), Some(2));
    }
}
