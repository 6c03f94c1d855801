//! Replication, and the failures that need no root, on real processes.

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
mod formats;
mod full_disks;
mod membership;
mod metrics;
mod queue;
mod readme;
mod resources;
#[cfg(target_os = "linux")]
mod slow_disks;
mod traffic;
