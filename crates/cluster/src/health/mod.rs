//! Whether this node's disk is nearly full, hung or slow, and what follows from that.
//!
//! Tasks measure the disk and keep the results in memory, so that everything which asks gets an
//! answer even while the disk gives none. What a node should do also depends on the disks of the
//! others, which `probe/comparison.rs` tells this module.
//!
//! - `disk.rs`: [`DiskHealth`], which holds the results and answers the questions.
//! - `space.rs`: the rules about free space.
//! - `watch.rs`: the tasks that measure.

mod disk;
mod space;
mod watch;

pub(crate) use disk::DiskHealth;
pub use disk::StorageStats;
pub(crate) use space::SpaceElsewhere;
pub(crate) use watch::{watch_space, watch_state};
