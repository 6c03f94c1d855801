//! Raft's links to other nodes, and the calls on them that get one reply.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures::{StreamExt, stream};
use openraft::RaftNetworkFactory;
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, NetBackoff, NetSnapshot, NetTransferLeader, NetVote, RPCOption};
use openraft::raft::{
    SnapshotResponse, TransferLeaderRequest, TransferLeaderResponse, VoteRequest, VoteResponse,
};
use parking_lot::Mutex;
use tokio::time::timeout;
use tonic::Status;
use tonic::transport::Channel;

use super::machine::SnapshotData;
use super::timers::Timers;
use super::{LogId, Snapshot, Types, Vote, wire};
use crate::applier::Applier;
use crate::error::Halt;
use crate::health::Health;
use crate::peers::{Dialer, Sender, describe};
use crate::proto::peer_client::PeerClient;
use crate::proto::{self, Member};
use crate::{Failure, NodeId, backup, blocking};

pub(super) const SNAPSHOT_SILENCE_MAX: Duration = Duration::from_secs(60);
const SNAPSHOT_PAUSE_MAX: Duration = Duration::from_secs(30);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const NO_ROOM_PAUSE: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub(super) struct Network {
    pub dialer: Arc<Dialer>,
    pub sender: Sender,
    pub own_id: NodeId,
    pub timers: Arc<Timers>,
    pub health: Arc<Health>,
    pub halt: Halt,
    /// The log below this index is to be purged, whoever still needs it.
    pub purging_below: Arc<AtomicU64>,
    /// Set while proposals wait for the round in flight to commit.
    pub has_next_round: Arc<AtomicBool>,
    /// By directory id. openraft keeps its links when a member's address changes.
    pub addresses: Arc<Mutex<HashMap<u64, String>>>,
    /// How long to wait before the next snapshot, for each node whose last one failed.
    pub snapshot_pauses: Arc<Mutex<HashMap<NodeId, Duration>>>,
}

/// Replication, heartbeats and snapshots each get their own, so that none waits behind another's
/// bytes.
pub(super) struct Link {
    pub network: Network,
    node_id: NodeId,
    pub member: Member,
    pub is_for_heartbeats: bool,
    /// With the address that it calls.
    client: Option<(String, PeerClient<Channel>)>,
}

/// openraft does not watch the tasks that own its links. Without one, a node would get no more log.
impl Drop for Link {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.network.halt.fail(Failure::Internal(format!(
                "a task that calls node {} panicked",
                self.node_id
            )));
        }
    }
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Link;

    async fn new_client(&mut self, node_id: NodeId, member: &Member) -> Link {
        Link {
            network: self.clone(),
            node_id,
            member: member.clone(),
            is_for_heartbeats: false,
            client: None,
        }
    }

    async fn new_heartbeat_client(&mut self, node_id: NodeId, member: &Member) -> Link {
        let mut link = self.new_client(node_id, member).await;
        link.is_for_heartbeats = true;
        link
    }
}

pub(super) fn unreachable(status: impl Into<Status>) -> RPCError<Types> {
    Unreachable::from_string(describe(&status.into())).into()
}

impl Link {
    /// Where the node answers at present.
    fn address(&mut self) -> String {
        if let Some(listed) = self.network.addresses.lock().get(&self.member.directory_id) {
            self.member.address.clone_from(listed);
        }
        self.network.dialer.peers.address(&self.member)
    }

    pub(super) fn prepare<T>(
        &mut self,
        message: T,
    ) -> Result<(PeerClient<Channel>, tonic::Request<T>), Status> {
        let address = self.address();
        let client = match self.client.take() {
            Some((dialled, client)) if dialled == address => client,
            _ => self.network.dialer.dedicated(&address)?,
        };
        self.client = Some((address, client.clone()));
        Ok((
            client,
            self.network
                .dialer
                .request(self.network.sender, &self.member, message),
        ))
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
        Ok(VoteResponse {
            vote: wire::required(reply.vote)?,
            vote_granted: reply.granted,
            last_log_id,
        })
    }

    async fn send_snapshot(&mut self, vote: Vote, state: Applier) -> Result<Vote, Status> {
        let pause = self
            .network
            .snapshot_pauses
            .lock()
            .get(&self.node_id)
            .copied()
            .unwrap_or_default();
        tokio::time::sleep(pause).await;
        self.offer_snapshot().await?;
        let sent = self.send_checkpoint(vote, state).await;
        let mut pauses = self.network.snapshot_pauses.lock();
        match &sent {
            Ok(_) => pauses.remove(&self.node_id),
            Err(status) => {
                tracing::warn!(
                    node = self.node_id,
                    cause = describe(status),
                    "a snapshot failed"
                );
                pauses.insert(
                    self.node_id,
                    (2 * pause).clamp(RETRY_PAUSE, SNAPSHOT_PAUSE_MAX),
                )
            }
        };
        sent
    }

    /// A checkpoint costs a flush and a full read, so none is made for a node that would not take
    /// it.
    async fn offer_snapshot(&mut self) -> Result<(), Status> {
        let cluster_id = self.network.sender.cluster_id;
        let directory_id = self.member.directory_id;
        let bytes = self.network.health.vitals().state.file_bytes.max(1);
        let request = proto::SurveyRequest {
            from_node_id: self.network.own_id,
            enrolment: Some(proto::Enrolment {
                cluster_id,
                node_id: self.node_id,
                directory_id,
            }),
            snapshot_bytes: Some(bytes),
            ..Default::default()
        };
        let address = self.address();
        let report = self.network.dialer.survey(&address, request).await?;

        if (report.cluster_id, report.directory_id) != (Some(cluster_id), directory_id) {
            return Err(Status::unavailable("the node has not joined this cluster"));
        }
        if report
            .health
            .is_some_and(|health| health.snapshot_room_bytes < bytes)
        {
            tokio::time::sleep(NO_ROOM_PAUSE).await;
            return Err(Status::resource_exhausted(
                "the node has no room for a snapshot",
            ));
        }
        Ok(())
    }

    async fn send_checkpoint(&mut self, vote: Vote, state: Applier) -> Result<Vote, Status> {
        let (checkpoint, applied) = state
            .checkpoint()
            .await
            .map_err(|error| Status::unavailable(error.to_string()))?;
        if applied
            .log_id
            .is_some_and(|log_id| LogId::from(log_id).leader_id > vote.leader_id)
        {
            blocking(move || drop(checkpoint)).await;
            return Err(Status::aborted("this node no longer leads"));
        }
        tracing::info!(
            node = self.node_id,
            index = applied.log_id.map(|id| id.index),
            "sending a snapshot"
        );
        let sent_parts = Arc::new(AtomicU64::new(0));
        let counter = sent_parts.clone();
        // If reading fails, the archive is cut short and the receiver refuses it.
        let archive = backup::stream_archive(checkpoint)
            .filter_map(async |part| part.ok())
            .map(move |archive| {
                counter.fetch_add(1, Relaxed);
                proto::SnapshotPart {
                    vote: None,
                    archive,
                }
            });
        let first = proto::SnapshotPart {
            vote: Some(vote.into()),
            ..Default::default()
        };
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
        // A new round starts every half second or so, and calls to a hung node must not pile up.
        let reply = timeout(
            self.network.timers.patience(),
            self.request_vote(request, true),
        )
        .await;
        reply
            .unwrap_or_else(|_| Err(Status::deadline_exceeded("no answer in time")))
            .map_err(unreachable)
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
        let reply = timeout(self.network.timers.patience(), client.take_over(request)).await;
        reply
            .unwrap_or_else(|_| Err(Status::deadline_exceeded("no answer in time")))
            .map(|_| Ok(()))
            .map_err(unreachable)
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
            return Err(
                unreachable(Status::internal("only this node's own state can be sent")).into(),
            );
        };
        tokio::select! {
            closed = cancel => Err(closed.into()),
            sent = self.send_snapshot(vote, state) => Ok(SnapshotResponse::new(sent.map_err(unreachable)?)),
        }
    }
}
