//! Those who hear from the state thread. It calls them between commands, so none may block.

use quorate_state_machine::Outcome;
use quorate_state_machine::proto::{Proposal, QueueName};

/// Makes this node's proposals, and waits for their outcomes.
pub(crate) trait Proposer: Send + Sync {
    /// Whether it made this proposal.
    fn is_origin_of(&self, proposal: &Proposal) -> bool;

    /// One of its proposals has been applied, with an outcome for each command. `None` means that
    /// it was applied before, which is news only if that happened within a snapshot.
    fn complete(&self, sequence: u64, outcomes: Option<Vec<Outcome>>);

    /// Says which version of the commands is on.
    fn set_version(&self, version: u32);
}

/// The claims that wait for a message.
pub(crate) trait WaitingClaims: Send + Sync {
    /// The queue has changed, and has this many messages ready to be claimed.
    fn queue_changed(&self, queue: &QueueName, ready_count: u64);

    /// A request with this idempotency key has got its answer.
    fn answer_kept(&self, key: [u64; 2]);
}
