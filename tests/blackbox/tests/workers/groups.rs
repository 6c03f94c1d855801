//! Ordered groups.

use serde_json::{Value, json};

use crate::redrive::dead_letters;
use crate::support::*;

/// A body's first letter is its group.
async fn post_grouped(caller: &Caller, queue: &str, bodies: &[&str]) {
    let messages = bodies
        .iter()
        .map(|body| json!({"body": body, "group": body[..1]}));
    caller
        .post_messages(queue, messages.collect())
        .await
        .is(201);
}

#[tokio::test]
async fn a_claimed_message_blocks_its_group_and_no_other() {
    let (_node, caller) = lone_node(&[]).await;
    post_grouped(&caller, "q", &["a1", "a2", "b1", "a3", "b2"]).await;
    caller.post("q", "loose").await;
    let first = caller.claim("q", "limit=1").await;
    assert_eq!(first.bodies(), ["a1"]);
    assert_eq!(caller.claim("q", "").await.bodies(), ["b1", "b2", "loose"]);
    caller
        .send("POST /v1/queues/q/claims", json!({"ttl": 60, "grace": 60}))
        .await
        .is(204);
    let answer = caller.call("DELETE /v2/queues/q/messages?pop=5").await;
    assert!(answer.messages().is_empty());

    caller.release(&first, "").await;
    let both = caller.claim("q", "limit=2").await;
    assert_eq!(both.bodies(), ["a1", "a2"]);
    caller.delete(&both.messages()[0]).await;
    caller.claim("q", "").await.is(204);
    let waiter = caller.waiter("q").await;
    caller.delete(&both.messages()[1]).await;
    assert_eq!(waiter.await.unwrap().bodies(), ["a3"]);
}

#[tokio::test]
async fn a_delayed_message_blocks_its_group() {
    let (_node, caller) = lone_node(&[]).await;
    post_grouped(&caller, "released", &["a1", "a2", "b1", "b2"]).await;
    caller
        .release(&caller.claim("released", "limit=1").await, "delay=900")
        .await;
    let claim = caller.claim("released", "limit=1").await;
    assert_eq!(claim.bodies(), ["b1"]);
    caller.release(&claim, "delay=1").await;
    assert_eq!(
        caller.claim("released", FOREVER).await.bodies(),
        ["b1", "b2"]
    );

    caller
        .create("posted", json!({"_default_message_delay": 900}))
        .await;
    let messages = [("a1", 0), ("a2", 900), ("a3", 0), ("b1", 0)];
    let messages =
        messages.map(|(body, delay)| json!({"body": body, "group": body[..1], "delay": delay}));
    caller
        .post_messages("posted", json!(messages))
        .await
        .is(201);

    let claim = caller.claim("posted", "").await;
    assert_eq!(claim.bodies(), ["a1", "b1"]);
    caller.delete(&claim.messages()[0]).await;
    caller.claim("posted", "").await.is(204);
}

#[tokio::test]
async fn a_group_goes_on_after_an_expiry_and_after_a_dead_letter() {
    let (_node, caller) = lone_node(&[]).await;
    caller
        .create(
            "q",
            json!({"_max_claim_count": 2, "_dead_letter_queue": "dead"}),
        )
        .await;
    post_grouped(&caller, "q", &["a1", "a2"]).await;
    let answer = caller
        .send("POST /v2/queues/q/claims?limit=1", json!({"ttl": 1}))
        .await;
    assert_eq!(answer.bodies(), ["a1"]);

    let again = caller.waiter("q").await.await.unwrap();
    assert_eq!(again.bodies(), ["a1"]);
    let waiter = caller.waiter("q").await;
    caller.release(&again, "").await;
    assert_eq!(waiter.await.unwrap().bodies(), ["a2"]);
    assert_eq!(caller.claim_all("dead").await, ["a1"]);
}

#[tokio::test]
async fn a_new_leader_keeps_groups_blocked_and_delays_running() {
    let (mut cluster, callers) = three_nodes(&[]).await;
    post_grouped(&callers[0], "q", &["a1", "a2", "b1", "b2", "c1"]).await;
    let held = callers[1].claim("q", "limit=1").await;
    callers[2]
        .release(&callers[2].claim("q", "limit=1").await, "delay=900")
        .await;
    let survivor = &callers[kill_leader(&mut cluster).await[0]];
    assert_eq!(survivor.claim_all("q").await, ["c1"]);
    survivor.delete(&held.messages()[0]).await;
    assert_eq!(survivor.claim_all("q").await, ["a2"]);
    cluster.assert_replicas_equal().await;
}

#[tokio::test]
async fn a_group_is_a_short_string() {
    let (_node, caller) = lone_node(&[]).await;
    for group in [json!(""), json!(7), json!(["a"]), json!("g".repeat(5000))] {
        let refusal = caller
            .post_messages("q", json!([{"body": 1, "group": group}]))
            .await
            .is(400);
        assert!(refusal.text().contains("group"));
    }
    assert_eq!(caller.count("q", "total").await, 0);
}

#[tokio::test]
async fn no_feature_adds_a_key_to_a_message() {
    let (_node, caller) = lone_node(&[]).await;
    caller.post("plain", 0).await;
    dead_letters(&caller, "redriven", 0..1).await;
    caller.call("POST /v2/queues/dead/redrive").await.is(200);

    dead_letters(&caller, "failing", 0..1).await;
    post_grouped(&caller.with("idempotency-key", "key"), "grouped", &["a1"]).await;
    for version in ["v1", "v1.1", "v2"] {
        let shown = async |queue: &str| -> [Value; 2] {
            let path = format!("/{version}/queues/{queue}");
            let listed = caller.call(format!("GET {path}/messages?echo=true")).await;
            let claimer = caller.with("idempotency-key", version);
            let claim = claimer
                .send(
                    format!("POST {path}/claims?wait=1"),
                    json!({"ttl": 60, "grace": 60}),
                )
                .await;
            caller.release(&claim, "").await;
            [listed, claim].map(|answer| answer.messages().remove(0))
        };
        let plain = shown("plain").await;

        // One more claim would make the redriven message a dead letter again.
        for queue in ["grouped", "dead"]
            .into_iter()
            .chain((version == "v2").then_some("redriven"))
        {
            assert_eq!(
                shown(queue).await.each_ref().map(keys),
                plain.each_ref().map(keys),
                "{version} {queue}"
            );
        }
        assert!(
            keys(&plain[0])
                .iter()
                .all(|key| ["age", "body", "href", "id", "ttl"].contains(key)),
            "{plain:?}"
        );
    }
}
