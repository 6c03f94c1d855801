//! Raft's calls from other nodes.

use std::io;
use std::sync::{Arc, OnceLock};

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use openraft::raft::{TransferLeaderRequest, VoteRequest};
use quorate_storage::{Checkpoint, Scratch, StorageError, archive};
use tokio_util::io::{StreamReader, SyncIoBridge};
use tonic::{Status, Streaming};

use super::consensus::Consensus;
use super::machine::{Files, Snapshot, SnapshotData};
use super::network::SNAPSHOT_SILENCE_MAX;
use super::types::{Vote, entry_bytes};
use super::wire;
use crate::health::DiskHealth;
use crate::proto::{self, decode_record};
use crate::tasks::blocking;

fn unavailable(error: impl ToString) -> Status {
    Status::unavailable(error.to_string())
}

impl Consensus {
    /// Takes a leader's stream of entries and heartbeats. An entry is acknowledged after its fsync.
    pub fn on_append(
        &self,
        requests: Streaming<proto::AppendRequest>,
        health: Arc<DiskHealth>,
    ) -> Result<BoxStream<'static, Result<proto::AppendReply, Status>>, Status> {
        let slot = self
            .append_streams
            .clone()
            .try_acquire_owned()
            .map_err(unavailable)?;

        let leader = Arc::new(OnceLock::new());
        let hear_from_leader = {
            let leader = leader.clone();
            let timers = self.timers.clone();
            let log = self.log.clone();
            move || {
                if let Some(leader) = leader.get() {
                    timers.hear_from(*leader, log.vote());
                }
            }
        };

        let hear_request = hear_from_leader.clone();
        let admit = move |request: proto::AppendRequest| {
            let request = wire::append_request(request).ok()?;
            leader.get_or_init(|| request.vote);
            hear_request();
            let is_taken = request.entries.is_empty()
                || health.takes_append(request.entries.iter().map(entry_bytes).sum());
            is_taken.then_some(request)
        };
        // A request that is broken, malformed or not taken ends the stream, and the leader opens
        // another.
        let requests = requests.scan(slot, move |_, request| {
            std::future::ready(request.ok().and_then(&admit))
        });

        let replies = self
            .raft
            .stream_append(requests)
            .inspect(move |_| hear_from_leader());
        Ok(replies
            .map_ok(wire::append_reply)
            .map_err(unavailable)
            .boxed())
    }

    /// Answers a candidate. It is turned down while there is a live leader. That is judged here,
    /// because openraft's lease is far too long; see [`super::timers`].
    pub async fn on_vote(&self, request: proto::VoteRequest) -> Result<proto::VoteReply, Status> {
        let candidate: Vote = wire::required(request.vote)?;
        let candidate_log_id = request.last_log_id.map(Into::into);
        let keeps_leader =
            !request.leadership_transfer && self.timers.has_live_leader(self.log.vote());
        // All that this flag does is to pass over the lease.
        let vote_request = VoteRequest {
            vote: candidate,
            last_log_id: candidate_log_id,
            leadership_transfer: true,
        };

        let reply = if request.pre_vote || keeps_leader {
            // This changes nothing, and tells how the node stands.
            let mut reply = self
                .raft
                .pre_vote(vote_request)
                .await
                .map_err(unavailable)?;
            reply.vote_granted =
                !keeps_leader && candidate_log_id >= reply.last_log_id && candidate >= reply.vote;
            reply
        } else {
            self.raft.vote(vote_request).await.map_err(unavailable)?
        };

        let last_log_id = reply.last_log_id.map(Into::into);
        Ok(proto::VoteReply {
            vote: Some(reply.vote.into()),
            last_log_id,
            granted: reply.vote_granted,
        })
    }

    /// The leader is handing over. The node that it names campaigns at once.
    pub async fn on_take_over(&self, request: proto::TakeOverRequest) -> Result<(), Status> {
        let leader = wire::required(request.from)?;
        self.timers.forget_leader(leader);

        let last_log_id = request.last_log_id.map(Into::into);
        let request = TransferLeaderRequest::new(leader, request.to_node_id, last_log_id);
        self.raft
            .handle_transfer_leader(request)
            .await
            .map_err(unavailable)?
            .map_err(unavailable)
    }

    /// Receives the leader's state into `files`, and installs it.
    pub async fn on_snapshot(
        &self,
        mut parts: Streaming<proto::SnapshotPart>,
        files: Scratch,
        health: Arc<DiskHealth>,
    ) -> Result<proto::SnapshotReply, Status> {
        let vote = wire::required(parts.message().await?.and_then(|first| first.vote))?;
        let bytes = tokio_stream::StreamExt::timeout(parts, SNAPSHOT_SILENCE_MAX)
            .map(|part| Ok::<_, io::Error>(part?.map_err(io::Error::other)?.archive));
        let input = SyncIoBridge::new(StreamReader::new(Box::pin(bytes)));

        let received = blocking(move || {
            let fits = |bytes| health.offer_snapshot(bytes);
            archive::unpack_if_fits(input, Some(files.path()), fits, |_, _| {})?;

            let checkpoint = Checkpoint::from_files(files);
            let applied = decode_record(checkpoint.applied()?)?.unwrap_or_default();
            Ok::<_, StorageError>(Snapshot {
                meta: wire::snapshot_meta(applied)?,
                snapshot: SnapshotData::Received(Files(Some(checkpoint))),
            })
        });
        let snapshot = received
            .await
            .inspect_err(|error| tracing::warn!(%error, "dropped a snapshot"))
            .map_err(unavailable)?;

        tracing::info!(
            index = snapshot.meta.last_log_id.map(|id| id.index),
            "installing a snapshot"
        );
        let reply = self
            .raft
            .install_full_snapshot(vote, snapshot)
            .await
            .map_err(unavailable)?;
        Ok(proto::SnapshotReply {
            vote: Some(reply.vote.into()),
        })
    }
}
