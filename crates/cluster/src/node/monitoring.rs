//! What monitoring, and the delivery to subscribers, may see of a node.

use std::collections::BTreeSet;

use quorate_state_machine::proto::{QueueName, Totals};
use quorate_state_machine::{SubscriptionId, Summary};
use quorate_storage::{DiskSpace, EngineStats};
use tokio::time::timeout_at;

use super::handle::Node;
use super::summaries::summaries;
use crate::error::Unavailable;
use crate::health::StorageStats;
use crate::raft::Leader;

/// This node's own figures. They need no majority.
pub struct NodeStats {
    pub disk: DiskSpace,
    pub log: EngineStats,
    pub state: EngineStats,
    /// The claims that wait for a message on this node.
    pub waiting_claims: usize,
    pub queue_count: u64,
    pub totals: Totals,
    /// Only as many as were asked for.
    pub queues: Vec<(QueueName, Summary)>,
}

impl Node {
    /// The figures of the disk. It answers even while the disk is hung.
    pub fn storage_stats(&self) -> StorageStats {
        self.host().health.stats()
    }

    /// With up to `queues_max` queues, shared evenly between the projects. `None` until the node
    /// has a cluster.
    pub async fn stats(&self, queues_max: usize) -> Result<Option<NodeStats>, Unavailable> {
        let Some(parts) = self.shared.parts.get() else {
            return Ok(None);
        };
        if self.host().health.is_state_hung() {
            return Err(Unavailable::Overloaded);
        }

        let now_ms = parts.clock.stamp().map_or(0, |stamp| stamp.now_ms);
        let gather = async {
            let queues = summaries(&parts.applier, now_ms, queues_max).await?;
            let totals = parts.applier.run(|replica| Ok(replica.machine.totals()));
            let (queue_count, totals) = totals.await?;
            let StorageStats { disk, log, state } = self.storage_stats();
            Ok(Some(NodeStats {
                disk,
                log,
                state,
                waiting_claims: parts.long_polls.waiters.count(),
                queue_count,
                totals,
                queues,
            }))
        };
        timeout_at(self.deadline(), gather)
            .await
            .map_err(|_| Unavailable::Overloaded)?
    }

    /// Waits until this node leads, and runs `work` until it no longer does.
    pub async fn while_leading(&self, work: impl Future<Output = ()>) {
        let consensus = &self.shared.parts.wait().await.consensus;
        let mut leaders = consensus.watch_leader();
        let is_me = |leader: &Option<Leader>| leader.as_ref().is_some_and(|it| consensus.is_me(it));
        let Ok(me_in_this_term) = leaders.wait_for(is_me).await.map(|leader| leader.clone()) else {
            return std::future::pending().await;
        };

        tokio::select! {
            () = work => {}
            _ = leaders.wait_for(|leader| *leader != me_in_this_term) => {}
        }
    }

    /// Waits for subscriptions that have got something to deliver since the last call. Only one
    /// task may ask.
    pub async fn ready_subscriptions(&self) -> BTreeSet<SubscriptionId> {
        let parts = self.shared.parts.wait().await;
        parts.applier.cache().take_ready_subscriptions().await
    }
}
