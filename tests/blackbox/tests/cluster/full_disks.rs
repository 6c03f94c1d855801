//! Disks that are nearly full. A reserve that no disk could meet stands in for one.

use quorate_harness::{Cluster, Node, eventually};
use serde_json::{Value, json};

use crate::membership::cluster_command;
use crate::queue::*;

/// Restarts a node with or without free space.
async fn set_full(node: &mut Node, is_full: bool) {
    node.kill();
    node.environment = Vec::from_iter(
        is_full.then(|| ("QUORATE_DISK_RESERVE_BYTES".into(), u64::MAX.to_string())),
    );
    node.start();
    eventually("the node listens", async || {
        node.client().get("/healthz").send().await.ok()
    })
    .await;
}

pub async fn wait_for_readiness_to_say(node: &Node, words: &str) {
    eventually(&format!("/readyz says {words:?}"), async || {
        let reply = node.client().get("/readyz").send().await.ok()?;
        (reply.status == 503 && String::from_utf8_lossy(&reply.body).contains(words)).then_some(())
    })
    .await;
}

/// A post to a queue of its own, since some go through until the node has heard.
async fn wait_for_posts(node: &Node, are_refused: bool) {
    eventually("posts are taken or refused", async || {
        let post = json!({"messages": [{"body": 0}]});
        let reply = node
            .client()
            .post("/v2/queues/probe/messages")
            .json(&post)
            .send()
            .await
            .unwrap();
        if !are_refused {
            return (reply.status == 201).then_some(());
        }
        let refusal: Value = reply.parse().unwrap();
        refusal["description"]
            .as_str()?
            .contains("nearly full")
            .then(|| assert_eq!(refusal["may_have_happened"], false))
    })
    .await;
}

#[tokio::test]
async fn one_full_disk_stops_no_post_and_its_node_catches_up_once_it_has_space() {
    let mut cluster = Cluster::of_three(&[&PATIENT[..], &SHORT_LOG].concat()).await;
    let full = cluster.follower().await;
    let full_id = cluster[full].id;
    set_full(&mut cluster[full], true).await;
    wait_for_readiness_to_say(
        &cluster[full],
        &format!("the disk of node {full_id} is nearly full: it needs"),
    )
    .await;
    wait_for_posts(&cluster[full], true).await;

    let leader = &cluster[cluster.leader().await];
    let snapshots = || leader.log().matches("sending a snapshot").count();
    let snapshots_before = snapshots();
    let log_end = cluster[full].status().await["log_last_index"]
        .as_u64()
        .unwrap();
    for node in cluster.iter().filter(|node| node.id != full_id) {
        eventually("the node knows", async || {
            (node.status().await["nodes"][full]["disk_low"] == true).then_some(())
        })
        .await;
        post(&mut node.client(), [noise(200_000)]).await;
    }
    let mut posted = 2;
    while leader.status().await["log_first_index"].as_u64().unwrap() <= log_end + 1 {
        assert!(posted < 1000, "the log is never purged");
        post(&mut leader.client(), [noise(20_000)]).await;
        posted += 1;
    }

    let refusal = cluster_command(leader, &["transfer-leader", &full_id.to_string()])
        .await
        .failed();
    assert!(refusal.contains("its disk is nearly full"), "{refusal}");
    let printed = cluster_command(leader, &["status"]).await.succeeded();
    assert!(printed.contains("disk nearly full: it needs"));
    // Long enough for the leader to offer its snapshot several times.
    tokio::time::sleep(std::time::Duration::from_secs(2)).await;
    assert_eq!(cluster[full].status().await["log_last_index"], log_end);
    assert_eq!(snapshots(), snapshots_before);

    set_full(&mut cluster[full], false).await;
    cluster[full].wait_until_ready().await;
    assert_eq!(stats(&mut cluster[full].client()).await["total"], posted);
    cluster.assert_replicas_equal().await;
}

#[tokio::test]
async fn with_one_disk_full_and_one_node_dead_workers_go_on() {
    let mut cluster = Cluster::of_three(&PATIENT).await;
    set_full(&mut cluster[2], true).await;
    wait_for_readiness_to_say(&cluster[2], "nearly full").await;
    post_numbers(&mut cluster[0].client(), 0..10).await;

    cluster[1].kill();
    for node in [&cluster[0], &cluster[2]] {
        node.wait_until_ready().await;
        wait_for_posts(node, true).await;
    }
    assert_eq!(drain(&mut cluster[2].client()).await, numbers(0..10));

    cluster[1].start();
    wait_for_posts(&cluster[0], false).await;
    wait_for_readiness_to_say(&cluster[2], "nearly full").await;
}

#[tokio::test]
async fn a_full_node_leads_only_while_no_majority_has_space() {
    let mut cluster = Cluster::of_three(&["--request-timeout-ms", "18000"]).await;
    post_numbers(&mut cluster[0].client(), 0..10).await;
    cluster.kill_all();
    for node in cluster.iter_mut() {
        set_full(node, true).await;
    }
    for node in cluster.iter() {
        node.wait_until_ready().await;
        wait_for_posts(node, true).await;
    }
    assert_eq!(drain(&mut cluster[0].client()).await, numbers(0..10));

    let full = cluster.leader().await;
    let others = [(full + 1) % 3, (full + 2) % 3];
    for index in others {
        set_full(&mut cluster[index], false).await;
        cluster[index].wait_until_ready().await;
    }
    wait_for_readiness_to_say(&cluster[full], "nearly full").await;
    assert_ne!(cluster.leader().await, full);
    for index in others {
        wait_for_posts(&cluster[index], false).await;
    }
}

#[tokio::test]
async fn a_lone_node_with_a_full_disk_refuses_posts_and_serves_workers() {
    let mut node = Node::alone(&PATIENT).await;
    post_numbers(&mut node.client(), 0..10).await;
    set_full(&mut node, true).await;
    node.wait_until_ready().await;
    wait_for_posts(&node, true).await;
    assert_eq!(drain(&mut node.client()).await, numbers(0..10));
}

#[tokio::test]
async fn a_node_that_takes_no_log_claims_nothing_that_it_could_not_deliver() {
    let mut cluster = Cluster::of_three(&["--election-timeout-ms", "2000"]).await;
    post_numbers(&mut cluster[0].client(), 0..1).await;
    cluster.assert_replicas_equal().await;
    let full = cluster.follower().await;
    cluster[full].add_flags(&["--request-timeout-ms", "1000"]);
    set_full(&mut cluster[full], true).await;
    wait_for_readiness_to_say(&cluster[full], "nearly full").await;

    // It lacks no entry so far, so nothing else would hold the claim back.
    let reply = cluster[full]
        .client()
        .post(format!("{QUEUE}/claims"))
        .send()
        .await
        .unwrap();
    assert_eq!(reply.status, 503);
    assert_eq!(reply.parse::<Value>().unwrap()["may_have_happened"], false);
    assert_eq!(
        drain(&mut cluster[(full + 1) % 3].client()).await,
        numbers(0..1)
    );
}
