//! All that touches openraft. Its API still moves, so no type of it leaves this module.
//!
//! openraft decides who leads, and which entries are committed. It needs a log, a state machine and
//! a network, which this module supplies. The rest of the crate sees only [`Consensus`].
//!
//! A follower that hears no *heartbeat* from the leader for a while *campaigns*. First comes a
//! *pre-vote*, which asks the others whether they would vote for it and changes nothing. Only if a
//! majority would does it begin a new *term*, and ask for their votes. A node refuses both while it
//! has heard from a leader lately, which openraft calls the leader's *lease*.
//!
//! On the leader, a write goes from `consensus.rs` into `log.rs` and out through `appending.rs`. It
//! reaches each follower's log through `inbound.rs`. Once a majority has synced it, every node
//! hands it to the state thread in `machine.rs`.
//!
//! - `consensus.rs`: starts Raft, and is the way to ask anything of it.
//! - `log.rs` and `log_writer.rs`: the log, and the thread that syncs it.
//! - `network.rs`: calls to other nodes, for votes and snapshots.
//! - `appending.rs` and `unanswered.rs`: the leader's stream of entries to one node.
//! - `inbound.rs`: the receiving end of those calls.
//! - `machine.rs`: the state thread as openraft's state machine.
//! - `timers.rs` and `ticker.rs`: when heartbeats and elections are due, and the task that starts
//!   them.
//! - `types.rs` and `wire.rs`: openraft's types, and their conversion to ours.

mod appending;
mod consensus;
mod inbound;
mod log;
mod log_writer;
mod machine;
mod network;
#[cfg(test)]
mod suite;
mod ticker;
mod timers;
mod types;
mod unanswered;
mod wire;

pub(crate) use consensus::{Consensus, Leader, MembershipEdit, Progress};
