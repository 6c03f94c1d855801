//! The kinds of command that the outbox treats differently.

use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{
    ChangeVisibility, Command, QueueName, Release, VisibilityChange,
};
use quorate_state_machine::{Delivery, Outcome};

/// The ids of a post with more messages than this make a long reply.
const SHORT_POST_MESSAGES_MAX: usize = 256;

/// Whether a command adds messages, each of which may fan out to the queue's subscribers.
pub(super) fn adds_messages(command: &Command) -> bool {
    matches!(command.action, Some(Action::Post(_) | Action::Send(_)))
}

/// Whether a command is there to make the state larger, as opposed to working off what is there.
pub(crate) fn stores_data(command: &Command) -> bool {
    adds_messages(command)
        || matches!(
            command.action,
            Some(Action::Subscribe(_) | Action::Notify(_))
        )
}

/// Whether a command can give `Outcome::Unfinished` to its caller.
pub(super) fn works_in_steps(command: &Command) -> bool {
    use Action::{Claim, Pop, Receive, Redrive, Settle, Sweep};
    matches!(
        command.action,
        Some(Claim(_) | Pop(_) | Receive(_) | Redrive(_) | Settle(_) | Sweep(_))
    )
}

/// Whether a command's reply can be long enough to count against the reply budget.
pub(super) fn has_long_reply(command: &Command) -> bool {
    match &command.action {
        Some(Action::Claim(_) | Action::Pop(_) | Action::Receive(_) | Action::PatchMetadata(_)) => {
            true
        }
        Some(Action::Post(post)) => post.messages.len() > SHORT_POST_MESSAGES_MAX,
        _ => false,
    }
}

/// Empty for a command on no queue.
pub(super) fn project_of(command: &Command) -> &str {
    command.queue.as_ref().map_or("", |queue| &queue.project)
}

/// The command that gives back the messages of a claim or a receive whose client has gone. It does
/// not count as a try of theirs.
pub(super) fn giving_back(queue: Option<QueueName>, outcome: &Outcome) -> Option<Command> {
    let action = match outcome {
        Outcome::Claimed(Some(claim)) => Action::Release(Release {
            claim: Some(claim.id),
            undelivered: true,
            ..Release::default()
        }),
        Outcome::Received { deliveries, .. } if !deliveries.is_empty() => {
            let at_once = |delivery: &Delivery| VisibilityChange {
                receipt: Some(delivery.receipt),
                visibility_s: 0,
            };
            Action::ChangeVisibility(ChangeVisibility {
                changes: deliveries.iter().map(at_once).collect(),
                undelivered: true,
                ..ChangeVisibility::default()
            })
        }
        _ => return None,
    };

    Some(Command {
        queue,
        action: Some(action),
        ..Command::default()
    })
}
