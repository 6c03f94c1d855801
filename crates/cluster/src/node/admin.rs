//! What an operator asks of a node.

use std::sync::Arc;

use bytes::Bytes;
use futures::{Stream, StreamExt};
use quorate_storage::StorageError;
use tokio::time::timeout;

use super::Node;
use crate::member::Member;
use crate::{Change, ChangeResult, ClusterStatus, StateHash, Unavailable, backup, blocking};

impl Node {
    pub fn status(&self) -> ClusterStatus {
        let no_cluster = || ClusterStatus {
            node_id: self.host.config.node_id,
            ..ClusterStatus::default()
        };
        self.host
            .member
            .get()
            .map_or_else(no_cluster, |member| member.status())
    }

    pub async fn change_cluster(&self, change: Change) -> Result<ChangeResult, Unavailable> {
        let changed = self.current_member().await?.administer(change);
        timeout(2 * self.host.config.request_timeout, changed)
            .await
            .map_err(|_| Unavailable::OutcomeUnknown)
    }

    /// An archive that holds every write answered before this call.
    pub async fn backup(
        &self,
    ) -> Result<impl Stream<Item = Result<Bytes, StorageError>> + Send + use<>, Unavailable> {
        let permit = self
            .host
            .copies
            .clone()
            .try_acquire_owned()
            .map_err(|_| Unavailable::Overloaded)?;
        let (checkpoint, _) = self.current_member().await?.applier.checkpoint().await?;
        Ok(backup::stream_archive(checkpoint).inspect(move |_| _ = &permit))
    }

    /// Reads the whole state, so it takes as long as the backlog is large.
    pub async fn state_hash(&self) -> Result<StateHash, Unavailable> {
        let _permit = self
            .host
            .copies
            .try_acquire()
            .map_err(|_| Unavailable::Overloaded)?;
        let (checkpoint, applied) = self.current_member().await?.applier.checkpoint().await?;
        let hash = blocking(move || checkpoint.hash())
            .await
            .map_err(|error| Unavailable::CannotCopy(error.to_string()))?;
        Ok(StateHash {
            index: applied.log_id.unwrap_or_default().index,
            hash,
        })
    }

    /// Catches up, and checks the caller's token.
    async fn current_member(&self) -> Result<&Arc<Member>, Unavailable> {
        let moment = self.catch_up(self.host.deadline()).await?;
        self.view(moment, |_| Ok(())).await.map(|()| moment.member)
    }
}
