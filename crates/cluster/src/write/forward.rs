//! Streams this node's proposals to whichever node leads.

use std::sync::Arc;

use futures::StreamExt;

use super::group_commit::GroupCommit;
use super::outbox::Outbox;
use crate::error::Failure;
use crate::leader::{LeaderRouter, ReadIndex};
use crate::proto::ProposalFrame;

/// Keeps a stream open from the outbox to the leader. When the leader changes or the call fails, it
/// opens another, which starts with every proposal that has not been applied.
pub(crate) async fn forward_proposals(
    outbox: Arc<Outbox>,
    router: Arc<LeaderRouter>,
    read_index: Arc<ReadIndex>,
    group_commit: Arc<GroupCommit>,
) -> Result<(), Failure> {
    loop {
        let forward = router.with_leader(async |leader| {
            // Commands stay unsent, and so can be refused for certain, until a majority is known to
            // be there. It also keeps a node that is far behind from having its outcomes skipped by
            // a snapshot.
            read_index.catch_up().await;

            if router.is_me(&leader) {
                group_commit.append(outbox.open_stream()).await;
            } else {
                let mut client = router.dedicated_client(&leader)?;
                let frames = outbox
                    .open_stream()
                    .map(|proposal| ProposalFrame { proposal });
                client.propose(router.request(&leader, frames)).await.ok()?;
            }
            None::<()>
        });

        router.while_following_log(forward).await;
        outbox.close_stream();
    }
}
