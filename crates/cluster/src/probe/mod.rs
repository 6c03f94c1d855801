//! Each member asks the others how they are, twice a second.
//!
//! The question is a *probe*, and the answer a *report*. Raft tells only the leader about the other
//! nodes, and only how much log they hold. Reports tell every node the rest. They set the clock,
//! hold back the purging of the log, show whose disk is sick and who has moved, and fill the status
//! page.
//!
//! - `prober.rs`: the task that probes, and this node's own report.
//! - `member.rs`: probes one member, at each address that it may have.
//! - `view.rs`: what the last probes found.
//! - `comparison.rs`: sets this node's disk beside those of the others.
//! - `clocks.rs`: gathers the reported clocks into a reading.
//! - `flags.rs`: how `--peers` differs from the membership.
//! - `status.rs`: the status page.

mod clocks;
mod comparison;
mod flags;
mod member;
mod prober;
mod status;
mod view;

pub(crate) use prober::Prober;
pub(crate) use status::cluster_status;
pub use status::{ClusterStatus, NodeStatus, Role};
pub(crate) use view::{PeerState, PeerStates};
