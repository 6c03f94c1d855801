//! Earlier names of exported items, kept for their callers.

use std::collections::BTreeSet;

use quorate_state_machine::SubscriptionId;
use tokio::sync::OwnedSemaphorePermit;

use crate::error::Unavailable;
use crate::fair::{Budget, FairSemaphore, Reservation};
use crate::health::StorageStats;
use crate::node::{Node, NodeStats};
use crate::reply_budget::ReplyBudget;

#[doc(hidden)]
pub type Vitals = NodeStats;

#[doc(hidden)]
pub type StorageVitals = StorageStats;

#[doc(hidden)]
impl Node {
    pub async fn vitals(&self, queues_max: usize) -> Result<Option<NodeStats>, Unavailable> {
        self.stats(queues_max).await
    }

    pub async fn subscriptions_with_news(&self) -> BTreeSet<SubscriptionId> {
        self.ready_subscriptions().await
    }

    pub fn storage_vitals(&self) -> StorageStats {
        self.storage_stats()
    }
}

#[doc(hidden)]
impl ReplyBudget {
    pub async fn room_for(&self, project: &str) {
        self.wait_for_capacity(project).await;
    }
}

#[doc(hidden)]
impl Budget {
    pub fn has_room_for(&self, project: &str) -> bool {
        self.has_capacity_for(project)
    }

    pub async fn room_for(&self, project: &str) {
        self.wait_for_capacity(project).await;
    }
}

#[doc(hidden)]
impl Reservation {
    pub fn leaves_room(&self) -> bool {
        self.project_has_capacity()
    }
}

#[doc(hidden)]
impl FairSemaphore {
    pub async fn take(&self, project: &str) -> OwnedSemaphorePermit {
        self.acquire(project).await
    }

    pub async fn take_when(
        &self,
        project: &str,
        ready: impl Future<Output = ()>,
    ) -> OwnedSemaphorePermit {
        self.acquire_when(project, ready).await
    }
}
