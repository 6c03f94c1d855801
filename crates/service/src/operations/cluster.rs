//! Running the cluster: its status, its members, its leader and its backups.

use std::error::Error as StdError;

use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use quorate_cluster::{Change, ChangeResult, ClusterStatus, NodeId, StateHash, check_peer_address};

use crate::caller::Caller;
use crate::error::{Error, Result, excerpt};
use crate::operation::Operation;

/// An error ends the archive short.
type ArchivePart = Result<Bytes, Box<dyn StdError + Send + Sync>>;

impl Caller<'_> {
    /// This node's own view, which it can give without a majority.
    pub fn cluster_status(&self) -> Result<ClusterStatus> {
        self.begin(Operation::ClusterStatus)?;
        Ok(self.node.status())
    }

    /// Adds a node, or changes its address. Gives `None` once the node votes. Until then it gives
    /// how many entries the node is behind, and is to be called again.
    pub async fn add_node(&self, id: NodeId, address: String) -> Result<Option<u64>> {
        self.begin(Operation::AddNode)?;
        check_peer_address(&address)
            .map_err(|problem| Error::Invalid(format!("address: {}", excerpt(&problem))))?;
        self.change_cluster(Change::Add(id, address)).await
    }

    /// The result is as for [`add_node`](Self::add_node).
    pub async fn remove_node(&self, id: NodeId) -> Result<Option<u64>> {
        self.begin(Operation::RemoveNode)?;
        self.change_cluster(Change::Remove(id)).await
    }

    /// Without `to`, the leader chooses. The result is as for [`add_node`](Self::add_node).
    pub async fn transfer_leader(&self, to: Option<NodeId>) -> Result<Option<u64>> {
        self.begin(Operation::TransferLeader)?;
        self.change_cluster(Change::TransferLeader(to)).await
    }

    async fn change_cluster(&self, change: Change) -> Result<Option<u64>> {
        match self.node.change_cluster(change).await? {
            ChangeResult::Done => Ok(None),
            ChangeResult::CatchingUp { entries_behind } => Ok(Some(entries_behind)),
            ChangeResult::Refused(reason) => Err(Error::ChangeRefused(reason)),
        }
    }

    /// An archive that holds every write answered before this call.
    pub async fn backup(&self) -> Result<impl Stream<Item = ArchivePart> + Send + use<>> {
        self.begin(Operation::Backup)?;
        Ok(self.node.backup().await?.err_into())
    }

    /// Reads the whole state, so it takes as long as the backlog is large.
    pub async fn state_hash(&self) -> Result<StateHash> {
        self.begin(Operation::StateHash)?;
        Ok(self.node.state_hash().await?)
    }
}
