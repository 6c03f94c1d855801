//! Directed scenarios. Each asserts its own outcome, and its history is checked like any other.
//!
//! The seeded schedule seldom meets a case that takes several faults in the right order, so each
//! such case has a scenario. `table.rs` lists them, and the other files play them.

mod deposed;
mod disks;
mod hostile;
mod membership;
mod partitions;
mod pauses;
mod table;
mod upgrade;
mod waiting;

pub use table::Scenario;
