//! Raft's connections to other nodes, and the calls on them that get one reply.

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

use super::machine::{Snapshot, SnapshotData};
use super::timers::Timers;
use super::types::{LogId, Types, Vote};
use super::wire;
use crate::apply::{Applier, stream_archive};
use crate::error::Failure;
use crate::health::DiskHealth;
use crate::peers::{Client, ClusterIdentity, Dialer, describe};
use crate::proto::{self, ExpectedMember, Member, NodeId, ProbeRequest};
use crate::tasks::{Halt, blocking};

pub(super) const SNAPSHOT_SILENCE_MAX: Duration = Duration::from_secs(60);
const SNAPSHOT_PAUSE_MAX: Duration = Duration::from_secs(30);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const NO_SPACE_PAUSE: Duration = Duration::from_millis(500);

/// What all of Raft's connections share.
#[derive(Clone)]
pub(super) struct Network {
    pub dialer: Arc<Dialer>,
    pub identity: ClusterIdentity,
    pub own_id: NodeId,
    pub timers: Arc<Timers>,
    pub health: Arc<DiskHealth>,
    pub halt: Halt,
    /// The log below this index is to be purged, whoever still needs it.
    pub purging_below: Arc<AtomicU64>,
    /// Set while proposals wait for the write in flight to commit.
    pub has_next_write: Arc<AtomicBool>,
    /// By directory id. openraft keeps its connections when a member's address changes.
    pub addresses: Arc<Mutex<HashMap<u64, String>>>,
    /// How long to wait before the next snapshot, for each node whose last one failed.
    pub snapshot_pauses: Arc<Mutex<HashMap<NodeId, Duration>>>,
}

/// A connection to one node. Replication, heartbeats and snapshots each get their own, so that none
/// waits behind another's bytes.
pub(super) struct Connection {
    pub network: Network,
    node_id: NodeId,
    pub member: Member,
    pub is_for_heartbeats: bool,
    /// With the address that it calls.
    client: Option<(String, Client)>,
}

/// openraft does not watch the tasks that own its connections. Without one, a node would get no
/// more log.
impl Drop for Connection {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let cause = format!("a task that calls node {} panicked", self.node_id);
            self.network.halt.fail(Failure::Internal(cause));
        }
    }
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Connection;

    async fn new_client(&mut self, node_id: NodeId, member: &Member) -> Connection {
        Connection {
            network: self.clone(),
            node_id,
            member: member.clone(),
            is_for_heartbeats: false,
            client: None,
        }
    }

    async fn new_heartbeat_client(&mut self, node_id: NodeId, member: &Member) -> Connection {
        let mut connection = self.new_client(node_id, member).await;
        connection.is_for_heartbeats = true;
        connection
    }
}

pub(super) fn unreachable(status: impl Into<Status>) -> RPCError<Types> {
    Unreachable::from_string(describe(&status.into())).into()
}

impl Connection {
    /// Where the node answers at present.
    fn address(&mut self) -> String {
        if let Some(listed) = self.network.addresses.lock().get(&self.member.directory_id) {
            self.member.address.clone_from(listed);
        }
        self.network.dialer.peers.address(&self.member)
    }

    /// A client for the node's present address, and `message` addressed to the node.
    pub(super) fn prepare<T>(&mut self, message: T) -> Result<(Client, tonic::Request<T>), Status> {
        let address = self.address();
        let client = match self.client.take() {
            Some((dialled, client)) if dialled == address => client,
            _ => self.network.dialer.dedicated(&address)?,
        };
        self.client = Some((address, client.clone()));

        let network = &self.network;
        let request = network
            .dialer
            .request(network.identity, &self.member, message);
        Ok((client, request))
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

    /// Gives the node's vote. After a failure the next attempt waits, and longer each time.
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
        let cluster_id = self.network.identity.cluster_id;
        let directory_id = self.member.directory_id;
        let bytes = self.network.health.stats().state.file_bytes.max(1);
        let request = ProbeRequest {
            from_node_id: self.network.own_id,
            enrolment: Some(ExpectedMember {
                cluster_id,
                node_id: self.node_id,
                directory_id,
            }),
            snapshot_bytes: Some(bytes),
            ..Default::default()
        };
        let address = self.address();
        let report = self.network.dialer.probe(&address, request).await?;

        if (report.cluster_id, report.directory_id) != (Some(cluster_id), directory_id) {
            return Err(Status::unavailable("the node has not joined this cluster"));
        }
        if let Some(health) = report.health
            && health.snapshot_room_bytes < bytes
        {
            tokio::time::sleep(NO_SPACE_PAUSE).await;
            let cause = "the node has no room for a snapshot";
            return Err(Status::resource_exhausted(cause));
        }
        Ok(())
    }

    async fn send_checkpoint(&mut self, vote: Vote, state: Applier) -> Result<Vote, Status> {
        let (checkpoint, applied) = state
            .checkpoint()
            .await
            .map_err(|error| Status::unavailable(error.to_string()))?;
        if let Some(log_id) = applied.log_id
            && LogId::from(log_id).leader_id > vote.leader_id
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
        let archive = stream_archive(checkpoint)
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

impl NetBackoff<Types> for Connection {
    fn backoff(&self) -> Option<Backoff> {
        Some(Backoff::new(std::iter::repeat(RETRY_PAUSE)))
    }
}

impl NetVote<Types> for Connection {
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
        // A new campaign starts every half second or so, and calls to a hung node must not pile up.
        let limit = self.network.timers.call_timeout();
        within(limit, self.request_vote(request, true)).await
    }
}

impl NetTransferLeader<Types> for Connection {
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

        let limit = self.network.timers.call_timeout();
        within(limit, client.take_over(request)).await?;
        Ok(Ok(()))
    }
}

/// Gives a call a time limit.
async fn within<T>(
    limit: Duration,
    call: impl Future<Output = Result<T, Status>>,
) -> Result<T, RPCError<Types>> {
    let reply = timeout(limit, call).await;
    reply
        .unwrap_or_else(|_| Err(Status::deadline_exceeded("no answer in time")))
        .map_err(unreachable)
}

impl NetSnapshot<Types> for Connection {
    type SnapshotData = SnapshotData;

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let SnapshotData::Live(state) = snapshot.snapshot else {
            let status = Status::internal("only this node's own state can be sent");
            return Err(unreachable(status).into());
        };

        tokio::select! {
            closed = cancel => Err(closed.into()),
            sent = self.send_snapshot(vote, state) => {
                let their_vote = sent.map_err(unreachable)?;
                Ok(SnapshotResponse::new(their_vote))
            }
        }
    }
}
