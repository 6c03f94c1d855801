//! The kinds of command that the outbox treats differently.

use quorate_state_machine::proto::Command;
use quorate_state_machine::proto::command::Action;

/// The ids of a post with more messages than this make a long reply.
const SHORT_POST_MESSAGES_MAX: usize = 256;

/// Whether a command is there to make the state larger, as opposed to working off what is there.
pub(crate) fn stores_data(command: &Command) -> bool {
    matches!(
        command.action,
        Some(Action::Post(_) | Action::Subscribe(_) | Action::Notify(_))
    )
}

/// Whether a command can give `Outcome::Unfinished` to its caller.
pub(super) fn works_in_steps(command: &Command) -> bool {
    use Action::{Claim, Pop, Redrive, Settle, Sweep};
    matches!(
        command.action,
        Some(Claim(_) | Pop(_) | Redrive(_) | Settle(_) | Sweep(_))
    )
}

/// Whether a command's reply can be long enough to count against the reply budget.
pub(super) fn has_long_reply(command: &Command) -> bool {
    match &command.action {
        Some(Action::Claim(_) | Action::Pop(_) | Action::PatchMetadata(_)) => true,
        Some(Action::Post(post)) => post.messages.len() > SHORT_POST_MESSAGES_MAX,
        _ => false,
    }
}

/// Empty for a command on no queue.
pub(super) fn project_of(command: &Command) -> &str {
    command.queue.as_ref().map_or("", |queue| &queue.project)
}
