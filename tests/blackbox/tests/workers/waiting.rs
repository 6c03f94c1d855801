//! `POST .../claims?wait=N`.

use std::time::{Duration, Instant};

use futures::future::join_all;
use quorate_harness::{Cluster, Node};
use serde_json::json;
use tokio::task::JoinHandle;

use crate::support::*;

const VERSIONS: [&str; 3] = ["v1", "v1.1", "v2"];

async fn waiter_in(version: &str, caller: &Caller, queue: &str) -> JoinHandle<Answer> {
    let request = format!("POST /{version}/queues/{queue}/claims?{FOREVER}");
    caller
        .start_waiting(request, json!({"ttl": 300, "grace": 60}))
        .await
}

/// A node tells the leader of its waiters in order, so waking a later one shows that the earlier
/// ones are in line.
async fn let_waiters_reach_the_leader(callers: &[Caller]) {
    for caller in callers {
        let waiter = caller.waiter("barrier").await;
        caller.post("barrier", 0).await;
        waiter.await.unwrap().is(201);
    }
}

async fn log_length(cluster: &Cluster) -> u64 {
    cluster[cluster.leader().await].status().await["log_last_index"]
        .as_u64()
        .unwrap()
}

#[tokio::test]
async fn all_that_makes_a_message_ready_wakes_a_waiter_in_every_version() {
    let (_cluster, callers) = three_nodes(&[]).await;
    // Each version waits on a node of its own, and is woken through another.
    let versions = VERSIONS.iter().enumerate().map(async |(index, version)| {
        let here = &callers[index];
        let there = &callers[(index + 1) % 3];
        let name = |cause| format!("{cause}-{index}");

        let queue = name("post");
        there.create(&queue, json!({})).await;
        let waiter = waiter_in(version, here, &queue).await;
        there.post(&queue, "posted").await;
        let claim = waiter.await.unwrap().is(201);
        assert_eq!(claim.bodies(), ["posted"]);
        assert!(
            claim
                .location()
                .starts_with(&format!("/{version}/queues/{queue}/claims/"))
        );

        let waiter = waiter_in(version, here, &queue).await;
        there.release(&claim, "").await;
        let claim = waiter.await.unwrap().is(201);
        assert_eq!(claim.bodies(), ["posted"], "after a release");

        let waiter = waiter_in(version, here, &queue).await;
        there
            .send(format!("PATCH {}", claim.location()), json!({"ttl": 1}))
            .await
            .is(204);
        assert_eq!(
            waiter.await.unwrap().bodies(),
            ["posted"],
            "after the claim's expiry"
        );

        let queue = name("delay");
        there
            .create(&queue, json!({"_default_message_delay": 1}))
            .await;
        let waiter = waiter_in(version, here, &queue).await;
        let started = Instant::now();
        there.post(&queue, "delayed").await;
        assert_eq!(waiter.await.unwrap().bodies(), ["delayed"]);
        assert!(started.elapsed() >= Duration::from_millis(900));

        let queue = name("failing");
        let dead = name("dead");
        there.create(&dead, json!({})).await;
        there
            .create(
                &queue,
                json!({"_max_claim_count": 1, "_dead_letter_queue": dead}),
            )
            .await;
        there.post(&queue, "poison").await;
        let waiter = waiter_in(version, here, &dead).await;
        there
            .release(&there.claim(&queue, "").await.is(201), "")
            .await;
        there.claim(&queue, "").await.is(204);
        assert_eq!(waiter.await.unwrap().bodies(), ["poison"]);
    });
    join_all(versions).await;
}

#[tokio::test]
async fn a_wait_is_up_to_a_minute_and_ends_with_204() {
    let node = Node::alone(&["--request-timeout-ms", "60000"]).await;
    let caller = Caller::of(&node);
    caller.create("q", json!({})).await;
    join_all(VERSIONS.map(async |version| {
        let claim = async |wait: &str| {
            caller
                .send(
                    format!("POST /{version}/queues/q/claims?wait={wait}"),
                    json!({"ttl": 60, "grace": 60}),
                )
                .await
        };
        for wait in ["61", "-1", "soon"] {
            assert!(claim(wait).await.is(400).text().contains("wait"));
        }
        claim("0").await.is(204);
        let started = Instant::now();
        claim("1").await.is(204);
        assert!(started.elapsed() >= Duration::from_secs(1));
    }))
    .await;
    caller.post("q", "there already").await;
    assert_eq!(
        caller.claim("q", "wait=60").await.bodies(),
        ["there already"]
    );
}

#[tokio::test]
async fn a_waiter_outlasts_its_queue_and_sees_only_its_project() {
    let (_node, caller) = lone_node(&[]).await;
    let waiter = caller.waiter("q").await;
    caller.create("q", json!({})).await;
    caller.call("DELETE /v2/queues/q").await.is(204);
    caller
        .with("x-project-id", "other")
        .post("q", "theirs")
        .await;
    caller.post("q", "ours").await;
    assert_eq!(waiter.await.unwrap().bodies(), ["ours"]);
}

#[tokio::test]
async fn waiters_are_served_in_order_across_nodes_and_those_that_left_take_nothing() {
    let (_cluster, callers) = three_nodes(&[]).await;
    for caller in &callers {
        caller.waiter("q").await.abort();
        caller.wait_for_metric("quorate_waiting_claims", 0).await;
    }
    callers[0].post("q", "untouched").await;
    assert_eq!(callers[1].claim("q", "").await.bodies(), ["untouched"]);

    let mut waiters = Vec::new();
    for index in [2, 0, 1, 1, 0, 2, 0] {
        waiters.push(callers[index].waiter("q").await);
    }
    waiters.remove(0).abort();
    callers[2]
        .wait_for_metric("quorate_waiting_claims", 1)
        .await;
    let_waiters_reach_the_leader(&callers).await;
    for (number, waiter) in waiters.into_iter().enumerate() {
        callers[number % 3].post("q", number).await;
        assert_eq!(waiter.await.unwrap().bodies(), [number]);
    }
}

#[tokio::test]
async fn waiting_writes_nothing_and_one_message_wakes_one_waiter() {
    let (cluster, callers) = three_nodes(&[]).await;
    callers[0].create("q", json!({})).await;
    let before = log_length(&cluster).await;
    let waiters = Vec::from_iter((0..30).map(|index| {
        let caller = callers[index % 3].clone();
        tokio::spawn(async move { caller.claim("q", &format!("limit=1&{FOREVER}")).await })
    }));
    for caller in &callers {
        caller.wait_for_metric("quorate_waiting_claims", 10).await;
    }
    join_all(
        callers
            .iter()
            .map(async |caller| caller.claim("q", "wait=1").await.is(204)),
    )
    .await;
    assert_eq!(log_length(&cluster).await, before);

    callers[0].post("q", 0).await;
    until("a waiter is served", async || {
        waiters.iter().any(JoinHandle::is_finished)
    })
    .await;
    // Time for any others that were woken to write their claims.
    callers[1].claim("q", "wait=1").await.is(204);
    assert_eq!(
        log_length(&cluster).await,
        before + 2,
        "one post and one claim"
    );

    callers[0].post_numbers("q", 1..30).await;
    let mut bodies = Vec::from_iter(
        join_all(waiters)
            .await
            .into_iter()
            .flat_map(|claim| claim.unwrap().bodies()),
    );
    bodies.sort_by_key(|body| body.as_u64());
    assert_eq!(bodies, numbers(0..30));
}

#[tokio::test]
async fn waiters_keep_their_places_when_the_leader_is_killed() {
    let (mut cluster, callers) = three_nodes(&[]).await;
    let leader = cluster.leader().await;
    let followers = [1, 2].map(|step| callers[(leader + step) % 3].clone());
    let waiters = [
        followers[1].waiter("q").await,
        followers[0].waiter("q").await,
        followers[1].waiter("q").await,
    ];
    kill_leader(&mut cluster).await;
    let_waiters_reach_the_leader(&followers).await;

    for (number, waiter) in waiters.into_iter().enumerate() {
        followers[0].post("q", number).await;
        assert_eq!(waiter.await.unwrap().bodies(), [number]);
    }
}

#[tokio::test]
async fn a_graceful_stop_ends_that_nodes_waits_with_204() {
    let (mut cluster, callers) = three_nodes(&[]).await;
    let leader = cluster.leader().await;
    let follower = &callers[(leader + 1) % 3];
    let ended = callers[leader].waiter("q").await;
    let staying = follower.waiter("q").await;
    cluster[leader].stop().await;
    ended.await.unwrap().is(204);
    follower.post("q", "after").await;
    assert_eq!(staying.await.unwrap().bodies(), ["after"]);
}
