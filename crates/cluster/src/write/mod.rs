//! Takes a command to the leader's log, and its outcome back to the caller.
//!
//! Commands gather in this node's *outbox*, and leave it together as a *proposal*. The leader
//! stamps each proposal with the time, and appends it as one log entry. No outcome comes back from
//! the leader. Every node applies the entry, and the state thread of this one tells the outbox,
//! which answers the callers.
//!
//! The outbox keeps a proposal until it has been applied, and sends it again to each new leader.
//! The state machine ignores the repeats, so a failover neither loses nor doubles a write.
//!
//! In the order of a command's path:
//!
//! - `writer.rs`: submits one request's command, and again if it has more steps to take.
//! - `outbox.rs`: admits commands, makes proposals of them, and answers their callers.
//!   - `command.rs`: the kinds of command that it treats differently.
//!   - `caller.rs`: a waiting command, and who waits for it.
//!   - `fair_queue.rs`: the order of the waiting commands.
//!   - `batcher.rs` and `window.rs`: when the next proposal may leave, and what it takes.
//! - `forward.rs`: streams the proposals to the leader.
//! - `group_commit.rs`: on the leader, appends the proposals of all nodes.

mod batcher;
mod caller;
mod command;
mod fair_queue;
mod forward;
mod group_commit;
mod outbox;
#[cfg(test)]
mod tests;
mod window;
mod writer;

pub(crate) use command::stores_data;
pub(crate) use forward::forward_proposals;
pub(crate) use group_commit::{GroupCommit, Submission};
pub(crate) use outbox::Outbox;
pub(crate) use writer::Writer;
