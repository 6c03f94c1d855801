//! The stream of appends from the leader to one node.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::{self, BoxStream, FusedStream};
use futures::{FutureExt, Stream, StreamExt, TryFutureExt};
use openraft::LogIdOptionExt;
use openraft::errors::RPCError;
use openraft::network::{NetStreamAppend, RPCOption};
use openraft::raft::{AppendEntriesRequest, StreamAppendResult};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

use super::network::{Connection, Network, unreachable};
use super::types::{LogId, Types};
use super::unanswered::{Credit, Unanswered};
use super::wire;
use crate::proto;

/// openraft puts no limit on a stream, and a hung one would hold back the purging of the log.
const APPEND_SILENCE_MAX: Duration = Duration::from_secs(5);
const NEXT_WRITE_WAIT: Duration = Duration::from_millis(1);

type AppendResults<'s> = BoxStream<'s, Result<StreamAppendResult<Types>, RPCError<Types>>>;

impl NetStreamAppend<Types> for Connection {
    fn stream_append<'s, S>(
        &'s mut self,
        input: S,
        _: RPCOption,
    ) -> BoxFuture<'s, Result<AppendResults<'s>, RPCError<Types>>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        // Reads cause heartbeats too, so this is the one place where all can be held back.
        if self.is_for_heartbeats && self.network.timers.is_silent() {
            let error = unreachable(Status::unavailable("this node has no majority"));
            return std::future::ready(Err(error)).boxed();
        }

        let (requests, outgoing) = mpsc::channel(1);
        let unanswered = Arc::new(Unanswered::new());
        let noted = unanswered.clone();
        let input = input.inspect(move |request| noted.note_made(!request.entries.is_empty()));
        let sending = send_requests(
            input.fuse(),
            requests,
            unanswered.clone(),
            self.network.clone(),
            self.member.clone(),
        );
        let mut sending = sending.boxed().fuse();

        let prepared = self.prepare(ReceiverStream::new(outgoing));
        let sent = unanswered.clone();
        let open = async move {
            let (mut client, request) = prepared?;
            let opened = timeout(APPEND_SILENCE_MAX, client.append(request))
                .await
                .map_err(|_| silence())??;
            Ok(replies(opened.into_inner(), unanswered))
        };
        let mut replies = open.try_flatten_stream().boxed();

        let mut has_begun = false;
        // `input` holds a lock that openraft's next stream needs. Were tonic to own it, it could
        // outlive this one.
        let results = stream::poll_fn(move |context| {
            let all_sent = Pin::new(&mut sending).poll(context)?;
            // openraft backs off by delaying its first request. A call made before that would
            // redial a dead node at once.
            has_begun |= all_sent.is_ready() || !sent.is_empty();
            if has_begun {
                replies.poll_next_unpin(context)
            } else {
                Poll::Pending
            }
        });

        let results = results.map(|result| result.map_err(unreachable)).boxed();
        std::future::ready(Ok(results)).boxed()
    }
}

/// Passes openraft's requests to the call, until they end or the node should get no more.
async fn send_requests(
    mut input: impl FusedStream<Item = AppendEntriesRequest<Types>> + Unpin,
    requests: mpsc::Sender<proto::AppendRequest>,
    unanswered: Arc<Unanswered<LogId>>,
    network: Network,
    to: proto::Member,
) -> Result<(), Status> {
    while let Ok(slot) = requests.reserve().await
        && let Some(mut request) = input.next().await
    {
        // News of a commit can ride on the append that is about to follow it.
        if request.entries.is_empty()
            && network.has_next_write.load(Relaxed)
            && let Ok(next) = timeout(NEXT_WRITE_WAIT, input.next()).await
        {
            request = next.unwrap_or(request);
        }

        let has_entries = !request.entries.is_empty();
        // openraft purges nothing that an open stream needs, so a slow follower could fill the
        // disk.
        if has_entries && request.prev_log_id.next_index() < network.purging_below.load(Relaxed) {
            let cause = "the node is too far behind for the log";
            return Err(Status::resource_exhausted(cause));
        }
        if has_entries && network.dialer.peers.is_log_paused(&to) {
            let cause = "the node has no room for the log";
            return Err(Status::resource_exhausted(cause));
        }

        unanswered.note_sent(has_entries, request.prev_log_id);
        slot.send(request.into());
    }
    Ok(())
}

/// The node's replies, each cut down to what openraft cannot mistake; see [`super::unanswered`].
fn replies(
    replies: Streaming<proto::AppendReply>,
    unanswered: Arc<Unanswered<LogId>>,
) -> impl Stream<Item = Result<StreamAppendResult<Types>, Status>> {
    stream::try_unfold((replies, unanswered), async |(mut replies, unanswered)| {
        loop {
            let was_waiting = !unanswered.is_empty();
            match timeout(APPEND_SILENCE_MAX, replies.message()).await {
                Ok(reply) => {
                    let Some(reply) = reply? else { return Ok(None) };
                    let result = match (wire::append_result(reply)?, unanswered.note_reply()) {
                        (Ok(_), Credit::Nothing) => continue,
                        (Ok(_), Credit::UpTo(previous)) => Ok(Some(previous)),
                        (result, _) => result,
                    };
                    return Ok(Some((result, (replies, unanswered))));
                }
                Err(_) if was_waiting => return Err(silence()),
                Err(_) => {}
            }
        }
    })
}

fn silence() -> Status {
    Status::deadline_exceeded("the node stopped answering")
}
