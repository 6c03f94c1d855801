//! Commands.

use std::sync::atomic::Ordering::Relaxed;

use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{Command, QueueName};
use quorate_state_machine::{Outcome, Refusal};
use tokio::time::Instant;

use super::Node;
use crate::member::Member;
use crate::{NodeId, Unavailable};

/// Whether a command makes the state larger, as opposed to working off what is there.
pub(crate) fn stores_data(command: &Command) -> bool {
    matches!(command.action, Some(Action::Post(_)))
}

impl Node {
    /// Applies a command on a majority of the nodes, durably. Never gives [`Outcome::Unfinished`].
    pub async fn execute(&self, queue: QueueName, action: Action) -> Result<Outcome, Unavailable> {
        let deadline = self.host.deadline();
        let member = self.member(deadline).await?;
        let if_empty = match action {
            Action::Claim(_) => Some(Outcome::Claimed(None)),
            Action::Pop(_) => Some(Outcome::Popped(Vec::new())),
            _ => None,
        };
        if let Some(if_empty) = if_empty.filter(|_| !member.hints.expects_free_messages(&queue)) {
            let moment = self.catch_up(deadline).await?;
            if self.view_queue(moment, &queue, |queue| Ok(queue.has_free_messages())).await? != Some(true) {
                return Ok(if_empty);
            }
        }
        let command = self.command(queue, action);
        let outcome = match stores_data(&command) {
            true => match self.low_disk(member) {
                Some(node_id) => Err(Unavailable::DiskLow(node_id)),
                // A post is never unfinished, and is too large to copy in case it were.
                None => member.outbox.submit(command, deadline).await,
            },
            false => finish(member, command, deadline).await,
        };
        match outcome? {
            Outcome::Refused(Refusal::TokenRevoked) => Err(Unavailable::TokenRevoked),
            outcome => Ok(outcome),
        }
    }

    fn command(&self, queue: QueueName, action: Action) -> Command {
        Command { queue: Some(queue), action: Some(action), token_id: self.token_id.unwrap_or(0), quota: self.quota }
    }

    fn low_disk(&self, member: &Member) -> Option<NodeId> {
        self.host.disk_low.load(Relaxed).then_some(self.host.config.node_id).or_else(|| member.survey.low_disk_peer())
    }
}

/// Sends a command again for as long as it has overdue work to get through.
pub(super) async fn finish(member: &Member, command: Command, deadline: Instant) -> Result<Outcome, Unavailable> {
    // Stopping early gives a certain answer, where a last try that ran out of time would not.
    let last_try = deadline - member.host.config.request_timeout / 4;
    loop {
        match member.outbox.submit(command.clone(), deadline).await? {
            Outcome::Unfinished if Instant::now() < last_try => {}
            Outcome::Unfinished => return Err(Unavailable::QueueBusy),
            outcome => return Ok(outcome),
        }
    }
}
