//! A node that is away for long. libfaketime makes the time pass.

use std::path::Path;
use std::time::Duration;

use quorate_harness::{Cluster, Node, eventually, write_file};

use crate::directories::files_under;
use crate::queue::*;

/// Moves the monotonic clock too.
fn set_clocks(node: &Node, offset_s: u32) {
    let draft = write_file(node.root(), "clock-draft", format!("+{offset_s}\n"));
    std::fs::rename(draft, node.root().join("clock")).unwrap();
}

#[tokio::test]
async fn a_node_that_was_away_for_minutes_is_sent_only_the_log_that_it_missed() {
    let folders = [format!("/usr/lib/{}-linux-gnu/faketime", std::env::consts::ARCH), "/usr/lib64/faketime".into()];
    let mut files = folders.iter().flat_map(|folder| files_under(Path::new(folder)));
    let library = files.find(|path| path.ends_with("libfaketimeMT.so.1")).expect("libfaketime is not installed");
    let mut cluster = Cluster::new(3, &[&PATIENT[..], &["--checkpoint-bytes", "65536"]].concat());
    for node in cluster.iter_mut() {
        set_clocks(node, 0);
        let environment = [
            ("LD_PRELOAD", library.display().to_string()),
            ("FAKETIME_TIMESTAMP_FILE", node.root().join("clock").display().to_string()),
            ("FAKETIME_CACHE_DURATION", "1".into()),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "0".into()),
            ("NO_FAKE_STAT", "1".into()),
        ];
        node.environment = environment.map(|(name, value)| (name.to_owned(), value)).into();
    }
    cluster.start_all().await;
    post_numbers(&mut cluster[0].client(), 0..10).await;
    cluster.assert_replicas_equal().await;

    let absent = cluster.follower().await;
    let present = (absent + 1) % 3;
    cluster[absent].kill();
    cluster.iter().for_each(|node| set_clocks(node, 300));
    eventually("the time has passed", async || {
        let reply = cluster[present].client().get(format!("{QUEUE}/stats")).send().await.ok()?;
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
