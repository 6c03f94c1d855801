//! Raft's read index: how a node learns that its state is new enough to read.
//!
//! The leader gives its commit index, once a majority has confirmed that it still leads. A state
//! that holds that index has every write that was answered before the question. One question is
//! under way at a time, and all the reads that wait meanwhile share the next.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use tokio::sync::{Notify, watch};
use tokio::time::timeout;

use super::router::LeaderRouter;
use crate::apply::Applier;
use crate::clock::SharedClock;
use crate::error::{Failure, Unavailable};
use crate::proto::{Blank, ReadPoint};
use crate::raft::Consensus;

pub(crate) struct ReadIndex {
    router: Arc<LeaderRouter>,
    consensus: Arc<Consensus>,
    applier: Applier,
    clock: Arc<SharedClock>,
    /// How many fetches have been started. Each is known by its number.
    started: AtomicU64,
    wanted: Notify,
    /// The last fetch that succeeded, and its result.
    finished: watch::Sender<(u64, ReadPoint)>,
}

impl ReadIndex {
    pub fn new(
        router: Arc<LeaderRouter>,
        consensus: Arc<Consensus>,
        applier: Applier,
        clock: Arc<SharedClock>,
    ) -> Self {
        Self {
            router,
            consensus,
            applier,
            clock,
            started: AtomicU64::default(),
            wanted: Notify::new(),
            finished: watch::Sender::default(),
        }
    }

    /// Waits until this node's state holds every write answered so far, and gives the leader's
    /// time. The caller sets the deadline.
    pub async fn catch_up(&self) -> u64 {
        let point = self.next_point().await;
        self.applier.wait_until_applied(point.index).await;
        point.now_ms
    }

    /// Runs one fetch at a time for as long as someone waits.
    pub async fn run(self: Arc<Self>) -> Result<(), Failure> {
        loop {
            self.wanted.notified().await;
            while self.finished.receiver_count() > 0 {
                let number = self.started.fetch_add(1, SeqCst) + 1;
                if let Some(point) = self.fetch().await {
                    self.finished.send_replace((number, point));
                    break;
                }
            }
        }
    }

    /// As the leader, answers one node's fetch.
    pub async fn grant(&self) -> Result<ReadPoint, Unavailable> {
        let index = self.consensus.read_index().await?;
        let now_ms = self.clock.stamp()?.now_ms;
        Ok(ReadPoint { index, now_ms })
    }

    /// Waits for a fetch that starts after this call: an earlier one could miss a write that was
    /// just answered.
    async fn next_point(&self) -> ReadPoint {
        let mut finished = self.finished.subscribe();
        let last_started = self.started.load(SeqCst);
        self.wanted.notify_one();

        let next = finished
            .wait_for(|(number, _)| *number > last_started)
            .await;
        next.expect("`self` keeps the channel open").1
    }

    /// Pauses before it fails, so that it can be called in a loop.
    async fn fetch(&self) -> Option<ReadPoint> {
        let fetch = self.router.with_leader(async |leader| {
            if self.router.is_me(&leader) {
                return self.grant().await.ok();
            }

            let mut client = self.router.shared_client(&leader)?;
            let call = client.read_index(self.router.request(&leader, Blank {}));
            // A longer silence is more likely the connection's than the leader's.
            let reply = timeout(self.consensus.call_timeout(), call).await.ok()?;
            Some(reply.ok()?.into_inner())
        });
        fetch.await
    }
}
