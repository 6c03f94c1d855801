//! The Amazon SQS API, version 2012-11-05: parse a request, call the service, render the result.
//!
//! SQS has two dialects. JSON names its action in a header. Query sends a form, and is answered in
//! XML. Both are parsed into one `Input` and written from one `Output`, so each action is written
//! once, with the names that JSON uses.
//!
//! In reading order:
//!
//! - `recognition`: which requests are SQS's, and in which dialect.
//! - `protocol`: the steps that every request takes.
//! - `action`: the table of actions.
//! - `call`, `address`: who asks, and the URLs and ARNs of that caller's queues.
//! - `actions/`: what each action does.
//! - `message/`: the characters, attributes and digests of messages.
//! - `queue/`: the attributes of queues.
//! - `input/`, `output/`, `flattened`: the two dialects.
//! - `error`, `refusals`: SQS's errors, and which of them each failure becomes.
//! - `metrics`: the count of throttled requests.

mod action;
mod actions;
mod address;
mod call;
mod error;
mod flattened;
mod input;
mod message;
mod metrics;
mod output;
mod protocol;
mod queue;
mod recognition;
mod refusals;
mod settings;

pub use protocol::protocol;
pub use settings::Settings;
