//! Nodes die and come back.

use quorate_harness::{Cluster, Node, Signal, eventually};
use serde_json::{Value, json};
use tokio::task::JoinSet;

use crate::queue::*;
use crate::traffic::Traffic;

fn urls_except(cluster: &Cluster, index: usize) -> Vec<String> {
    cluster
        .iter()
        .filter(|node| node.id != cluster[index].id)
        .map(Node::url)
        .collect()
}

/// `QUORATE_TEST_MESSAGES` sets the count.
#[tokio::test]
async fn fifty_workers_on_all_nodes_get_each_message_once() {
    let count =
        std::env::var("QUORATE_TEST_MESSAGES").map_or(10_000, |count| count.parse().unwrap());
    let cluster = Cluster::of_three(&PATIENT).await;
    post_numbers(&mut cluster[0].client(), 0..count).await;

    let mut workers = JoinSet::new();
    for index in 0..50 {
        let mut here = cluster[index % 3].client();
        let mut there = cluster[(index + 1) % 3].client();
        workers.spawn(async move {
            let mut bodies = Vec::new();
            while let messages = claim(&mut here, 10, 3600).await
                && !messages.is_empty()
            {
                delete(&mut there, &bulk_delete_path(&messages)).await;
                bodies.extend(
                    messages
                        .iter()
                        .map(|message| message["body"].as_u64().unwrap()),
                );
            }
            assert!(bodies.is_sorted(), "claims take the oldest first");
            bodies
        });
    }
    let mut delivered = workers.join_all().await.concat();
    delivered.sort_unstable();
    assert!(
        delivered.iter().copied().eq(0..count),
        "a message was lost or doubled"
    );
    assert_eq!(stats(&mut cluster[2].client()).await["total"], 0);
    cluster.assert_replicas_equal().await;
    println!("50 workers on 3 nodes drained {count} messages, each exactly once");
}

#[tokio::test]
async fn what_was_acknowledged_survives_the_leader_and_then_all_nodes() {
    let mut cluster = Cluster::of_three(&PATIENT).await;
    let leader = cluster.leader().await;
    let follower = cluster.follower().await;
    post_numbers(&mut cluster[leader].client(), 0..1000).await;
    let held = claim(&mut cluster[leader].client(), 10, 3600).await;
    cluster[leader].kill();
    post_numbers(&mut cluster[follower].client(), 1000..2000).await;
    cluster.kill_all();
    cluster.start_all().await;

    assert_eq!(
        drain(&mut cluster[leader].client()).await,
        numbers(10..2000)
    );
    assert_eq!(stats(&mut cluster[follower].client()).await["claimed"], 10);
    delete(&mut cluster[follower].client(), &bulk_delete_path(&held)).await;
    cluster.assert_replicas_equal().await;
    println!(
        "2000 of 2000 messages and a claim survived kill -9 of the leader, then of all three nodes"
    );
}

#[tokio::test]
async fn clients_of_other_nodes_see_no_error_and_no_duplicate_when_the_leader_dies() {
    let mut cluster = Cluster::of_three(&["--request-timeout-ms", "18000"]).await;
    let mut traffic = Traffic::start(vec![cluster[0].url()]).await;
    for _ in 0..3 {
        let leader = cluster.leader().await;
        traffic.route_to(urls_except(&cluster, leader)).await;
        traffic.flows().await;
        cluster[leader].kill();
        traffic.flows().await;
        cluster.start_all().await;
    }
    traffic.finish().await;
    cluster.assert_replicas_equal().await;
}

#[tokio::test]
async fn a_rolling_restart_shows_no_error_while_queues_come_and_go() {
    let mut cluster =
        Cluster::of_three(&[&PATIENT[..], &["--shutdown-delay-ms", "0"]].concat()).await;
    let mut traffic = Traffic::start(vec![cluster[0].url()]).await;
    for index in 0..3 {
        traffic.route_to(urls_except(&cluster, index)).await;
        let mut other = cluster[(index + 1) % 3].client();
        let churn = async {
            for number in 0..20 {
                let path = format!("/v2/queues/churn-{index}-{number}");
                assert_eq!(other.put(&path).send().await.unwrap().status, 201);
                assert_eq!(other.delete(&path).send().await.unwrap().status, 204);
            }
        };
        tokio::join!(churn, cluster[index].stop());
        traffic.flows().await;
        cluster.start_all().await;
    }
    traffic.finish().await;
    let queues: Value = cluster[0]
        .client()
        .get("/v2/queues?with_count=true")
        .send()
        .await
        .unwrap()
        .parse()
        .unwrap();
    assert_eq!(queues["count"], 1);
    cluster.assert_replicas_equal().await;
}

#[tokio::test]
async fn a_stopping_leader_fails_readiness_hands_over_and_goes_on_serving() {
    let mut cluster =
        Cluster::of_three(&[&PATIENT[..], &["--shutdown-delay-ms", "600000"]].concat()).await;
    let leader = cluster.leader().await;
    let node = &mut cluster[leader];
    node.signal(Signal::TERM);
    eventually("another node leads", async || {
        node.status().await["leader"]
            .as_u64()
            .filter(|&id| id != node.id)
    })
    .await;

    let readiness: Value = node
        .client()
        .get("/readyz")
        .send()
        .await
        .unwrap()
        .parse()
        .unwrap();
    assert_eq!(readiness["description"], "this node is stopping");

    let reply = try_post(&mut node.client(), 60, [json!(1)]).await;
    assert_eq!(
        (reply.status.as_u16(), reply.header("connection")),
        (201, Some("close"))
    );
    node.stop().await;
}

#[tokio::test]
async fn a_node_without_a_majority_answers_503_and_says_whether_a_write_may_have_happened() {
    let mut cluster = Cluster::of_three(&["--request-timeout-ms", "1500"]).await;
    let leader = cluster.leader().await;
    cluster
        .iter_mut()
        .filter(|node| node.id != leader as u64 + 1)
        .for_each(Node::kill);
    let mut client = cluster[leader].client();
    for path in [
        "/readyz".to_owned(),
        format!("{QUEUE}/stats"),
        format!("{QUEUE}/messages"),
    ] {
        assert_eq!(client.get(path).send().await.unwrap().status, 503);
    }
    let reply = client.post(format!("{QUEUE}/claims")).send().await.unwrap();
    assert_eq!(reply.status, 503);
    assert_eq!(client.get("/healthz").send().await.unwrap().status, 200);

    // The first write may leave before the node knows that it is alone. The second cannot.
    try_post(&mut client, 3600, [json!("unknown")]).await;
    let refused = try_post(&mut client, 3600, [json!("refused")]).await;
    assert_eq!(
        (refused.status.as_u16(), refused.header("retry-after")),
        (503, Some("1"))
    );
    assert_eq!(
        refused.parse::<Value>().unwrap()["may_have_happened"],
        false
    );

    cluster.start_all().await;
    let listing = eventually("a read gets through", async || {
        client
            .get(format!("{QUEUE}/messages?echo=true"))
            .send()
            .await
            .unwrap()
            .into_success()
            .ok()
    });
    assert!(!String::from_utf8_lossy(&listing.await.body).contains("refused"));
}

#[tokio::test]
async fn a_node_that_was_away_catches_up_by_snapshot_without_an_election() {
    let mut cluster = Cluster::of_three(&[&PATIENT[..], &SHORT_LOG].concat()).await;
    let leader = cluster.leader().await;
    let away = cluster.follower().await;
    let mut client = cluster[leader].client();
    post_numbers(&mut client, 0..100).await;

    // Until then the leader takes the node to be working through its first snapshot, and keeps more
    // log for it.
    eventually("the leader has seen the node catch up", async || {
        let status = cluster[leader].status().await;
        (status["nodes"][away]["applied_index"] == status["log_last_index"]).then_some(())
    })
    .await;
    cluster[away].kill();
    let before = cluster[leader].status().await;
    let snapshots = cluster[away].log().matches("installing a snapshot").count();
    assert_eq!(drain(&mut client).await.len(), 100);

    let mut posted = 0;
    eventually("the log is purged past the absent node", async || {
        posted += post(&mut client, [noise(100_000)]).await.len();
        (cluster[leader].status().await["log_first_index"].as_u64()
            > before["log_last_index"].as_u64().map(|last| last + 1))
        .then_some(())
    })
    .await;

    cluster.start_all().await;
    assert_eq!(stats(&mut cluster[away].client()).await["total"], posted);
    assert!(cluster[away].log().matches("installing a snapshot").count() > snapshots);
    assert_eq!(cluster[leader].status().await["term"], before["term"]);
    cluster.assert_replicas_equal().await;
    cluster.kill_all();
    cluster.start_all().await;
    cluster.assert_replicas_equal().await;
    assert_eq!(drain(&mut cluster[away].client()).await.len(), posted);
}

#[tokio::test]
async fn a_claim_whose_worker_and_leader_are_gone_expires() {
    let mut cluster = Cluster::of_three(&[&PATIENT[..], &SHORT_LIVES].concat()).await;
    let leader = cluster.leader().await;
    let follower = cluster.follower().await;
    post_numbers(&mut cluster[leader].client(), 0..1).await;
    let started = std::time::Instant::now();
    let lost = claim(&mut cluster[leader].client(), 1, 5).await;
    cluster[leader].kill();

    let mut client = cluster[follower].client();
    let again = eventually("the claim expires", async || {
        claim(&mut client, 1, 3600).await.pop()
    })
    .await;
    assert!(started.elapsed().as_millis() >= 4900, "it expired early");
    assert_eq!(again["id"], lost[0]["id"]);
    assert_eq!(
        client.delete(href(&lost[0])).send().await.unwrap().status,
        400
    );
}
