//! What monitoring, and the leader's other jobs, may see of a node.

use std::collections::BTreeSet;

use quorate_state_machine::proto::{QueueName, Totals};
use quorate_state_machine::{SubscriptionId, Summary};
use quorate_storage::{DiskSpace, EngineStats};
use tokio::time::timeout_at;

use super::Node;
use crate::{StorageVitals, Unavailable};

/// How many queues one job on the state thread summarises.
const SUMMARY_STEP: usize = 256;

/// This node's own figures. They need no majority.
pub struct Vitals {
    pub disk: DiskSpace,
    pub log: EngineStats,
    pub state: EngineStats,
    pub waiting_claims: usize,
    pub queue_count: u64,
    pub totals: Totals,
    pub queues: Vec<(QueueName, Summary)>,
}

impl Node {
    pub fn storage_vitals(&self) -> StorageVitals {
        self.host.health.vitals()
    }

    /// With the first `queues_max` queues. `None` until the node has a cluster.
    pub async fn vitals(&self, queues_max: usize) -> Result<Option<Vitals>, Unavailable> {
        let Some(member) = self.host.member.get() else {
            return Ok(None);
        };
        if self.host.health.is_state_hung() {
            return Err(Unavailable::Overloaded);
        }
        let now_ms = member.stamp().map_or(0, |stamp| stamp.now_ms);
        let gather = async {
            let mut queues: Vec<(QueueName, Summary)> = Vec::new();
            while queues.len() < queues_max {
                let (after, limit) = (
                    queues.last().map(|(name, _)| name.clone()),
                    SUMMARY_STEP.min(queues_max - queues.len()),
                );
                let step = member
                    .applier
                    .run(move |replica| {
                        Ok(replica
                            .machine
                            .view(now_ms)
                            .summaries(after.as_ref(), limit)?)
                    })
                    .await?;
                let is_last = step.len() < limit;
                queues.extend(step);
                if is_last {
                    break;
                }
            }
            let (queue_count, totals) = member
                .applier
                .run(|replica| Ok(replica.machine.totals()))
                .await?;
            let StorageVitals { disk, log, state } = self.storage_vitals();
            Ok(Some(Vitals {
                disk,
                log,
                state,
                waiting_claims: member.hints.room.count(),
                queue_count,
                totals,
                queues,
            }))
        };
        timeout_at(self.host.deadline(), gather)
            .await
            .map_err(|_| Unavailable::Overloaded)?
    }

    /// Waits until this node leads, and runs `work` until it no longer does.
    pub async fn while_leading(&self, work: impl Future<Output = ()>) {
        let member = self.host.member.wait().await;
        let mut leaders = member.consensus.leader();
        let Ok(term) = leaders
            .wait_for(|leader| leader.as_ref().is_some_and(|leader| member.is_me(leader)))
            .await
            .map(|leader| leader.clone())
        else {
            return std::future::pending().await;
        };
        tokio::select! {
            () = work => {}
            _ = leaders.wait_for(|leader| *leader != term) => {}
        }
    }

    /// Waits for subscriptions that have got something to deliver since the last call. Only one
    /// task may ask.
    pub async fn subscriptions_with_news(&self) -> BTreeSet<SubscriptionId> {
        self.host.member.wait().await.hints.take_news().await
    }
}
