//! Keystone v3: checks callers' tokens, and makes and uses trusts.
//!
//! A node logs in as its service user, and with that user's token asks Keystone about a caller's.
//! Approvals are remembered for a while, and calls are bounded in number and in time, so that
//! neither made-up tokens nor a slow Keystone can swamp the node.
//!
//! In reading order:
//! - `client`: the calls, and what is remembered of them.
//! - `wire`: the JSON that they send and get.
//! - `roles`: from Keystone's roles to ours.

mod client;
mod roles;
mod wire;

pub use client::Keystone;
