//! From the data directory to a node that has a cluster.

use std::sync::Arc;

use quorate_storage::StateStore;
use tokio::sync::{Semaphore, SetOnce};
use tokio::time::timeout;

use super::parts::Parts;
use crate::config::Config;
use crate::error::Failure;
use crate::host::Host;
use crate::membership::{Bootstrap, check_belongs};
use crate::tasks::CAUSE_WAIT;

/// Backups and state hashes under way. Each pins the files that it holds and takes a thread.
const COPIES_MAX: usize = 2;

/// What the peer server and every clone of a `Node` share.
pub(super) struct Shared {
    pub host: Arc<Host>,
    pub bootstrap: Bootstrap,
    /// Set once the node has a cluster.
    pub parts: SetOnce<Arc<Parts>>,
    pub copies: Arc<Semaphore>,
}

impl Shared {
    /// Starts Raft if the data directory has a cluster, and else a task that waits for one.
    pub async fn start(config: Config) -> Result<Arc<Self>, Arc<Failure>> {
        let (host, replica) = Host::open(config).await?;
        let shared = Arc::new(Self {
            host: host.clone(),
            bootstrap: Bootstrap::new(host.clone()),
            parts: SetOnce::new(),
            copies: Arc::new(Semaphore::new(COPIES_MAX)),
        });

        let Some(cluster_id) = host.directory.identity().cluster_id else {
            let found_or_join = shared.clone().found_or_join(replica.store);
            host.halt.spawn("bootstrap", found_or_join);
            return Ok(shared);
        };

        check_belongs(&host, &replica.applied)?;
        match Parts::start(&host, cluster_id, replica).await {
            Ok(parts) => {
                shared.parts.set(parts).ok();
                Ok(shared)
            }
            Err(failure) => {
                // A thread that has failed knows the cause better than Raft does.
                let cause = timeout(CAUSE_WAIT, host.halt.wait()).await;
                Err(cause.unwrap_or(failure.into()))
            }
        }
    }

    async fn found_or_join(self: Arc<Self>, store: Arc<StateStore>) -> Result<(), Failure> {
        let cluster = self.bootstrap.run(store).await?;
        let parts = Parts::start(&self.host, cluster.cluster_id, cluster.replica).await?;
        if cluster.is_founder {
            parts.consensus.campaign();
        }

        self.parts.set(parts).ok();
        Ok(())
    }
}
