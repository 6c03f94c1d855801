//! `deliver_in`, `deliver_at` and `priority`: when messages are claimed, and in which order.

use std::time::{Duration, Instant};

use jiff::tz::Offset;
use jiff::{SignedDuration, Timestamp};
use serde_json::json;

use crate::jobs::*;
use crate::support::*;

fn in_seconds(seconds: i64) -> Timestamp {
    Timestamp::from_second(Timestamp::now().as_second() + seconds).unwrap()
}

#[tokio::test]
async fn a_scheduled_message_wakes_a_claim_that_waits_on_another_node() {
    let (cluster, callers) = three_nodes(&[]).await;
    let waiter = callers[0].waiter("q").await;
    let started = Instant::now();
    callers[1]
        .post_jobs("q", json!([{"body": "in", "deliver_in": 2}]))
        .await;
    assert_eq!(waiter.await.unwrap().bodies(), ["in"]);
    assert!(started.elapsed() >= Duration::from_millis(1900));

    let due = in_seconds(2);
    callers[1]
        .post_jobs("q", json!([{"body": "at", "deliver_at": due.to_string()}]))
        .await;
    assert_eq!(callers[2].claim("q", FOREVER).await.bodies(), ["at"]);
    assert!(Timestamp::now() >= due - SignedDuration::from_millis(100));
    cluster.assert_replicas_equal().await;
}

#[tokio::test]
async fn a_scheduled_message_is_hidden_and_counted_until_it_is_due() {
    let (_node, caller) = lone_node(&[]).await;
    let due = in_seconds(86_400);
    let local = due
        .display_with_offset(Offset::from_seconds(19_800).unwrap())
        .to_string();
    let messages = json!([
        {"body": "tomorrow", "deliver_at": local},
        {"body": "next year", "deliver_in": 31_536_000},
        {"body": "past", "deliver_at": "2001-02-03T04:05:06Z"},
        {"body": "now", "deliver_in": 0},
    ]);
    caller.post_jobs("q", messages).await;

    let shown = caller.details("q").await[0]["deliver_at"]
        .as_str()
        .unwrap()
        .to_owned();
    assert!(shown.ends_with('Z'), "{shown}");
    assert_eq!(shown.parse::<Timestamp>().unwrap(), due);
    assert_eq!(caller.count_delayed("q").await, 2);
    assert_eq!(caller.count("q", "free").await, 4);

    let listed = caller.call("GET /v2/queues/q/messages?echo=true").await;
    assert_eq!(listed.bodies(), ["past", "now"]);
    assert_eq!(caller.claim_all("q").await, ["past", "now"]);
    assert!(
        caller
            .call("DELETE /v2/queues/q/messages?pop=5")
            .await
            .messages()
            .is_empty()
    );
}

#[tokio::test]
async fn a_schedule_overrides_the_queues_delay() {
    let (_node, caller) = lone_node(&[]).await;
    caller
        .create("q", json!({"_default_message_delay": 900}))
        .await;
    caller
        .post_jobs(
            "q",
            json!([{"body": "delayed"}, {"body": "now", "deliver_in": 0}]),
        )
        .await;
    assert_eq!(caller.claim_all("q").await, ["now"]);
}

#[tokio::test]
async fn due_messages_come_in_order_of_due_time_after_a_restart() {
    let (mut node, caller) = lone_node(&[]).await;
    let messages = json!([
        {"body": 3, "deliver_in": 3},
        {"body": 1, "deliver_in": 1},
        {"body": 2, "deliver_in": 2},
        {"body": 0},
    ]);
    caller.post_jobs("q", messages).await;
    node.kill();
    node.start();
    node.wait_until_ready().await;

    let caller = Caller::of(&node);
    until("all are due", async || caller.count_delayed("q").await == 0).await;
    caller.post("q", 4).await;
    assert_eq!(each(&caller.details("q").await, "body"), [3, 1, 2, 0, 4]);
    assert_eq!(caller.claim_all("q").await, numbers(0..5));
}

#[tokio::test]
async fn higher_priorities_come_first_and_a_released_message_keeps_its_place() {
    let (_node, caller) = lone_node(&[]).await;
    let messages = json!([
        {"body": 6, "priority": 0},
        {"body": 3},
        {"body": 0, "priority": 9},
        {"body": 4, "priority": 4},
        {"body": 2, "priority": 5},
        {"body": 5, "priority": null},
        {"body": 1, "priority": 9},
    ]);
    caller.post_jobs("q", messages).await;
    assert_eq!(
        each(&caller.details("q").await, "priority"),
        [0, 4, 9, 4, 5, 4, 9]
    );

    let claim = caller.claim("q", "limit=4").await;
    assert_eq!(claim.bodies(), numbers(0..4));
    caller.release(&claim, "").await;
    assert_eq!(
        caller
            .call("DELETE /v2/queues/q/messages?pop=1")
            .await
            .bodies(),
        [0]
    );

    let terms = json!({"ttl": 300, "grace": 60});
    assert_eq!(
        caller
            .send("POST /v1/queues/q/claims", terms)
            .await
            .bodies(),
        numbers(1..7)
    );
}

#[tokio::test]
async fn a_group_keeps_its_order_whatever_its_priorities() {
    let (_node, caller) = lone_node(&[]).await;
    let messages = json!([
        {"body": 1, "priority": 2, "group": "g"},
        {"body": 2, "priority": 9, "group": "g"},
        {"body": 4, "priority": 0, "group": "g"},
        {"body": 3, "priority": 1},
        {"body": 0},
    ]);
    caller.post_jobs("q", messages).await;
    assert_eq!(caller.claim("q", "").await.bodies(), numbers(0..5));
}
