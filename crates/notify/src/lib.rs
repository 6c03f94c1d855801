//! Delivers notifications to subscribers: by HTTP, with or without a Keystone trust, and by mail.
//!
//! The leader works off each subscription's queue as any worker would, so a new leader simply
//! carries on. It plans what a subscription's next batch will need (`plan`), waits for room for
//! that (`schedule`, `lanes`), and only then claims and delivers the batch (`turn`, `courier`).

mod courier;
mod dispatch;
mod egress;
mod lanes;
mod lookup;
mod plan;
mod retry;
mod schedule;
mod settings;
mod subscriber;
mod text;
mod turn;

pub use courier::Courier;
pub use dispatch::run;
pub use retry::{RETRY_POLICY, RetryPolicy};
pub use settings::Settings;
pub use subscriber::{Address, Options};
