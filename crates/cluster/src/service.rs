//! The peer port.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures::stream::BoxStream;
use futures::{FutureExt, Stream, StreamExt};
use hyper::server::conn::http2::Builder;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;

use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::task::AbortHandle;
use tonic::{Request, Response, Status, Streaming};

use crate::host::Host;
use crate::member::Member;
use crate::peers::{
    FRAME_BYTES, KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT, MESSAGE_BYTES_MAX, WINDOW_BYTES,
};
use crate::proto::peer_server::{Peer, PeerServer};
use crate::proto::*;
use crate::{Failure, Unavailable};

const STREAMS_PER_CONNECTION_MAX: u32 = 64;
/// Each member keeps a handful.
const CONNECTIONS_MAX: usize = 256;
/// When there are more, the oldest is dropped, so that strangers who stall cannot keep a member
/// out.
const HANDSHAKES_MAX: usize = 128;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub(crate) async fn serve(host: Arc<Host>, listener: TcpListener) -> Result<(), Failure> {
    let tls = host.config.peer_tls.clone();
    let service = TowerToHyperService::new(
        PeerServer::new(PeerService(host)).max_decoding_message_size(MESSAGE_BYTES_MAX),
    );
    let mut builder = Builder::new(TokioExecutor::new());
    builder
        .timer(TokioTimer::new())
        .keep_alive_interval(5 * KEEPALIVE_INTERVAL)
        .keep_alive_timeout(KEEPALIVE_TIMEOUT)
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .max_frame_size(FRAME_BYTES)
        .max_concurrent_streams(STREAMS_PER_CONNECTION_MAX);
    let (slots, mut handshakes) = (
        Arc::new(Semaphore::new(CONNECTIONS_MAX)),
        VecDeque::<AbortHandle>::new(),
    );
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(ACCEPT_PAUSE).await;
            continue;
        };
        let (tls, slots, builder, service) =
            (tls.clone(), slots.clone(), builder.clone(), service.clone());
        let handshake = tokio::spawn(async move {
            stream.set_nodelay(true).ok()?;
            let stream = match tls {
                Some(tls) => tls
                    .accept(stream)
                    .await
                    .inspect_err(|error| tracing::debug!(%error, "refused a peer"))
                    .ok()?,
                None => quorate_tls::Stream::Left(stream),
            };
            let slot = slots.try_acquire_owned().ok()?;
            tokio::spawn(
                builder
                    .serve_connection(TokioIo::new(stream), service)
                    .map(move |_| drop(slot)),
            );
            Some(())
        });
        handshakes.retain(|earlier| !earlier.is_finished());
        if handshakes.len() >= HANDSHAKES_MAX {
            handshakes.pop_front().inspect(AbortHandle::abort);
        }
        handshakes.push_back(handshake.abort_handle());
    }
}

struct PeerService(Arc<Host>);

impl PeerService {
    /// For Raft's calls, whose senders may be members that this node has yet to hear of.
    fn admit<T>(&self, request: Request<T>) -> Result<(&Arc<Member>, T), Status> {
        let member = self
            .0
            .member
            .get()
            .ok_or_else(|| Status::unavailable("the node has not joined a cluster"))?;
        member.sender.admit(&request)?;
        Ok((member, request.into_inner()))
    }

    /// For calls to the leader. A removed node gets no log, so it would never learn a proposal's
    /// outcome.
    fn admit_member<T>(&self, request: Request<T>) -> Result<(&Arc<Member>, T), Status> {
        if let Some(member) = self.0.member.get()
            && !member
                .consensus
                .progress()
                .membership
                .has_directory(member.sender.admit(&request)?)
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

fn until_broken<T>(stream: Streaming<T>) -> impl Stream<Item = T> {
    stream.scan((), |(), item| std::future::ready(item.ok()))
}

type Reply<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl Peer for PeerService {
    type AppendStream = BoxStream<'static, Result<AppendReply, Status>>;

    type WaitStream = BoxStream<'static, Result<Turn, Status>>;

    async fn survey(&self, request: Request<SurveyRequest>) -> Reply<Report> {
        self.0.on_survey(request.into_inner());
        Ok(self.0.report(self.0.member.get().map(Arc::as_ref)).into())
    }

    async fn append(
        &self,
        request: Request<Streaming<AppendRequest>>,
    ) -> Reply<Self::AppendStream> {
        let (member, requests) = self.admit(request)?;
        Ok(Response::new(
            member
                .consensus
                .on_append(requests, self.0.health.clone())?,
        ))
    }

    async fn request_vote(&self, request: Request<VoteRequest>) -> Reply<VoteReply> {
        let (member, request) = self.admit(request)?;
        Ok(member.consensus.on_vote(request).await?.into())
    }

    async fn install_snapshot(
        &self,
        request: Request<Streaming<SnapshotPart>>,
    ) -> Reply<SnapshotReply> {
        let (member, parts) = self.admit(request)?;
        Ok(member
            .consensus
            .on_snapshot(parts, self.0.directory.scratch(), self.0.health.clone())
            .await?
            .into())
    }

    async fn take_over(&self, request: Request<TakeOverRequest>) -> Reply<Blank> {
        let (member, request) = self.admit(request)?;
        member.consensus.on_take_over(request).await?;
        Ok(Blank {}.into())
    }

    async fn propose(&self, request: Request<Streaming<ProposalFrame>>) -> Reply<Blank> {
        let (member, frames) = self.admit_member(request)?;
        member
            .append_proposals(until_broken(frames).map(|frame| frame.proposal))
            .await;
        Ok(Blank {}.into())
    }

    async fn read_index(&self, request: Request<Blank>) -> Reply<ReadPoint> {
        let (member, _) = self.admit_member(request)?;
        Ok(member.grant_read_point().await?.into())
    }

    async fn wait(&self, request: Request<Streaming<WaitRequest>>) -> Reply<Self::WaitStream> {
        let (member, requests) = self.admit_member(request)?;
        Ok(Response::new(
            member.serve_waiters(until_broken(requests)).map(Ok).boxed(),
        ))
    }

    async fn administer(&self, request: Request<AdminRequest>) -> Reply<AdminReply> {
        let (member, request) = self.admit_member(request)?;
        Ok(member.administer_as_leader(request).await?.into())
    }
}
