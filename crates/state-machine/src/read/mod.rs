//! Reads. Each takes a bounded time, because it shares a thread with apply.
//!
//! A read changes nothing, so it cannot run a timer. If it finds one due it gives [`TimersDue`],
//! and the node has the timer run through the log first.
//!
//! - `view`: the way in, and the reads that need no queue's messages.
//! - `queue_view`: one queue's messages, claims, stats and subscriptions.
//! - `listing`: a queue's messages, page by page.
//! - `browse`: the same by state, for an operator.
//! - `config`: queues' names, settings and move tasks, as SQS shows them.
//! - `deliveries`: a subscription's backlog, and how its tries have gone.
//! - `summary`: figures for monitoring.
//! - `overview`: those of many queues or projects, for the caller to sort.

mod browse;
mod config;
mod deliveries;
mod listing;
mod overview;
mod queue_view;
mod summary;
mod view;

pub use browse::{Browse, BrowseMarker, BrowsePage, MessageState, MessageStatus, Selection};
pub use config::QueueConfig;
pub use deliveries::SubscriptionStatus;
pub use listing::{Listing, Marker, MessagePage};
pub use overview::{ProjectBatch, QueueBatch, QueueRow, SortKey};
pub use queue_view::{QueueView, ReplyTooLarge, Stats};
pub use summary::Summary;
pub use view::{QueuePage, TimersDue, View};
