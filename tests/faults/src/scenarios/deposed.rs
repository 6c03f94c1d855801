//! Reads on a leader that has been replaced and has not heard of it.

use anyhow::{Context, Result, ensure};
use futures::future::join_all;
use quorate_harness::Signal;

use crate::cluster::Cluster;
use crate::faults::Choices;
use crate::faults::network::isolation;
use crate::history::{NodeId, Op, Outcome};

/// The old leader first runs on behind a partition, and is then paused behind one, so that it
/// learns nothing even from the passing of time.
pub async fn stale_reads(cluster: &mut Cluster, choices: &mut Choices) -> Result<()> {
    for is_paused in [false, true] {
        let (deposed, followers) = choices.roles(cluster).await?;
        cluster.cut(&isolation(cluster, &[deposed]))?;
        if is_paused {
            cluster.signal(&[deposed], Signal::STOP)?;
        }

        // No other client uses the queue. A timer that was due there would send the reads through
        // the log.
        let queue = format!("unseen-{}", u8::from(is_paused));
        let mut session = cluster.workload.session();
        let posted = cluster.until("the next leader to take a post", async |_| {
            let outcome = session.post(followers[0], &queue, 1, 0).await;
            outcome.messages().first().cloned()
        });
        let message = posted.await?;
        if is_paused {
            cluster.signal(&[deposed], Signal::CONT)?;
        }

        // A claim that finds nothing is a read too.
        let reads = [
            Op::Read { message },
            Op::List,
            Op::Claim {
                limit: 1,
                ttl_s: 1,
                wait_s: 0,
            },
        ];
        let outcomes = join_all(reads.map(|op| ask(cluster, deposed, &queue, op))).await;

        // The history must show that the message was still there, or it would count as lost.
        cluster.list(followers[0], &queue).await?;
        for outcome in outcomes {
            ensure!(
                matches!(outcome, Outcome::Unavailable(_)),
                "a read on the deposed leader got {outcome:?}"
            );
        }
        cluster.recover().await.context("after the partition")?;
    }
    Ok(())
}

async fn ask(cluster: &Cluster, node: NodeId, queue: &str, op: Op) -> Outcome {
    cluster.workload.session().call(node, queue, op).await
}
