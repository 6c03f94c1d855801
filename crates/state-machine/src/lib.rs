//! The queues as a function of the log: no clock, no randomness, and no I/O but reads of a
//! [`Disk`].
//!
//! Raft gives every node the same log entries in the same order. Each node hands them to its own
//! [`Machine`], and because nothing else goes in, all the replicas reach the same state, byte for
//! byte. An entry is a *proposal*, a batch of commands from one node, with the leader's time. Any
//! limit or random number that a command needs is in the command.
//!
//! A [`Refusal`] is an answer, the same on every replica. A [`Fault`] is local to one node, which
//! must stop.
//!
//! From the top down:
//!
//! - `machine`: the way in. It applies each proposal at most once, and hands out views.
//! - `restore`: counts or extends the ttls of a backup, before a cluster starts from it.
//! - `commands/`: what each command does.
//! - `read/`: queries, which change nothing.
//! - `queue/`: a queue's lists, indexes, timers and counts, which the commands keep in step.
//! - `context`: all that a command can reach while it is applied, and the entry's budgets.
//! - `store/`: typed tables over the disk, which keep their changes in memory for a while.
//!
//! The rest is what callers share with the rules: `outcome`, `ids`, [`metadata`], `envelope`,
//! `effects`, `cost` and `version`.
//!
//! Where a comment says that replicas must agree on a figure, the figure decides what is stored. To
//! change it takes a new [`VERSION`].

mod commands;
mod compat;
mod context;
mod cost;
mod effects;
mod envelope;
mod ids;
mod machine;
pub mod metadata;
mod outcome;
mod queue;
mod read;
mod restore;
mod store;
mod version;

/// Commands and stored records, generated from `proto/`.
pub mod proto {
    include!(concat!(env!("OUT_DIR"), "/quorate.queue.rs"));
}

#[doc(hidden)]
pub use compat::Unsettled;
pub use cost::{NOTIFICATIONS_PER_POST_MAX, QueueShape};
pub use effects::Effects;
pub use ids::{ClientId, INTERNAL_PROJECT, MessageId, SubscriptionId};
pub use machine::Machine;
pub use outcome::{
    Cascade, ClaimView, DEFAULT_PRIORITY, DeadLetter, Delivery, Details, Message, Outcome,
    PRIORITY_MAX, ReceiptProblem, Refusal, SendResult,
};
pub use read::{
    Browse, BrowseMarker, BrowsePage, Listing, Marker, MessagePage, MessageState, MessageStatus,
    ProjectBatch, QueueBatch, QueueConfig, QueuePage, QueueRow, QueueView, ReplyTooLarge,
    Selection, SortKey, Stats, SubscriptionStatus, Summary, TimersDue, View,
};
pub use restore::{RestoreReport, RestoreWalk, Ttls};
pub use store::{
    BODY_TAG, Disk, Fault, LINEAGES_MAX, MemoryDisk, NEIGHBOURS, RESERVED_TAG, SERIAL_TAGS,
    TOKENS_MAX, Visitor, urls_id,
};
pub use version::VERSION;
