//! Raft's calls from other nodes.

use std::io;

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use openraft::raft::{TransferLeaderRequest, VoteRequest};
use quorate_storage::{Checkpoint, Scratch, StorageError, archive};
use tokio_util::io::{StreamReader, SyncIoBridge};
use tonic::{Status, Streaming};

use super::machine::{Files, SnapshotData};
use super::network::SNAPSHOT_SILENCE_MAX;
use super::{Consensus, Snapshot, wire};
use crate::applier::decode_record;
use crate::{blocking, proto};

fn unavailable(error: impl ToString) -> Status {
    Status::unavailable(error.to_string())
}

impl Consensus {
    pub fn on_append(
        &self,
        requests: Streaming<proto::AppendRequest>,
    ) -> BoxStream<'static, Result<proto::AppendReply, Status>> {
        // A broken or malformed request ends the stream, and the leader opens another.
        let requests = requests.scan((), |(), request| {
            std::future::ready(request.ok().and_then(|request| wire::append_request(request).ok()))
        });
        self.raft.stream_append(requests).map_ok(wire::append_reply).map_err(unavailable).boxed()
    }

    pub async fn on_vote(&self, request: proto::VoteRequest) -> Result<proto::VoteReply, Status> {
        let vote_request = VoteRequest {
            vote: wire::required(request.vote)?,
            last_log_id: request.last_log_id.map(Into::into),
            leadership_transfer: request.leadership_transfer,
        };
        let reply = match request.pre_vote {
            true => self.raft.pre_vote(vote_request).await,
            false => self.raft.vote(vote_request).await,
        };
        let reply = reply.map_err(unavailable)?;
        let last_log_id = reply.last_log_id.map(Into::into);
        Ok(proto::VoteReply { vote: Some(reply.vote.into()), last_log_id, granted: reply.vote_granted })
    }

    pub async fn on_take_over(&self, request: proto::TakeOverRequest) -> Result<(), Status> {
        let last_log_id = request.last_log_id.map(Into::into);
        let request = TransferLeaderRequest::new(wire::required(request.from)?, request.to_node_id, last_log_id);
        self.raft.handle_transfer_leader(request).await.map_err(unavailable)?.map_err(unavailable)
    }

    pub async fn on_snapshot(
        &self,
        mut parts: Streaming<proto::SnapshotPart>,
        files: Scratch,
    ) -> Result<proto::SnapshotReply, Status> {
        let vote = wire::required(parts.message().await?.and_then(|first| first.vote))?;
        let bytes = tokio_stream::StreamExt::timeout(parts, SNAPSHOT_SILENCE_MAX)
            .map(|part| Ok::<_, io::Error>(part?.map_err(io::Error::other)?.archive));
        let input = SyncIoBridge::new(StreamReader::new(Box::pin(bytes)));
        let received = blocking(move || {
            archive::unpack(input, Some(files.path()), |_, _| {})?;
            let checkpoint = Checkpoint::from_files(files);
            let meta = wire::snapshot_meta(decode_record(checkpoint.applied()?)?.unwrap_or_default())?;
            Ok::<_, StorageError>(Snapshot { meta, snapshot: SnapshotData::Received(Files(Some(checkpoint))) })
        });
        let snapshot =
            received.await.inspect_err(|error| tracing::warn!(%error, "dropped a snapshot")).map_err(unavailable)?;
        tracing::info!(index = snapshot.meta.last_log_id.map(|id| id.index), "installing a snapshot");
        let reply = self.raft.install_full_snapshot(vote, snapshot).await.map_err(unavailable)?;
        Ok(proto::SnapshotReply { vote: Some(reply.vote.into()) })
    }
}
