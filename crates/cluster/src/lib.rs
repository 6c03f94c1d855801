//! Replicates the queues over Raft. A [`Node`] takes commands and reads wherever the leader is.

mod addresses;
mod applier;
pub mod backup;
mod clock;
mod config;
mod enrolment;
mod error;
pub mod fair;
mod hand_over;
mod health;
mod hints;
mod host;
mod log_keeper;
mod member;
mod membership;
mod metrics;
mod node;
mod outbox;
mod peer_table;
mod peers;
mod raft;
mod reads;
mod reply_budget;
mod rounds;
mod service;
mod status;
mod survey;
mod upkeep;
mod version;
mod waiting;

mod proto {
    tonic::include_proto!("quorate.raft");
}

pub use config::{Config, check_peer_address};
pub use error::{Failure, Unavailable, upgrade_advice};
pub use fair::Reservation;
pub use health::StorageVitals;
pub use membership::{Change, ChangeResult};
pub use node::{Node, Vitals};
pub use reply_budget::{Charged, ReplyBudget, Weigh};
pub use status::{ClusterStatus, NodeStatus, Role, StateHash};

pub type NodeId = u64;

/// Runs disk work away from the async workers.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(value) => value,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and this task with it.
        Err(_) => std::future::pending().await,
    }
}
