//! Judges a history. A request took effect at some moment between its start and its end, so an
//! anomaly is reported only if no choice of those moments explains it. That is what "surely" means
//! in these files: true for every such choice.
//!
//! `verdict.rs` and `cases.rs` are the result: the anomalies, and how many cases were judged.
//! `all.rs` has `keys.rs` merge the tries of each request, has `queue.rs` index each queue's
//! events, and runs the checks in `messages.rs`, `claims.rs`, `dead_letters.rs`, `rejections.rs`,
//! `groups.rs`, `schedules.rs`, `order.rs` and `linearizable.rs`. The audit calls `webhook.rs` and
//! `replicas.rs` itself. The rules of SQS differ, so `sqs/` judges its clients apart.

mod all;
mod cases;
mod claims;
mod dead_letters;
mod groups;
mod keys;
mod linearizable;
mod messages;
mod order;
mod queue;
mod rejections;
mod replicas;
mod schedules;
mod sqs;
#[cfg(test)]
mod tests;
mod verdict;
mod webhook;

pub use all::history;
pub use cases::{Case, Tally};
pub use replicas::{StateHash, replicas};
pub use verdict::Anomaly;
pub use webhook::notifications;
