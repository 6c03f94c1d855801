//! Delivers notifications to subscribers: by HTTP, with or without a Keystone trust, and by mail.
//!
//! The leader works off each subscription's queue as any worker would, so a new leader simply carries on.

mod courier;
mod dispatch;
mod egress;
mod retry;
mod settings;
mod subscriber;

pub use courier::Courier;
pub use dispatch::run;
pub use retry::{RETRY_POLICY, RetryPolicy};
pub use settings::Settings;
pub use subscriber::{Address, Options};
