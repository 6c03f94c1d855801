//! Replication, and the failures that need no root, on real processes.

mod backup;
#[cfg(target_os = "linux")]
mod clocks;
mod directories;
mod failover;
mod formats;
mod membership;
mod metrics;
mod queue;
mod readme;
mod resources;
mod traffic;
