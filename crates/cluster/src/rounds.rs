//! The leader's group commit.
//!
//! An append costs every node an fsync and several messages, whatever it holds. So proposals that
//! come while one round is uncommitted go into the next together. A lone proposal still leaves at
//! once, and rounds overlap as soon as there is enough to fill one.

use bytes::Bytes;
use futures::stream::FuturesUnordered;
use futures::{Stream, StreamExt};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use crate::member::Member;
use crate::proto::StampedProposal;

const FULL_ROUND_BYTES: usize = 1 << 20;
const ROUNDS_IN_FLIGHT_MAX: usize = 16;
pub(crate) const PROPOSALS_WAITING_MAX: usize = 64;

/// A proposal, and how to tell its link that it may not have been committed.
pub(crate) type Offer = (Bytes, CancellationToken);

impl Member {
    /// As the leader, takes one link's proposals until they end or one fails.
    pub async fn append_proposals(&self, proposals: impl Stream<Item = Bytes>) {
        let (failed, mut proposals) = (CancellationToken::new(), std::pin::pin!(proposals));
        let offer_all = async {
            while let Some(proposal) = proposals.next().await
                && self.offers.send((proposal, failed.clone())).await.is_ok()
            {}
        };
        failed.run_until_cancelled(offer_all).await;
    }

    pub async fn run_rounds(&self, mut offers: mpsc::Receiver<Offer>) -> ! {
        let (mut rounds, mut next, mut next_bytes) = (FuturesUnordered::new(), Vec::new(), 0);
        loop {
            let is_full = next_bytes >= FULL_ROUND_BYTES || next.len() >= PROPOSALS_WAITING_MAX;
            if !next.is_empty() && rounds.len() < if is_full { ROUNDS_IN_FLIGHT_MAX } else { 1 } {
                rounds.push(self.commit(std::mem::take(&mut next)));
                next_bytes = 0;
                continue;
            }
            let known = next.len();
            self.consensus.expect_next_write(known > 0);
            tokio::select! {
                biased;
                _ = offers.recv_many(&mut next, PROPOSALS_WAITING_MAX), if !is_full => {
                    next_bytes += next[known..].iter().map(|(proposal, _)| proposal.len()).sum::<usize>();
                }
                Some(()) = rounds.next() => {}
            }
        }
    }

    async fn commit(&self, round: Vec<Offer>) {
        let (proposals, links): (Vec<_>, Vec<_>) = round.into_iter().unzip();
        let committed = async {
            let stamp = Some(self.stamp()?);
            self.consensus
                .write(
                    proposals
                        .into_iter()
                        .map(|proposal| StampedProposal { stamp, proposal })
                        .collect(),
                )
                .await
        };
        // A leader that is cut off never learns what became of its last round, and must not wait
        // for that if it leads again.
        if !matches!(
            tokio::time::timeout(self.host.config.request_timeout, committed).await,
            Ok(Ok(()))
        ) {
            links.iter().for_each(CancellationToken::cancel);
        }
    }
}
