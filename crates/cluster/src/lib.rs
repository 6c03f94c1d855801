//! Replicates the queues over Raft. A [`Node`] takes commands and reads wherever the leader is.
//!
//! Raft keeps the same log of commands on every node. One node, the leader, decides the order of
//! the log. An entry is committed once a majority has synced it to disk, and each node then applies
//! it to its own copy of the queues. So any node can answer, and a minority can fail unnoticed.
//!
//! A request flows down this table, and its answer comes back up. A module imports only from those
//! below it, and opens with an account of its own files.
//!
//! | Module | Job |
//! |---|---|
//! | `node` | The public face, the peer server, and the start-up that connects all the rest |
//! | `maintenance` | Background work: sweeps, log compaction, deadlines and new versions |
//! | `membership` | Founding and joining, adding and removing members, moving leadership |
//! | `probe` | Asks the other members how they are, twice a second |
//! | `host` | What a node has even before it has a cluster |
//! | `long_poll` | Claims that wait for a message |
//! | `read` | Linearizable reads of the state |
//! | `write` | Takes a command to the leader's log, and its outcome back to the caller |
//! | `leader` | Reaches whichever node leads, and catches up with it |
//! | `raft` | All that touches openraft: the log, replication, elections and snapshots |
//! | `health` | Whether this node's disk is full, hung or slow |
//! | [`backup`] | Archives of stopped nodes, and restoring from an archive |
//! | `apply` | The state thread, which applies committed entries |
//! | `peers` | gRPC connections between nodes |
//!
//! Below them all are `clock` (the log's time), `config`, `reply_budget` and [`fair`] (sharing
//! between projects), `tasks`, `error`, `metrics` and `proto`.

mod apply;
pub mod backup;
mod clock;
mod compat;
mod config;
mod error;
pub mod fair;
mod health;
mod host;
mod leader;
mod long_poll;
mod maintenance;
mod membership;
mod metrics;
mod node;
mod peers;
mod probe;
mod proto;
mod raft;
mod read;
mod reply_budget;
mod tasks;
mod write;

#[doc(hidden)]
pub use compat::Vitals;
pub use config::{Config, check_peer_address};
pub use error::{Failure, Unavailable, upgrade_advice};
pub use fair::Reservation;
pub use health::StorageStats;
pub use membership::{Change, ChangeResult};
pub use node::{Node, NodeStats, StateHash};
pub use probe::{ClusterStatus, NodeStatus, Role};
pub use proto::NodeId;
pub use reply_budget::{Charged, ReplyBudget, Weigh};
