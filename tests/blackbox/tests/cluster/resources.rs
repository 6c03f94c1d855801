//! The log, the disk and memory stay bounded.

use std::time::{Duration, Instant};

use quorate_harness::{Cluster, Node, PATIENCE, Signal, eventually};
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::directories::files_under;
use crate::queue::*;

fn stored_bytes(node: &Node) -> u64 {
    files_under(&node.data_dir())
        .iter()
        .filter_map(|path| path.metadata().ok())
        .map(|file| file.len())
        .sum()
}

async fn wait_for_space(node: &Node) {
    eventually("the disk space comes back", async || {
        (stored_bytes(node) < 2 << 20).then_some(())
    })
    .await;
}

#[tokio::test]
async fn polling_empty_queues_writes_nothing() {
    let cluster = Cluster::of_three(&PATIENT).await;
    post_numbers(&mut cluster[0].client(), 0..10).await;
    claim(&mut cluster[1].client(), 5, 3600).await;
    drain(&mut cluster[2].client()).await;
    cluster.assert_replicas_equal().await;

    let before = cluster[0].status().await["log_last_index"].clone();
    for round in 0..300 {
        let mut client = cluster[round % 3].client();
        assert!(claim(&mut client, 10, 60).await.is_empty());
        let reply = client
            .post("/v2/queues/absent/claims")
            .send()
            .await
            .unwrap();
        assert_eq!(reply.status, 204);

        let reply = client
            .delete(format!("{QUEUE}/messages?pop=1"))
            .send()
            .await
            .unwrap();
        assert_eq!(reply.body, r#"{"messages":[]}"#);
        assert_eq!(stats(&mut client).await["claimed"], 5);
    }
    assert_eq!(cluster[0].status().await["log_last_index"], before);
}

#[tokio::test]
async fn expired_purged_and_deleted_messages_give_their_space_back() {
    let node = Node::alone(&[&PATIENT[..], &SHORT_LIVES, &SHORT_LOG].concat()).await;
    let mut client = node.client();
    for (queue, ttl) in [("expires", 8), ("purged", 3600), ("deleted", 3600)] {
        for _ in 0..30 {
            let post = json!({"messages": vec![json!({"ttl": ttl, "body": noise(20_000)}); 10]});
            let reply = client
                .post(format!("/v2/queues/{queue}/messages"))
                .json(&post)
                .send()
                .await
                .unwrap();
            assert_eq!(reply.status, 201);
        }
    }

    eventually("the messages are on disk", async || {
        (stored_bytes(&node) > 5 << 20).then_some(())
    })
    .await;
    client.post("/v2/queues/purged/purge").send().await.unwrap();
    client.delete("/v2/queues/deleted").send().await.unwrap();
    wait_for_space(&node).await;
}

#[tokio::test]
async fn one_held_message_and_a_stalled_listing_pin_no_space() {
    let node = Node::alone(&[&PATIENT[..], &SHORT_LOG].concat()).await;
    let mut client = node.client();
    post(&mut client, [json!("held")]).await;

    let held = claim(&mut client, 1, 3600).await;
    let mut lister = node.client();
    let _unread = lister
        .get(format!("{QUEUE}/messages?echo=true&include_claimed=true"))
        .stream()
        .await
        .unwrap();
    for _ in 0..10 {
        for _ in 0..10 {
            post(&mut client, (0..100).map(|_| noise(1000))).await;
        }
        assert_eq!(drain(&mut client).await.len(), 1000);
    }
    wait_for_space(&node).await;
    assert_eq!(
        client.delete(href(&held[0])).send().await.unwrap().status,
        204
    );
}

#[tokio::test]
async fn a_backlog_and_many_queues_survive_a_restart() {
    let mut node = Node::alone(&PATIENT).await;
    post_numbers(&mut node.client(), 0..50_000).await;
    let mut creators = JoinSet::new();
    for creator in 0..40 {
        let mut client = node.client();
        creators.spawn(async move {
            for number in 0..100 {
                let reply = client
                    .put(format!("/v2/queues/q-{creator}-{number}"))
                    .send()
                    .await
                    .unwrap();
                assert_eq!(reply.status, 201);
            }
        });
    }
    creators.join_all().await;
    node.kill();
    node.start();
    node.wait_until_ready().await;

    let mut client = node.client();
    let reply = client
        .get("/v2/queues?with_count=true")
        .send()
        .await
        .unwrap();
    assert_eq!(reply.parse::<Value>().unwrap()["count"], 4001);
    assert_eq!(stats(&mut client).await["total"], 50_000);
    assert_eq!(claim(&mut client, 1, 60).await[0]["body"], 0);
}

#[tokio::test]
async fn writes_past_the_bound_are_turned_away_and_the_rest_go_through() {
    let cluster = Cluster::of_three(&[
        "--max-pending-bytes",
        "1000000",
        "--request-timeout-ms",
        "18000",
    ])
    .await;
    cluster[1..]
        .iter()
        .for_each(|node| node.signal(Signal::STOP));

    let mut posts = JoinSet::new();
    for _ in 0..30 {
        let mut client = cluster[0].client();
        posts.spawn(async move { try_post(&mut client, 3600, [noise(100_000)]).await });
    }

    // Seven fit in the three quarters that posts may have.
    for _ in 0..23 {
        let refused = posts.join_next().await.unwrap().unwrap();
        assert_eq!(
            (refused.status.as_u16(), refused.header("retry-after")),
            (503, Some("1"))
        );
        assert!(String::from_utf8_lossy(&refused.body).contains("too many requests waiting"));
    }
    cluster[1..]
        .iter()
        .for_each(|node| node.signal(Signal::CONT));
    assert!(
        posts
            .join_all()
            .await
            .iter()
            .all(|reply| reply.status == 201)
    );
    assert_eq!(stats(&mut cluster[1].client()).await["total"], 7);
}

#[tokio::test]
async fn a_frozen_follower_does_not_keep_the_log_growing() {
    let cluster = Cluster::of_three(&[&PATIENT[..], &SHORT_LOG].concat()).await;
    let leader = cluster.leader().await;
    let frozen = cluster.follower().await;
    cluster[frozen].signal(Signal::STOP);
    let mut client = cluster[leader].client();
    for _ in 0..40 {
        post(&mut client, [noise(200_000)]).await;
        drain(&mut client).await;
    }
    wait_for_space(&cluster[leader]).await;
    cluster[frozen].signal(Signal::CONT);
    cluster.assert_replicas_equal().await;
}

#[tokio::test]
async fn the_leader_pauses_between_calls_to_a_dead_follower() {
    let mut cluster = Cluster::of_three(&PATIENT).await;
    let leader = cluster.leader().await;
    let dead = cluster.follower().await;
    cluster[dead].kill();
    post(
        &mut cluster[leader].client(),
        [json!("for the dead node too")],
    )
    .await;

    let port = TcpListener::bind(("127.0.0.1", cluster[dead].peer.number))
        .await
        .unwrap();
    let started = Instant::now();
    for _ in 0..60 {
        timeout(PATIENCE, port.accept()).await.unwrap().unwrap();
    }

    // A slow machine only makes this safer.
    assert!(
        started.elapsed() > Duration::from_millis(600),
        "60 calls in {:?}",
        started.elapsed()
    );
}

#[tokio::test]
async fn restarts_do_not_add_to_the_log_that_is_kept_for_a_dead_node() {
    let limits = [
        "--checkpoint-bytes",
        "65536",
        "--log-retain-bytes",
        "1000000",
        "--request-timeout-ms",
        "18000",
    ];
    let mut cluster = Cluster::of_three(&limits).await;
    cluster[2].kill();
    let mut first_post_index = None;

    // No one run of a node writes as much as may be kept.
    for _ in 0..3 {
        cluster[..2].iter_mut().for_each(Node::kill);
        cluster[..2].iter_mut().for_each(Node::start);
        cluster[0].wait_until_ready().await;
        for _ in 0..8 {
            post(&mut cluster[0].client(), [noise(100_000)]).await;
            first_post_index =
                first_post_index.or(cluster[0].status().await["log_last_index"].as_u64());
        }
    }
    eventually("the oldest posts are purged", async || {
        (cluster[0].status().await["log_first_index"].as_u64() > first_post_index).then_some(())
    })
    .await;
}
