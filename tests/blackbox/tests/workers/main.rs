//! What workers need beyond polling, on real processes.
//!
//! `support.rs` has the nodes and the requests, and `stand_ins.rs` the servers that a node calls.
//! `waiting.rs`, `idempotency.rs`, `groups.rs` and `redrive.rs` are about posts and claims.
//! `subscriptions.rs`, `delivery.rs`, `retries.rs`, `transports.rs` and `hanging.rs` are about
//! notifications. The other files test the command line and the guide.

mod commands;
mod delivery;
mod groups;
mod guide;
mod hanging;
mod idempotency;
mod redrive;
mod retries;
mod stand_ins;
mod subscription_command;
mod subscriptions;
mod support;
mod transports;
mod waiting;
mod work;
