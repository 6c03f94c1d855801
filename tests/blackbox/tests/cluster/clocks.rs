//! Wall clocks that are wrong, by way of libfaketime.

use std::path::Path;
use std::time::Duration;

use quorate_harness::{Cluster, Node, eventually};
use serde_json::json;

use crate::directories::files_under;
use crate::membership::cluster_command;
use crate::queue::*;

const DAY_S: i64 = 86_400;

fn set_clock(node: &Node, offset_s: i64) {
    let (partial, file) = (node.root().join("clock.partial"), node.root().join("clock"));
    std::fs::write(&partial, format!("{offset_s:+}\n")).unwrap();
    std::fs::rename(partial, file).unwrap();
}

async fn cluster_with_clocks(offsets_s: [i64; 3]) -> Cluster {
    let folders = [format!("/usr/lib/{}-linux-gnu/faketime", std::env::consts::ARCH), "/usr/lib64/faketime".into()];
    let mut files = folders.iter().flat_map(|folder| files_under(Path::new(folder)));
    let library = files.find(|path| path.ends_with("libfaketimeMT.so.1")).expect("libfaketime is not installed");
    let mut cluster = Cluster::new(3, &[&PATIENT[..], &SHORT_LIVES].concat());
    for (node, offset_s) in cluster.iter_mut().zip(offsets_s) {
        set_clock(node, offset_s);
        let environment = [
            ("LD_PRELOAD", library.display().to_string()),
            ("FAKETIME_TIMESTAMP_FILE", node.root().join("clock").display().to_string()),
            ("FAKETIME_CACHE_DURATION", "1".into()),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "1".into()),
            ("NO_FAKE_STAT", "1".into()),
        ];
        node.environment = environment.map(|(name, value)| (name.to_owned(), value)).into();
    }
    cluster.start_all().await;
    cluster
}

/// A message and its claim that have an hour left are still there, and a claim of a second ends.
async fn assert_time_is_right(cluster: &Cluster) {
    let mut client = cluster[1].client();
    post(&mut client, [json!("brief")]).await;
    assert_eq!(claim(&mut client, 10, 1).await.len(), 1, "the long claim ended early");
    eventually("the short claim ends", async || (stats(&mut client).await["claimed"] == 1).then_some(())).await;
    assert_eq!(drain(&mut client).await, [json!("brief")]);
    assert!(stats(&mut client).await["oldest"]["age"].as_u64().unwrap() < 1000);
}

#[tokio::test]
async fn a_leader_whose_clock_is_a_day_off_or_jumps_harms_nothing() {
    let mut cluster = cluster_with_clocks([DAY_S, 0, 0]).await;
    post(&mut cluster[0].client(), [json!("held")]).await;
    claim(&mut cluster[0].client(), 1, 3600).await;
    cluster[1].wait_for_log("clock skew").await;
    for (leader, offset_s) in [(0, DAY_S), (0, -DAY_S), (0, 0), (2, DAY_S)] {
        cluster_command(&cluster[0], &["transfer-leader", &cluster[leader].id.to_string()]).await.succeeded();
        set_clock(&cluster[leader], offset_s);
        eventually("the new clock shows", async || {
            let skew_ms = cluster[1].status().await["nodes"][leader]["clock_skew_ms"].as_i64()?;
            ((skew_ms / 1000 - offset_s).abs() < 10).then_some(())
        })
        .await;
        tokio::time::sleep(Duration::from_secs(1)).await;
        assert_time_is_right(&cluster).await;
    }
    cluster.kill_all();
    cluster.start_all().await;
    assert_time_is_right(&cluster).await;
}

#[tokio::test]
async fn time_counts_while_the_whole_cluster_is_down() {
    let mut cluster = cluster_with_clocks([0, 0, 0]).await;
    try_post(&mut cluster[0].client(), 600, [json!("ten minutes")]).await;
    try_post(&mut cluster[0].client(), 7200, [json!("two hours")]).await;
    cluster.kill_all();
    cluster.iter().zip([3600 - DAY_S, 3600, 3600]).for_each(|(node, offset_s)| set_clock(node, offset_s));
    cluster.start_all().await;
    assert_eq!(drain(&mut cluster[0].client()).await, [json!("two hours")]);
}
