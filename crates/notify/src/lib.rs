//! Delivers notifications to subscribers: by HTTP, with or without a Keystone trust, and by mail.
//!
//! Each subscription has a hidden queue, which a post fills. The leader works that queue off as any
//! worker would: it claims a batch, sends it, deletes what is done and releases the rest for a
//! later try. So a new leader simply carries on.
//!
//! A subscriber may be anyone's server, and may hang. So the memory and the socket for a batch are
//! reserved before it is claimed, and slow subscribers are kept apart from fast ones.
//!
//! In reading order:
//! - `settings`, `subscriber` and `retry`: what operators and users choose.
//! - `dispatch`: the leader's loop, which takes each subscription through the next three.
//! - `plan`: what its next batch will need.
//! - `schedule` and `budgets`: the wait until that can be reserved.
//! - `batch`: claims and delivers the batch. `results` records what came of it.
//! - `held`: the wait after a failure that only the operator can mend.
//! - `notifier`: one try at one notification, by `webhook` or `mail`. It may end in a `failure`.
//! - `text` and `signature`: what is sent.
//! - `smtp` and `smtp_reply`: the conversation with the mail server, and what its refusals mean.
//! - `lookup` and `egress`: a webhook's addresses, and which of them may be dialled.

mod batch;
mod budgets;
mod compat;
mod dispatch;
mod egress;
mod failure;
mod held;
mod lookup;
mod mail;
mod notifier;
mod plan;
mod results;
mod retry;
mod schedule;
mod settings;
mod signature;
mod smtp;
mod smtp_reply;
mod subscriber;
mod text;
mod webhook;

#[doc(hidden)]
pub use compat::Courier;
pub use dispatch::run;
pub use mail::MailSetUp;
pub use notifier::Notifier;
pub use retry::{RETRY_POLICY, RetryPolicy};
pub use settings::{Settings, parse_address_range};
pub use subscriber::{Address, Options};
