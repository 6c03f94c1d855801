//! The leader switches on a new version of the commands once every member knows it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use quorate_state_machine::VERSION;
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{Command, RaiseVersion};
use tokio::time::{sleep, timeout, timeout_at};

use crate::member::Member;
use crate::raft::Progress;
use crate::survey::Sighting;
use crate::{Failure, NodeId, Unavailable};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
const RETRY_PAUSE: Duration = Duration::from_millis(20);

/// Ends once this release's own version is on, since none is ever switched off.
pub(crate) async fn switch_on_newest(member: Arc<Member>) -> Result<(), Failure> {
    let mut leaders = member.consensus.leader();
    while member.outbox.version() < VERSION {
        leaders.mark_unchanged();
        if member.leads()
            && member
                .common_version(&member.consensus.progress(), &member.survey.sightings())
                .is_some()
        {
            timeout_at(member.host.deadline(), member.raise_version())
                .await
                .ok();
            sleep(RETRY_PAUSE).await;
        } else {
            timeout(POLL_INTERVAL, leaders.changed()).await.ok();
        }
    }
    Ok(())
}

impl Member {
    async fn raise_version(&self) -> Result<(), Unavailable> {
        // No node is added between the survey and the commit.
        let _one_at_a_time = self.changing.lock().await;
        self.applier.reach(self.consensus.read_index().await?).await;

        // The last survey may be from before a node was rolled back.
        let progress = self.consensus.progress();
        let sightings = self.survey_members(&progress).await;
        let is_settled = progress.membership_is_committed
            && self.consensus.progress().membership_log_id == progress.membership_log_id;
        let Some(version) = self
            .common_version(&progress, &sightings)
            .filter(|_| is_settled && self.leads())
        else {
            return Ok(());
        };

        tracing::info!(
            version,
            "every node knows a new version of the commands, so it is switched on"
        );
        let command = Command {
            action: Some(Action::RaiseVersion(RaiseVersion { version })),
            ..Command::default()
        };
        self.outbox
            .submit(command, self.host.deadline())
            .await
            .map(drop)
    }

    fn common_version(
        &self,
        progress: &Progress,
        sightings: &BTreeMap<NodeId, Sighting>,
    ) -> Option<u32> {
        let peers = progress
            .membership
            .members
            .keys()
            .filter(|id| **id != self.host.config.node_id);
        let theirs = peers.map(|id| {
            sightings
                .get(id)
                .and_then(Sighting::current)
                .map(|report| report.command_version)
        });
        version_to_switch_on(self.outbox.version(), VERSION, theirs)
    }

    /// The version that a new member must know. If all present members know a higher one than is
    /// on, the command that raises it may be on its way from an earlier leader, which this leader's
    /// lock cannot hold back.
    pub fn version_for_newcomers(&self, current: u32) -> u32 {
        let sightings = self.survey.sightings();
        let theirs = sightings
            .values()
            .filter_map(|sighting| Some(sighting.report.as_ref()?.command_version));
        theirs.fold(VERSION, u32::min).max(current)
    }
}

/// The newest version that all members know, if that is above the current one. `None` among
/// `theirs` is a member that has not answered.
fn version_to_switch_on(
    current: u32,
    own: u32,
    theirs: impl Iterator<Item = Option<u32>>,
) -> Option<u32> {
    theirs
        .chain([Some(own)])
        .min()
        .flatten()
        .filter(|&common| common > current)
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
