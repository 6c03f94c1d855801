//! Answers the calls of other nodes. It checks who calls, and passes each call to its module.

use std::sync::Arc;

use futures::stream::BoxStream;
use futures::{Stream, StreamExt};
use tonic::{Request, Response, Status, Streaming};

use super::parts::Parts;
use super::startup::Shared;
use crate::error::Unavailable;
use crate::proto::peer_server::Peer;
use crate::proto::{
    AdminReply, AdminRequest, AppendReply, AppendRequest, Blank, ProbeRequest, ProposalFrame,
    ReadPoint, Report, SnapshotPart, SnapshotReply, TakeOverRequest, VoteReply, VoteRequest,
    WaitRequest, Wakeup,
};

type Reply<T> = Result<Response<T>, Status>;

pub(super) struct PeerServer(pub Arc<Shared>);

impl PeerServer {
    /// For Raft's calls, whose senders may be members that this node has yet to hear of.
    fn admit<T>(&self, request: Request<T>) -> Result<(&Parts, T), Status> {
        let Some(parts) = self.0.parts.get() else {
            return Err(Status::unavailable("the node has not joined a cluster"));
        };
        parts.identity.admit(&request)?;
        Ok((parts, request.into_inner()))
    }

    /// For calls to the leader. A removed node gets no log, so it would never learn a proposal's
    /// outcome.
    fn admit_member<T>(&self, request: Request<T>) -> Result<(&Parts, T), Status> {
        if let Some(parts) = self.0.parts.get() {
            let membership = parts.consensus.progress().membership;
            let caller = parts.identity.admit(&request)?;
            if !membership.has_directory(caller) {
                return Err(Status::failed_precondition("the caller is not a member"));
            }
        }
        self.admit(request)
    }
}

#[tonic::async_trait]
impl Peer for PeerServer {
    type AppendStream = BoxStream<'static, Result<AppendReply, Status>>;
    type WaitStream = BoxStream<'static, Result<Wakeup, Status>>;

    /// Answers a probe, from anyone.
    async fn survey(&self, request: Request<ProbeRequest>) -> Reply<Report> {
        let shared = &self.0;
        let request = request.into_inner();
        let is_from_own_cluster = shared.bootstrap.on_probe(&request);
        if is_from_own_cluster {
            if let Some(bytes) = request.snapshot_bytes {
                shared.host.health.offer_snapshot(bytes);
            }
            if let Some(parts) = shared.parts.get() {
                let view = &parts.prober.view;
                view.note_announced_address(request.from_node_id, request.from_address);
            }
        }

        let report = match shared.parts.get() {
            Some(parts) => parts.prober.report(),
            None => shared.bootstrap.report(),
        };
        Ok(report.into())
    }

    async fn append(
        &self,
        request: Request<Streaming<AppendRequest>>,
    ) -> Reply<Self::AppendStream> {
        let (parts, requests) = self.admit(request)?;
        let health = self.0.host.health.clone();
        Ok(Response::new(parts.consensus.on_append(requests, health)?))
    }

    async fn request_vote(&self, request: Request<VoteRequest>) -> Reply<VoteReply> {
        let (parts, request) = self.admit(request)?;
        Ok(parts.consensus.on_vote(request).await?.into())
    }

    async fn install_snapshot(
        &self,
        request: Request<Streaming<SnapshotPart>>,
    ) -> Reply<SnapshotReply> {
        let (parts, snapshot) = self.admit(request)?;
        let files = self.0.host.directory.scratch();
        let health = self.0.host.health.clone();
        let reply = parts.consensus.on_snapshot(snapshot, files, health).await?;
        Ok(reply.into())
    }

    async fn take_over(&self, request: Request<TakeOverRequest>) -> Reply<Blank> {
        let (parts, request) = self.admit(request)?;
        parts.consensus.on_take_over(request).await?;
        Ok(Blank {}.into())
    }

    async fn propose(&self, request: Request<Streaming<ProposalFrame>>) -> Reply<Blank> {
        let (parts, frames) = self.admit_member(request)?;
        let proposals = until_broken(frames).map(|frame| frame.proposal);
        parts.group_commit.append(proposals).await;
        Ok(Blank {}.into())
    }

    async fn read_index(&self, request: Request<Blank>) -> Reply<ReadPoint> {
        let (parts, _) = self.admit_member(request)?;
        Ok(parts.read_index.grant().await?.into())
    }

    async fn wait(&self, request: Request<Streaming<WaitRequest>>) -> Reply<Self::WaitStream> {
        let (parts, requests) = self.admit_member(request)?;
        let wakeups = parts.relay.serve(until_broken(requests));
        Ok(Response::new(wakeups.map(Ok).boxed()))
    }

    async fn administer(&self, request: Request<AdminRequest>) -> Reply<AdminReply> {
        let (parts, request) = self.admit_member(request)?;
        Ok(parts.editor.change(request).await?.into())
    }
}

impl From<Unavailable> for Status {
    fn from(error: Unavailable) -> Self {
        Self::unavailable(error.to_string())
    }
}

fn until_broken<T>(stream: Streaming<T>) -> impl Stream<Item = T> {
    stream.scan((), |(), item| std::future::ready(item.ok()))
}
