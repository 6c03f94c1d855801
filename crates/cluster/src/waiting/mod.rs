//! Claims that wait for a message.
//!
//! The leader keeps one line for each queue, of the waiters on all nodes, and calls as many as
//! there are messages for. A waiter that is called makes an ordinary claim. None of this is in the
//! log: a new leader is simply told again who waits, and since when.

mod lines;
mod room;

use std::sync::Arc;

use futures::{Stream, StreamExt, TryStreamExt};
pub(crate) use lines::Lines;
pub(crate) use room::Room;
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;

use crate::member::Member;
use crate::proto::{Turn, WaitRequest};

impl Member {
    /// Keeps the leader told of this node's waiters, and passes its calls on to them.
    pub async fn represent_waiters(self: &Arc<Self>) -> ! {
        loop {
            let represent = self.with_leader(async |leader| {
                let requests = self.hints.room.link();
                let mut turns = if self.is_me(&leader) {
                    self.serve_waiters(requests).map(Ok).boxed()
                } else {
                    let mut client = self
                        .host
                        .dialer
                        .dedicated(&self.address_of(&leader.member))
                        .ok()?;
                    client
                        .wait(self.request(&leader.member, requests))
                        .await
                        .ok()?
                        .into_inner()
                        .boxed()
                };
                while let Some(turn) = turns.try_next().await.ok()? {
                    self.hints.room.call(turn.ticket);
                }
                None::<()>
            });
            self.while_following_log(represent).await;
        }
    }

    /// As the leader, keeps one node's waiters in their lines until its requests end.
    pub fn serve_waiters<S>(
        self: &Arc<Self>,
        requests: S,
    ) -> impl Stream<Item = Turn> + Send + use<S>
    where
        S: Stream<Item = WaitRequest> + Send + 'static,
    {
        // Bounded all the same: each request leads to one turn at most.
        let (caller, turns) = mpsc::unbounded_channel();
        let (member, link) = (self.clone(), rand::random());
        self.host.halt.spawn("lines", async move {
            let mut batches = std::pin::pin!(requests.ready_chunks(256));
            while let Some(batch) = batches.next().await {
                let (hints, caller) = (member.hints.clone(), caller.clone());
                // On the state thread, so that no change of a count can fall between reading it and
                // joining.
                let job = member.applier.run(move |replica| {
                    for request in batch {
                        match request.join {
                            Some(join) => {
                                let queue = join.queue.unwrap_or_default();
                                let claimable = replica.machine.view(0).claimable_count(&queue)?;
                                let place = lines::Place {
                                    since_ms: join.since_ms,
                                    link,
                                    ticket: request.ticket,
                                };
                                hints.lines.join(
                                    queue,
                                    place,
                                    join.limit,
                                    claimable,
                                    caller.clone(),
                                );
                            }
                            None => hints.lines.leave(link, request.ticket),
                        }
                    }
                    Ok(())
                });
                job.await.ok();
            }
            member.hints.lines.leave_all(link);
            Ok(())
        });
        UnboundedReceiverStream::new(turns)
    }
}
