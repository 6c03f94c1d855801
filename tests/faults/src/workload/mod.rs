//! The clients, whose requests make the history. They assert nothing, and go on through any fault.
//!
//! `api.rs` turns an operation into HTTP and the reply into an outcome. `session.rs` is one client,
//! which records both. `roles.rs` says what each kind of client does, and `clients.rs` runs one of
//! each for every node. `subscriber.rs` records the notifications that `webhook.rs` receives.
//! `sqs/` has the requests and roles of the SQS clients, which share `bodies.rs` and `replies.rs`.

mod api;
mod bodies;
mod clients;
mod replies;
mod roles;
mod session;
pub mod sqs;
mod subscriber;
mod webhook;

pub use api::PAGE_LIMIT;
pub use clients::Workload;
pub use subscriber::start_subscriber;
pub use webhook::Webhook;
