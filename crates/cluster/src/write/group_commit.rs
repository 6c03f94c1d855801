//! The leader appends the proposals of all nodes, in batches.
//!
//! An append costs every node an fsync and several messages, whatever it holds. So proposals that
//! come while one batch is uncommitted go into the next together. A lone proposal still leaves at
//! once, and batches overlap as soon as there is enough to fill one.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::FuturesUnordered;
use futures::{Stream, StreamExt};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::clock::SharedClock;
use crate::error::Failure;
use crate::proto::StampedProposal;
use crate::raft::Consensus;

const FULL_BATCH_BYTES: usize = 1 << 20;
const FULL_BATCHES_IN_FLIGHT_MAX: usize = 16;
const PROPOSALS_WAITING_MAX: usize = 64;

/// A proposal, and how to tell its stream that it may not have been committed.
pub(crate) type Submission = (Bytes, CancellationToken);

pub(crate) struct GroupCommit {
    consensus: Arc<Consensus>,
    clock: Arc<SharedClock>,
    commit_timeout: Duration,
    submissions: mpsc::Sender<Submission>,
}

impl GroupCommit {
    /// The receiver is for [`run`](Self::run).
    pub fn new(
        consensus: Arc<Consensus>,
        clock: Arc<SharedClock>,
        commit_timeout: Duration,
    ) -> (Arc<Self>, mpsc::Receiver<Submission>) {
        let (submissions, receiver) = mpsc::channel(PROPOSALS_WAITING_MAX);
        let group_commit = Self {
            consensus,
            clock,
            commit_timeout,
            submissions,
        };
        (Arc::new(group_commit), receiver)
    }

    /// As the leader, takes one node's proposals until they end or one fails.
    pub async fn append(&self, proposals: impl Stream<Item = Bytes>) {
        let failed = CancellationToken::new();
        let mut proposals = std::pin::pin!(proposals);
        let submit_all = async {
            while let Some(proposal) = proposals.next().await {
                let submission = (proposal, failed.clone());
                if self.submissions.send(submission).await.is_err() {
                    break;
                }
            }
        };
        failed.run_until_cancelled(submit_all).await;
    }

    /// Gathers the proposals into batches, and commits them.
    pub async fn run(
        self: Arc<Self>,
        mut submissions: mpsc::Receiver<Submission>,
    ) -> Result<(), Failure> {
        let mut in_flight = FuturesUnordered::new();
        let mut batch = Vec::new();
        let mut batch_bytes = 0;
        loop {
            let is_full = batch_bytes >= FULL_BATCH_BYTES || batch.len() >= PROPOSALS_WAITING_MAX;
            let in_flight_max = if is_full {
                FULL_BATCHES_IN_FLIGHT_MAX
            } else {
                1
            };
            if !batch.is_empty() && in_flight.len() < in_flight_max {
                in_flight.push(self.commit(std::mem::take(&mut batch)));
                batch_bytes = 0;
                continue;
            }

            let counted = batch.len();
            self.consensus.expect_next_write(counted > 0);
            tokio::select! {
                biased;
                _ = submissions.recv_many(&mut batch, PROPOSALS_WAITING_MAX), if !is_full => {
                    for (proposal, _) in &batch[counted..] {
                        batch_bytes += proposal.len();
                    }
                }
                Some(()) = in_flight.next() => {}
            }
        }
    }

    /// Stamps a batch with the time and writes it. If that fails, it ends the streams that the
    /// proposals came from, so that their nodes send them again.
    async fn commit(&self, batch: Vec<Submission>) {
        let (proposals, streams): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
        let write = async {
            let stamp = Some(self.clock.stamp()?);
            let stamped = proposals
                .into_iter()
                .map(|proposal| StampedProposal { stamp, proposal });
            self.consensus.write(stamped.collect()).await
        };

        // A leader that is cut off never learns what became of its last batch, and must not wait
        // for that if it leads again.
        let written = timeout(self.commit_timeout, write).await;
        if !matches!(written, Ok(Ok(()))) {
            streams.iter().for_each(CancellationToken::cancel);
        }
    }
}
