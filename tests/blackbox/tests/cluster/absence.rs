//! A node that is away for long. libfaketime makes the time pass.

use std::time::Duration;

use quorate_harness::{Cluster, Node, eventually};

use crate::fake_clock::{Faked, fake_clocks, set_clock};
use crate::queue::*;

#[tokio::test]
async fn a_node_that_was_away_for_minutes_is_sent_only_the_log_that_it_missed() {
    let mut cluster = Cluster::new(
        3,
        &[&PATIENT[..], &["--checkpoint-bytes", "65536"]].concat(),
    );
    for node in cluster.iter_mut() {
        fake_clocks(node, Faked::WallAndMonotonicClocks, 0);
    }
    cluster.start_all().await;
    post_numbers(&mut cluster[0].client(), 0..10).await;
    cluster.assert_replicas_equal().await;

    let absent = cluster.follower().await;
    let present = (absent + 1) % 3;
    cluster[absent].kill();
    cluster.iter().for_each(|node| set_clock(node, 300));
    eventually("the time has passed", async || {
        let reply = cluster[present]
            .client()
            .get(format!("{QUEUE}/stats"))
            .send()
            .await
            .ok()?;
        let age = reply.parse::<serde_json::Value>().ok()?["messages"]["oldest"]["age"].as_u64()?;
        (age >= 300).then_some(())
    })
    .await;

    // Each post is followed by a checkpoint, and by a chance to purge the log.
    for _ in 0..3 {
        post(&mut cluster[present].client(), [noise(100_000)]).await;
        tokio::time::sleep(Duration::from_millis(500)).await;
    }

    let snapshots = |node: &Node| node.log().matches("installing a snapshot").count();
    let snapshots_before = snapshots(&cluster[absent]);
    cluster.start_all().await;
    assert_eq!(stats(&mut cluster[absent].client()).await["total"], 13);
    assert_eq!(snapshots(&cluster[absent]), snapshots_before);
}
