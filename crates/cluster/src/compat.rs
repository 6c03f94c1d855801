//! Names that a release exported, kept for its callers.

use std::collections::BTreeSet;

use quorate_state_machine::SubscriptionId;

use crate::error::Unavailable;
use crate::node::{Node, NodeStats};

#[doc(hidden)]
pub type Vitals = NodeStats;

#[doc(hidden)]
impl Node {
    pub async fn vitals(&self, queues_max: usize) -> Result<Option<NodeStats>, Unavailable> {
        self.stats(queues_max).await
    }

    pub async fn subscriptions_with_news(&self) -> BTreeSet<SubscriptionId> {
        self.ready_subscriptions().await
    }
}
