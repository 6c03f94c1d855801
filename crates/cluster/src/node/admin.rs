//! What an operator asks of a node.

use bytes::Bytes;
use futures::{Stream, StreamExt};
use quorate_storage::StorageError;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::handle::Node;
use super::parts::Parts;
use crate::apply::stream_archive;
use crate::error::Unavailable;
use crate::membership::{Change, ChangeResult, request_change};
use crate::probe::ClusterStatus;
use crate::tasks::blocking;

/// Replicas with the same `index` have the same `hash`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct StateHash {
    pub index: u64,
    pub hash: String,
}

impl Node {
    /// This node's view of the cluster. It answers even without a majority.
    pub fn status(&self) -> ClusterStatus {
        match self.shared.parts.get() {
            Some(parts) => parts.status(),
            None => ClusterStatus {
                node_id: self.host().config.node_id,
                ..ClusterStatus::default()
            },
        }
    }

    /// Has the leader make a change, which may take twice the request timeout.
    pub async fn change_cluster(&self, change: Change) -> Result<ChangeResult, Unavailable> {
        let parts = self.caught_up_parts().await?;
        let changed = request_change(&parts.router, &parts.editor, change);
        timeout(2 * self.host().config.request_timeout, changed)
            .await
            .map_err(|_| Unavailable::OutcomeUnknown)
    }

    /// An archive that holds every write answered before this call.
    pub async fn backup(
        &self,
    ) -> Result<impl Stream<Item = Result<Bytes, StorageError>> + Send + use<>, Unavailable> {
        let permit = self.shared.copies.clone().try_acquire_owned();
        let permit = permit.map_err(|_| Unavailable::Overloaded)?;

        let (checkpoint, _) = self.caught_up_parts().await?.applier.checkpoint().await?;
        // The closure is there to hold the permit for as long as the stream lasts.
        Ok(stream_archive(checkpoint).inspect(move |_| _ = &permit))
    }

    /// Reads the whole state, so it takes as long as the backlog is large.
    pub async fn state_hash(&self) -> Result<StateHash, Unavailable> {
        let permit = self.shared.copies.try_acquire();
        let _permit = permit.map_err(|_| Unavailable::Overloaded)?;

        let (checkpoint, applied) = self.caught_up_parts().await?.applier.checkpoint().await?;
        let hash = blocking(move || checkpoint.hash())
            .await
            .map_err(|error| Unavailable::CannotCopy(error.to_string()))?;
        let index = applied.log_id.unwrap_or_default().index;
        Ok(StateHash { index, hash })
    }

    /// Catches up, and checks the caller's token.
    async fn caught_up_parts(&self) -> Result<&Parts, Unavailable> {
        let deadline = self.deadline();
        let parts = self.parts(deadline).await?;
        let state = parts.reader.catch_up(self.token_id, deadline).await?;
        state.confirm().await?;
        Ok(parts)
    }
}
