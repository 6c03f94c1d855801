//! A rolling upgrade under load, from an earlier release to the binary under test.
//!
//! The nodes are replaced one at a time, and one is rolled back midway. While the releases are
//! mixed, each leads and sends the other a snapshot, and their states are compared.
//!
//! `rolling.rs` has the steps. `old_data.rs` checks that what the old release stored stays whole,
//! `old_jobs.rs` that its delayed messages and dead letters follow the new rules, `restore.rs` that
//! its backup does both, and `version.rs` that the new version waits for the last node.
//! `sqs.rs` checks that SQS waits too, and then serves the old release's queues.

mod old_data;
mod old_jobs;
mod requests;
mod restore;
mod rolling;
mod sqs;
mod version;

pub use old_data::KEY_WINDOW_S;
pub use rolling::play;
