//! Claims that wait through a change of leader.

use anyhow::{Result, ensure};
use tokio::task::JoinSet;

use crate::cluster::{Cluster, sleep_ms};
use crate::faults::Choices;
use crate::history::Op;

const QUEUE: &str = "awaited-long";
/// Longer than the suite's patience, so the last try at the end of a wait cannot pass for a
/// wake-up.
const WAIT_S: u64 = 60;

pub async fn across_failover(cluster: &mut Cluster, choices: &mut Choices) -> Result<()> {
    let (leader, followers) = choices.roles(cluster).await?;
    let mut waiters = JoinSet::new();
    for &node in &followers {
        let mut session = cluster.workload.session();
        waiters.spawn(async move {
            loop {
                // On a slow machine the kill may still catch the look that comes before the wait.
                let claim = Op::Claim {
                    limit: 1,
                    ttl_s: 600,
                    wait_s: WAIT_S,
                };
                let outcome = session.call(node, QUEUE, claim).await;
                if !outcome.is_error() {
                    return outcome;
                }
                sleep_ms(100).await;
            }
        });
    }
    sleep_ms(500).await;
    cluster.kill(&[leader])?;
    cluster.served_by(followers.len(), &followers).await?;
    ensure!(
        waiters.try_join_next().is_none(),
        "a wait ended with no message to take"
    );

    for &node in &followers {
        let post = async |cluster: &mut Cluster| {
            let outcome = cluster.workload.session().post(node, QUEUE, 1, 0).await;
            outcome.succeeded().then_some(())
        };
        cluster.until("a post", post).await?;
        let outcome = cluster
            .until("a waiter to be woken", async |_| waiters.try_join_next())
            .await??;
        ensure!(outcome.messages().len() == 1, "a waiter got {outcome:?}");
    }
    cluster.start(leader)
}
