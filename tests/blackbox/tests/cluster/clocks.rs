//! Wall clocks that are wrong, by way of libfaketime.

use std::time::Duration;

use quorate_harness::{Cluster, eventually};
use serde_json::{Value, json};

use crate::costs::wait_for_version_2;
use crate::fake_clock::{Faked, fake_clocks, set_clock};
use crate::membership::cluster_command;
use crate::queue::*;

const DAY_S: i64 = 86_400;

async fn cluster_with_clocks(offsets_s: [i64; 3]) -> Cluster {
    let mut cluster = Cluster::new(3, &[&PATIENT[..], &SHORT_LIVES].concat());
    for (node, offset_s) in cluster.iter_mut().zip(offsets_s) {
        fake_clocks(node, Faked::WallClock, offset_s);
    }
    cluster.start_all().await;
    cluster
}

/// A message and its claim that have an hour left are still there, and a claim of a second ends.
async fn assert_time_is_right(cluster: &Cluster) {
    let mut client = cluster[1].client();
    post(&mut client, [json!("brief")]).await;
    assert_eq!(
        claim(&mut client, 10, 1).await.len(),
        1,
        "the long claim ended early"
    );
    eventually("the short claim ends", async || {
        (stats(&mut client).await["claimed"] == 1).then_some(())
    })
    .await;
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
        cluster_command(
            &cluster[0],
            &["transfer-leader", &cluster[leader].id.to_string()],
        )
        .await
        .succeeded();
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
    cluster
        .iter()
        .zip([3600 - DAY_S, 3600, 3600])
        .for_each(|(node, offset_s)| set_clock(node, offset_s));
    cluster.start_all().await;
    assert_eq!(drain(&mut cluster[0].client()).await, [json!("two hours")]);
}

#[tokio::test]
async fn times_from_outside_go_by_the_clocks_once_they_are_set_right() {
    let cluster = cluster_with_clocks([0, 0, 0]).await;
    let mut client = cluster[0].client();
    post(&mut client, [json!("shared")]).await;
    let in_an_hour = jiff::Timestamp::now()
        .saturating_add(Duration::from_secs(3600))
        .unwrap();
    let mut share = async || {
        let request = client
            .post(format!("{QUEUE}/share"))
            .json(&json!({"expires": format!("{in_an_hour:.0}")}));
        request.send().await.unwrap()
    };

    cluster.iter().for_each(|node| set_clock(node, DAY_S));
    eventually("an hour from now is in the past", async || {
        (share().await.status == 400).then_some(())
    })
    .await;
    // The node that is asked stays a day ahead, and is outvoted.
    cluster[1..].iter().for_each(|node| set_clock(node, 0));
    let grant = eventually("it is in the future again", async || {
        share().await.into_success().ok()
    })
    .await;

    let grant: Value = grant.parse().unwrap();
    let mut client = cluster[0].client();
    let mut request = client.get(format!("{QUEUE}/messages"));
    for (name, value) in [
        ("url-signature", &grant["signature"]),
        ("url-expires", &grant["expires"]),
        ("url-methods", &grant["methods"][0]),
        ("url-paths", &grant["paths"][0]),
        ("x-project-id", &grant["project"]),
    ] {
        request = request.header(name, value.as_str().unwrap().parse().unwrap());
    }
    assert_eq!(request.send().await.unwrap().status, 200);
}

#[tokio::test]
async fn a_claim_after_an_outage_gets_the_live_messages_and_the_sweep_ends_behind_it() {
    let mut cluster = cluster_with_clocks([0, 0, 0]).await;
    wait_for_version_2(&cluster[0]).await;
    let mut client = cluster[0].client();
    try_post(&mut client, 7200, [json!("survivor")]).await;
    try_post(&mut client, 600, numbers(0..8000))
        .await
        .into_success()
        .unwrap();
    cluster.kill_all();
    cluster.iter().for_each(|node| set_clock(node, 3600));
    cluster.start_all().await;

    let mut client = cluster[1].client();
    post(&mut client, [json!("new")]).await;
    assert_eq!(drain(&mut client).await, [json!("survivor"), json!("new")]);
    assert_eq!(stats(&mut client).await["total"], 0);
    cluster.assert_replicas_equal().await;
}
