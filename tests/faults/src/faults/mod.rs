//! The faults, and their seeded schedule. A fault begins on a cluster whose members all serve, and
//! leaves it able to recover.
//!
//! `schedule.rs` lists the faults and draws their order. Each is a function in `processes.rs`,
//! `network.rs`, `members.rs`, `storage.rs` or `fsyncs.rs`, which takes its victim and its length
//! from `choices.rs`.

mod choices;
mod fsyncs;
mod members;
pub mod network;
mod processes;
mod schedule;
pub mod storage;

pub use choices::Choices;
pub use schedule::{Fault, schedule};
