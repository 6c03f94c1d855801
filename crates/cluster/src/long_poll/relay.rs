//! Carries the joins of a node's waiters to the leader, and its wake-ups back.

use std::sync::Arc;

use futures::{Stream, StreamExt, TryStreamExt};
use tokio::sync::mpsc::{self, UnboundedSender};
use tokio_stream::wrappers::UnboundedReceiverStream;

use super::state::LongPolls;
use super::wait_lists::Place;
use crate::apply::Applier;
use crate::error::Failure;
use crate::leader::LeaderRouter;
use crate::proto::{WaitRequest, Wakeup};
use crate::tasks::Halt;

const REQUESTS_PER_JOB_MAX: usize = 256;

pub(crate) struct Relay {
    pub long_polls: Arc<LongPolls>,
    pub router: Arc<LeaderRouter>,
    pub applier: Applier,
    pub halt: Halt,
}

impl Relay {
    /// Keeps the leader told of this node's waiters, and passes its wake-ups on to them.
    pub async fn run(self: Arc<Self>) -> Result<(), Failure> {
        let waiters = &self.long_polls.waiters;
        loop {
            let relay = self.router.with_leader(async |leader| {
                let requests = waiters.open_stream();
                let mut wakeups = if self.router.is_me(&leader) {
                    self.serve(requests).map(Ok).boxed()
                } else {
                    let mut client = self.router.dedicated_client(&leader)?;
                    let reply = client.wait(self.router.request(&leader, requests)).await;
                    reply.ok()?.into_inner().boxed()
                };

                while let Some(wakeup) = wakeups.try_next().await.ok()? {
                    waiters.wake(wakeup.ticket);
                }
                None::<()>
            });
            self.router.while_following_log(relay).await;
        }
    }

    /// As the leader, keeps one node's waiters in the wait lists until its requests end.
    pub fn serve<S>(self: &Arc<Self>, requests: S) -> impl Stream<Item = Wakeup> + Send + use<S>
    where
        S: Stream<Item = WaitRequest> + Send + 'static,
    {
        // Bounded all the same: each request leads to one wake-up at most.
        let (wakeups, receiver) = mpsc::unbounded_channel();
        let relay = self.clone();
        let stream_id = rand::random();
        self.halt.spawn("wait lists", async move {
            let mut batches = std::pin::pin!(requests.ready_chunks(REQUESTS_PER_JOB_MAX));
            while let Some(batch) = batches.next().await {
                relay.update_lists(stream_id, batch, wakeups.clone()).await;
            }
            relay.long_polls.wait_lists.leave_all(stream_id);
            Ok(())
        });
        UnboundedReceiverStream::new(receiver)
    }

    /// Works on the state thread, so that no change of a queue's count can fall between reading it
    /// and joining.
    async fn update_lists(
        &self,
        stream_id: u64,
        requests: Vec<WaitRequest>,
        wakeups: UnboundedSender<Wakeup>,
    ) {
        let long_polls = self.long_polls.clone();
        let job = self.applier.run(move |replica| {
            let lists = &long_polls.wait_lists;
            for WaitRequest { ticket, join } in requests {
                let Some(join) = join else {
                    lists.leave(stream_id, ticket);
                    continue;
                };

                let queue = join.queue.unwrap_or_default();
                let ready_count = replica.machine.view(0).claimable_count(&queue)?;
                let place = Place {
                    since_ms: join.since_ms,
                    stream_id,
                    ticket,
                };
                lists.join(queue, place, join.limit, ready_count, wakeups.clone());
            }
            Ok(())
        });
        job.await.ok();
    }
}
