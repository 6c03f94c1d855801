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
//! - `access_rules`: the requests that an application credential is limited to.
//! - `trusts`: making, using and deleting one.
//! - `ended_trusts`: the leader's task that deletes those whose subscriptions have ended.

mod access_rules;
mod client;
mod ended_trusts;
mod roles;
mod trusts;
mod wire;

pub(crate) use access_rules::AccessRules;
pub use client::Keystone;
pub use ended_trusts::delete_ended_trusts;
pub use trusts::TrustError;
