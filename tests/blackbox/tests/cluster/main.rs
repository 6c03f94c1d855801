//! Replication, and the failures that need no root, on real processes.
//!
//! A test starts a cluster, does something to it, and checks what clients then find. It uses the
//! queue through `queue.rs`, and `traffic.rs` keeps clients busy meanwhile. Start with
//! `failover.rs` and `membership.rs`. Partitions and power cuts need root, so they are in
//! `tests/faults`.

#[cfg(target_os = "linux")]
mod absence;
mod addresses;
mod backup;
#[cfg(target_os = "linux")]
mod clocks;
mod costs;
mod directories;
mod distance;
mod failover;
#[path = "../common/fake_clock.rs"]
mod fake_clock;
mod formats;
mod full_disks;
mod membership;
mod metrics;
mod queue;
mod readme;
mod resources;
mod restore_mistakes;
#[cfg(target_os = "linux")]
mod slow_disks;
mod traffic;
mod verdicts;
