//! The peer port.

use std::sync::Arc;

use futures::TryStreamExt;
use futures::stream::BoxStream;
use tokio::net::TcpListener;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status, Streaming};

use crate::member::Member;
use crate::peers::{FRAME_BYTES, KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT, MESSAGE_BYTES_MAX, WINDOW_BYTES};
use crate::proto::peer_server::{Peer, PeerServer};
use crate::proto::*;
use crate::{Failure, Node, Unavailable};

const STREAMS_PER_CONNECTION_MAX: u32 = 64;

pub(crate) async fn serve(node: Node, listener: TcpListener) -> Result<(), Failure> {
    Server::builder()
        .http2_keepalive_interval(Some(5 * KEEPALIVE_INTERVAL))
        .http2_keepalive_timeout(Some(KEEPALIVE_TIMEOUT))
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .max_frame_size(FRAME_BYTES)
        .max_concurrent_streams(STREAMS_PER_CONNECTION_MAX)
        .serve_with_incoming(
            PeerServer::new(PeerService(node)).max_decoding_message_size(MESSAGE_BYTES_MAX),
            TcpIncoming::from(listener).with_nodelay(Some(true)),
        )
        .await
        .map_err(|error| Failure::Internal(format!("the peer port failed: {error}")))
}

struct PeerService(Node);

impl PeerService {
    /// For Raft's calls, whose senders may be members that this node has yet to hear of.
    fn admit<T>(&self, request: Request<T>) -> Result<(Arc<Member>, T), Status> {
        let member = self.0.current_member().ok_or_else(|| Status::unavailable("the node has not joined a cluster"))?;
        member.sender.admit(&request)?;
        Ok((member, request.into_inner()))
    }

    /// For calls to the leader. A removed node gets no log, so it would never learn a proposal's outcome.
    fn admit_member<T>(&self, request: Request<T>) -> Result<(Arc<Member>, T), Status> {
        if let Some(member) = self.0.current_member()
            && !member.consensus.progress().membership.has_directory(member.sender.admit(&request)?)
        {
            return Err(Status::failed_precondition("the caller is not a member"));
        }
        self.admit(request)
    }
}

impl From<Unavailable> for Status {
    fn from(error: Unavailable) -> Self {
        Self::unavailable(error.to_string())
    }
}

type Reply<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl Peer for PeerService {
    type AppendStream = BoxStream<'static, Result<AppendReply, Status>>;

    async fn survey(&self, request: Request<SurveyRequest>) -> Reply<Report> {
        self.0.host.on_survey(request.into_inner());
        Ok(self.0.host.report(self.0.current_member().as_deref()).into())
    }

    async fn append(&self, request: Request<Streaming<AppendRequest>>) -> Reply<Self::AppendStream> {
        let (member, requests) = self.admit(request)?;
        Ok(Response::new(member.consensus.on_append(requests)))
    }

    async fn request_vote(&self, request: Request<VoteRequest>) -> Reply<VoteReply> {
        let (member, request) = self.admit(request)?;
        Ok(member.consensus.on_vote(request).await?.into())
    }

    async fn install_snapshot(&self, request: Request<Streaming<SnapshotPart>>) -> Reply<SnapshotReply> {
        let (member, parts) = self.admit(request)?;
        Ok(member.consensus.on_snapshot(parts, member.host.directory.scratch()).await?.into())
    }

    async fn take_over(&self, request: Request<TakeOverRequest>) -> Reply<Blank> {
        let (member, request) = self.admit(request)?;
        member.consensus.on_take_over(request).await?;
        Ok(Blank {}.into())
    }

    async fn propose(&self, request: Request<Streaming<ProposalFrame>>) -> Reply<Blank> {
        let (member, frames) = self.admit_member(request)?;
        member.append_proposals(frames.map_ok(|frame| frame.proposal).map_err(|_| Unavailable::NoLeader)).await?;
        Ok(Blank {}.into())
    }

    async fn read_index(&self, request: Request<Blank>) -> Reply<ReadPoint> {
        let (member, _) = self.admit_member(request)?;
        Ok(member.grant_read_point().await?.into())
    }

    async fn administer(&self, request: Request<AdminRequest>) -> Reply<AdminReply> {
        let (member, request) = self.admit(request)?;
        Ok(member.administer_as_leader(request).await?.into())
    }
}
