//! Raft's links to other nodes, and the calls on them that get one reply.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures::{StreamExt, stream};
use openraft::RaftNetworkFactory;
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, NetBackoff, NetSnapshot, NetTransferLeader, NetVote, RPCOption};
use openraft::raft::{SnapshotResponse, TransferLeaderRequest, TransferLeaderResponse, VoteRequest, VoteResponse};
use parking_lot::Mutex;
use tokio::time::timeout;
use tonic::Status;
use tonic::transport::Channel;

use super::machine::SnapshotData;
use super::{LogId, Snapshot, Types, Vote, wire};
use crate::applier::Applier;
use crate::peers::{Dialer, Sender, describe};
use crate::proto::peer_client::PeerClient;
use crate::proto::{self, Member};
use crate::{NodeId, backup, blocking};

pub(super) const SNAPSHOT_SILENCE_MAX: Duration = Duration::from_secs(60);
const SNAPSHOT_PAUSE_MAX: Duration = Duration::from_secs(30);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(super) struct Network {
    pub dialer: Arc<Dialer>,
    pub sender: Sender,
    /// The log below this index is to be purged, whoever still needs it.
    pub purging_below: Arc<AtomicU64>,
    /// Set while proposals wait for the round in flight to commit.
    pub has_next_round: Arc<AtomicBool>,
    /// By directory id. openraft keeps its links when a member's address changes.
    pub addresses: Arc<Mutex<HashMap<u64, String>>>,
    /// How long to wait before the next snapshot, for each node whose last one failed.
    pub snapshot_pauses: Arc<Mutex<HashMap<NodeId, Duration>>>,
}

/// Replication, heartbeats and snapshots each get their own, so that none waits behind another's bytes.
pub(super) struct Link {
    pub network: Network,
    node_id: NodeId,
    member: Member,
    client: Option<PeerClient<Channel>>,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Link;

    async fn new_client(&mut self, node_id: NodeId, member: &Member) -> Link {
        Link { network: self.clone(), node_id, member: member.clone(), client: None }
    }
}

pub(super) fn unreachable(status: impl Into<Status>) -> RPCError<Types> {
    Unreachable::from_string(describe(&status.into())).into()
}

impl Link {
    fn follow_address(&mut self) {
        if let Some(address) = self.network.addresses.lock().get(&self.member.directory_id)
            && *address != self.member.address
        {
            (self.member.address, self.client) = (address.clone(), None);
        }
    }

    pub(super) fn prepare<T>(&mut self, message: T) -> Result<(PeerClient<Channel>, tonic::Request<T>), Status> {
        self.follow_address();
        let client = self.client.take().map_or_else(|| self.network.dialer.dedicated(&self.member.address), Ok)?;
        Ok((self.client.insert(client).clone(), self.network.sender.request(&self.member, message)))
    }

    async fn request_vote(
        &mut self,
        request: VoteRequest<Types>,
        pre_vote: bool,
    ) -> Result<VoteResponse<Types>, Status> {
        let (mut client, request) = self.prepare(proto::VoteRequest {
            vote: Some(request.vote.into()),
            last_log_id: request.last_log_id.map(Into::into),
            pre_vote,
            leadership_transfer: request.leadership_transfer,
        })?;
        let reply = client.request_vote(request).await?.into_inner();
        let last_log_id = reply.last_log_id.map(Into::into);
        Ok(VoteResponse { vote: wire::required(reply.vote)?, vote_granted: reply.granted, last_log_id })
    }

    async fn send_snapshot(&mut self, vote: Vote, state: Applier) -> Result<Vote, Status> {
        let pause = self.network.snapshot_pauses.lock().get(&self.node_id).copied().unwrap_or_default();
        tokio::time::sleep(pause).await;
        self.follow_address();
        // A checkpoint costs a flush and a full read, so make none for a node that would not take it.
        let report = self.network.dialer.survey(&self.member.address, proto::SurveyRequest::default()).await?;
        if (report.cluster_id, report.directory_id) != (Some(self.network.sender.cluster_id), self.member.directory_id)
        {
            return Err(Status::unavailable("the node has not joined this cluster"));
        }
        let sent = self.send_checkpoint(vote, state).await;
        let mut pauses = self.network.snapshot_pauses.lock();
        match &sent {
            Ok(_) => pauses.remove(&self.node_id),
            Err(status) => {
                tracing::warn!(node = self.node_id, cause = describe(status), "a snapshot failed");
                pauses.insert(self.node_id, (2 * pause).clamp(RETRY_PAUSE, SNAPSHOT_PAUSE_MAX))
            }
        };
        sent
    }

    async fn send_checkpoint(&mut self, vote: Vote, state: Applier) -> Result<Vote, Status> {
        let (checkpoint, applied) = state.checkpoint().await.map_err(|error| Status::unavailable(error.to_string()))?;
        if applied.log_id.is_some_and(|log_id| LogId::from(log_id).leader_id > vote.leader_id) {
            blocking(move || drop(checkpoint)).await;
            return Err(Status::aborted("this node no longer leads"));
        }
        tracing::info!(node = self.node_id, index = applied.log_id.map(|id| id.index), "sending a snapshot");
        let sent_parts = Arc::new(AtomicU64::new(0));
        let counter = sent_parts.clone();
        // If reading fails, the archive is cut short and the receiver refuses it.
        let archive = backup::stream_archive(checkpoint).filter_map(async |part| part.ok()).map(move |archive| {
            counter.fetch_add(1, Relaxed);
            proto::SnapshotPart { vote: None, archive }
        });
        let first = proto::SnapshotPart { vote: Some(vote.into()), ..Default::default() };
        let (mut client, request) = self.prepare(stream::iter([first]).chain(archive))?;
        let mut call = Box::pin(client.install_snapshot(request));
        loop {
            let sent_before = sent_parts.load(Relaxed);
            match timeout(SNAPSHOT_SILENCE_MAX, &mut call).await {
                Ok(reply) => return Ok(wire::required(reply?.into_inner().vote)?),
                Err(_) if sent_parts.load(Relaxed) > sent_before => {}
                Err(_) => return Err(Status::deadline_exceeded("the snapshot made no progress")),
            }
        }
    }
}

impl NetBackoff<Types> for Link {
    fn backoff(&self) -> Option<Backoff> {
        Some(Backoff::new(std::iter::repeat(RETRY_PAUSE)))
    }
}

impl NetVote<Types> for Link {
    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.request_vote(request, false).await.map_err(unreachable)
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.request_vote(request, true).await.map_err(unreachable)
    }
}

impl NetTransferLeader<Types> for Link {
    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let request = proto::TakeOverRequest {
            from: Some((*request.from_leader()).into()),
            to_node_id: *request.to_node_id(),
            last_log_id: request.last_log_id().map(|&log_id| log_id.into()),
        };
        let (mut client, request) = self.prepare(request).map_err(unreachable)?;
        client.take_over(request).await.map(|_| Ok(())).map_err(unreachable)
    }
}

impl NetSnapshot<Types> for Link {
    type SnapshotData = SnapshotData;

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let SnapshotData::Live(state) = snapshot.snapshot else {
            return Err(unreachable(Status::internal("only this node's own state can be sent")).into());
        };
        tokio::select! {
            closed = cancel => Err(closed.into()),
            sent = self.send_snapshot(vote, state) => Ok(SnapshotResponse::new(sent.map_err(unreachable)?)),
        }
    }
}
