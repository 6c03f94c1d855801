//! What each command of `proto/commands.proto` does.
//!
//! A command is a method of `ApplyContext`. Most wrap their work in `change_queue`, check what
//! could refuse them, and then call the operations of `queue/`. Each gives
//! `Result<Outcome, Fault>`. Bad input is a refusal inside the outcome and never a panic, since a
//! committed entry that panics would do so on every replica, at every restart.
//!
//! - `dispatch`: the checks common to all commands, and the match that leads to the rest.
//! - `idempotency`: gives a repeated command its first answer.
//! - `post`, `claim`, `delete` (with pop): a message's way through a queue.
//! - `renew`, `release`: the other things that a worker can do with a claim.
//! - `redrive`: sends dead letters back.
//! - `queues`: making, purging and deleting them, and their metadata.
//! - `send`, `receive`, `receipts`: a message's way through a queue by the rules of SQS.
//! - `configure`, `move_tasks`: managing a queue by those rules.
//! - `subscriptions`, `notifications`: who hears of posts, and what waits for them.
//! - `deliveries`: what came of sending that.
//! - `access`: tokens and the key of pre-signed URLs.
//! - `lineages`: what each token has made, and the cascade that ends it.
//! - `trusts`: the Keystone trusts that are to be deleted.
//! - `sweep`: the work that no client asks for, such as expiry in idle queues.
//! - `upgrade`: switches on a new version of the rules.

mod access;
mod claim;
mod configure;
mod delete;
mod deliveries;
mod dispatch;
mod idempotency;
mod lineages;
mod move_tasks;
mod notifications;
mod post;
mod queues;
mod receipts;
mod receive;
mod redrive;
mod release;
mod renew;
mod send;
mod subscriptions;
mod sweep;
mod trusts;
mod upgrade;
