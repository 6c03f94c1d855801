//! The work that no request asks for. Each job has a task, so that none holds up another.
//!
//! On every node:
//!
//! - `deadlines.rs`: ends the commands and wake-ups that have run out of time.
//! - `expiry_reports.rs`: logs the messages that have expired.
//! - `log_compaction.rs`: flushes the state, and purges the log behind it.
//! - `sickness.rs`: acts on a sick disk, and gives up leadership if another node would do better.
//!
//! On the leader, though every node has the tasks:
//!
//! - `sweeps.rs`: runs the timers of the queues that no request touches.
//! - `repair.rs`: finishes changes of membership, and updates addresses.
//! - `version.rs`: switches on a new version of the commands.

mod deadlines;
mod expiry_reports;
mod log_compaction;
mod repair;
mod sickness;
mod sweeps;
mod version;

pub(crate) use deadlines::enforce_deadlines;
pub(crate) use expiry_reports::report_expiries;
pub(crate) use log_compaction::LogCompactor;
pub(crate) use repair::repair_membership;
pub(crate) use sickness::SicknessWatch;
pub(crate) use sweeps::Sweeper;
pub(crate) use version::VersionSwitch;
