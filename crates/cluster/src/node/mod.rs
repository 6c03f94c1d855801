//! A running node: where requests come in, and where the modules below are put together.
//!
//! Requests come from two sides. Those of clients come through [`Node`], and those of other nodes
//! through the peer server. Both only call down. No module below knows of this one: each is handed
//! the few others that it needs, in `parts.rs`.
//!
//! - `handle.rs`: [`Node`], with its start, readiness and stop. Its operations are in:
//!   - `writes.rs`: commands, and claims that wait.
//!   - `reads.rs`: reads, listings and tokens.
//!   - `admin.rs`: status, changes of the cluster and backups.
//!   - `monitoring.rs`: figures, and what the delivery to subscribers needs.
//! - `summaries.rs`: which queues those figures cover.
//! - `peer_server.rs`: the calls of other nodes.
//! - `startup.rs`: from the data directory to a node that has a cluster.
//! - `parts.rs`: builds what a node with a cluster runs, and starts its tasks.

mod admin;
mod handle;
mod monitoring;
mod parts;
mod peer_server;
mod reads;
mod startup;
mod summaries;
mod writes;

pub use admin::StateHash;
pub use handle::Node;
pub use monitoring::NodeStats;
