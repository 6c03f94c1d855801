//! What workers need beyond polling, on real processes.
//!
//! `support.rs` has the nodes and the requests, and `common/stand_ins.rs` the servers that a node
//! calls.
//! `waiting.rs`, `idempotency.rs`, `groups.rs` and `redrive.rs` are about posts and claims.
//! So are `stale_keys.rs`, `lives.rs`, `dead_letters.rs`, `schedules.rs`, `details.rs` and
//! `attributes.rs`, which share the requests in `jobs.rs`.
//! `subscriptions.rs`, `delivery.rs`, `retries.rs`, `transports.rs` and `hanging.rs` are about
//! notifications. So are `subscription_status.rs`, `webhook_headers.rs` and `mail.rs`, which has
//! its stand-in in `mail_server.rs`. The other files test the command line and the guides.

mod attributes;
mod commands;
mod dead_letters;
mod delivery;
mod details;
mod groups;
mod guide;
mod hanging;
mod hints;
mod idempotency;
mod jobs;
mod lives;
mod looking;
mod mail;
mod mail_server;
mod post_in_doubt;
mod proxies;
mod redrive;
mod retries;
mod schedules;
mod stale_keys;
#[path = "../common/stand_ins.rs"]
mod stand_ins;
mod subscription_command;
mod subscription_guide;
mod subscription_status;
mod subscriptions;
mod support;
mod transports;
mod waiting;
mod webhook_headers;
mod work;
