//! The queues as a function of the log: no clock, no randomness, and no I/O but reads of a
//! [`Disk`].
//!
//! A [`Refusal`] is an answer, the same on every replica. A [`Fault`] is local to one node, which
//! must stop.

mod access;
mod bodies;
mod claims;
mod cost;
mod disk;
mod free;
mod idempotency;
mod ids;
mod invariants;
mod links;
mod machine;
mod messages;
pub mod metadata;
mod moves;
mod outcome;
mod overdue;
mod query;
mod queues;
mod quota;
mod subscriptions;
mod summary;
mod table;
mod tables;
mod timers;
mod version;

/// Commands and stored records, generated from `proto/`.
pub mod proto {
    include!(concat!(env!("OUT_DIR"), "/quorate.queue.rs"));
}

pub use access::TOKENS_MAX;
pub use cost::QueueShape;
pub use disk::{Disk, Fault, MemoryDisk, Visitor};
pub use ids::{ClientId, MessageId, SubscriptionId};
pub use machine::{Effects, Machine};
pub use outcome::{ClaimView, Message, Outcome, Refusal};
pub use query::{Listing, Marker, MessagePage, QueuePage, QueueView, Stats, Unsettled, View};
pub use subscriptions::{INTERNAL_PROJECT, NOTIFICATIONS_PER_POST_MAX};
pub use summary::Summary;
pub use tables::{BODY_TAG, NEIGHBOURS, RESERVED_TAG, SERIAL_TAGS};
pub use version::VERSION;
