//! Trying again later: a release with a delay, and the redrive of dead letters.

use std::ops::Range;
use std::time::{Duration, Instant};

use quorate_harness::{PATIENCE, eventually};
use serde_json::{Value, json};

use crate::support::*;

/// Makes a queue that allows one try, and has these numbers fail in it and move to the queue
/// `dead`.
pub async fn dead_letters(caller: &Caller, queue: &str, range: Range<u64>) {
    caller
        .create(queue, json!({"_dead_letter_queue": "dead"}))
        .await;
    caller.post_numbers(queue, range).await;
    while caller.count(queue, "total").await > 0 {
        let claim = caller.claim(queue, "limit=100").await.is(201);
        caller.release(&claim, "dead_letter=true").await;
    }

    // Only now, because messages on their last try are claimed one at a time.
    let one_try = json!([{"op": "add", "path": "/metadata/_max_claim_count", "value": 1}]);
    caller
        .with(
            "content-type",
            "application/openstack-messaging-v2.0-json-patch",
        )
        .send(format!("PATCH /v2/queues/{queue}"), one_try)
        .await
        .is(200);
}

/// Follows the markers, and gives the number moved.
async fn redrive(caller: &Caller, queue: &str, mut body: Value) -> u64 {
    let mut moved = 0;
    loop {
        let step = caller
            .send(format!("POST /v2/queues/{queue}/redrive"), &body)
            .await
            .is(200)
            .json();
        moved += step["moved"].as_u64().unwrap();
        body["marker"] = step["marker"].clone();
        if body["marker"].is_null() {
            return moved;
        }
    }
}

#[tokio::test]
async fn a_release_with_a_delay_holds_the_messages_back() {
    let (_node, caller) = lone_node(&[]).await;
    for version in ["v1", "v1.1", "v2"] {
        caller.post_numbers("q", 0..2).await;
        let claim = caller
            .claim("q", "")
            .await
            .location()
            .replace("v2", version);
        for delay in ["-1", "901", "later"] {
            caller
                .call(format!("DELETE {claim}?delay={delay}"))
                .await
                .is(400);
        }
        caller.call(format!("GET {claim}")).await.is(200);
        caller
            .call(format!("DELETE {claim}?delay=900"))
            .await
            .is(204);
        caller.call(format!("GET {claim}")).await.is(404);
        caller.claim("q", "").await.is(204);
    }
    assert_eq!(caller.count("q", "total").await, 6);

    caller.post("q", "soon").await;
    let claim = caller.claim("q", "").await;
    let started = Instant::now();
    caller.release(&claim, "delay=1").await;
    assert_eq!(caller.claim("q", FOREVER).await.bodies(), ["soon"]);
    assert!(started.elapsed() >= Duration::from_millis(900));
}

#[tokio::test]
async fn dead_letters_go_back_where_they_came_from_with_their_counts_reset() {
    let (_node, caller) = lone_node(&[]).await;
    dead_letters(&caller, "a", 0..3).await;
    dead_letters(&caller, "b", 3..5).await;
    caller.post("dead", "posted here").await;
    let held = caller.claim("dead", "limit=1").await;
    let waiter = caller.waiter("b").await;
    assert_eq!(redrive(&caller, "dead", json!({})).await, 4);
    assert_eq!(waiter.await.unwrap().bodies(), [3]);
    assert_eq!(caller.claim_all("b").await, [4]);
    let answer = caller.call(format!("GET {}", held.location())).await;
    assert_eq!(answer.bodies(), [0]);
    assert_eq!(caller.claim_all("dead").await, ["posted here"]);

    // They have one claim again, and no more.
    for number in [1, 2] {
        let claim = caller.claim("a", "").await;
        assert_eq!(claim.bodies(), [number]);
        caller.release(&claim, "").await;
    }
    caller.claim("a", "").await.is(204);
    assert_eq!(caller.claim_all("dead").await, [1, 2]);
}

#[tokio::test]
async fn a_redrive_can_name_its_queue() {
    let (_node, caller) = lone_node(&[]).await;
    dead_letters(&caller, "a", 0..3).await;
    for bad in [
        json!({"queue": "dead"}),
        json!({"queue": "a b"}),
        json!({"queue": 7}),
        json!({"marker": "x"}),
        json!([]),
    ] {
        caller
            .send("POST /v2/queues/dead/redrive", bad)
            .await
            .is(400);
    }
    assert_eq!(redrive(&caller, "dead", json!({"queue": "new"})).await, 3);
    assert_eq!(caller.claim_all("new").await, numbers(0..3));
    assert_eq!(
        (
            caller.count("a", "total").await,
            caller.count("dead", "total").await
        ),
        (0, 0)
    );
    let answer = caller.call("POST /v2/queues/dead/redrive").await.is(200);
    assert_eq!(answer.json()["moved"], 0);
}

#[tokio::test]
async fn a_redrive_across_a_leader_kill_loses_and_doubles_nothing() {
    const COUNT: u64 = 4000;
    let (mut cluster, callers) = three_nodes(&[]).await;
    let leader = cluster.leader().await;
    let follower = &callers[(leader + 1) % 3];
    dead_letters(&callers[leader], "jobs", 0..COUNT).await;
    let mut client = follower.0.clone();
    let first = tokio::spawn(async move {
        client
            .post("/v2/queues/dead/redrive")
            .timeout(PATIENCE)
            .send()
            .await
    });

    // No pause between looks, so that the kill falls between two steps.
    while !first.is_finished() && callers[leader].count("jobs", "total").await == 0 {}
    cluster[leader].kill();

    let status = first.await.unwrap().unwrap().status;
    assert!(status == 200 || status == 503, "{status}");
    eventually("the rest is moved", async || {
        follower.call("POST /v2/queues/dead/redrive").await;
        (follower.count("dead", "total").await == 0).then_some(())
    })
    .await;
    assert!(
        follower.claim_all("jobs").await == numbers(0..COUNT),
        "a message was lost, doubled or out of order"
    );
    cluster.assert_replicas_equal().await;
}
