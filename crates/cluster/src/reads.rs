//! Read indexes, shared among the reads that wait for one.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use tokio::sync::{Notify, watch};

use crate::proto::ReadPoint;

#[derive(Default)]
pub(crate) struct ReadRounds {
    started: AtomicU64,
    wanted: Notify,
    /// The last round that succeeded, and its result.
    finished: watch::Sender<(u64, ReadPoint)>,
}

impl ReadRounds {
    /// Waits for a round that starts after this call: an earlier one could miss a write that was
    /// just answered.
    pub async fn next(&self) -> ReadPoint {
        let mut finished = self.finished.subscribe();
        let last_started = self.started.load(SeqCst);
        self.wanted.notify_one();
        finished
            .wait_for(|(round, _)| *round > last_started)
            .await
            .expect("`self` keeps the channel open")
            .1
    }

    /// Runs one round at a time for as long as someone waits. `fetch` must pause before it fails.
    pub async fn serve<F: Future<Output = Option<ReadPoint>>>(&self, fetch: impl Fn() -> F) -> ! {
        loop {
            self.wanted.notified().await;
            while self.finished.receiver_count() > 0 {
                let round = self.started.fetch_add(1, SeqCst) + 1;
                if let Some(point) = fetch().await {
                    self.finished.send_replace((round, point));
                    break;
                }
            }
        }
    }
}
