//! No message expires before it could be claimed, or without a word.

use std::time::Instant;

use serde_json::json;

use crate::jobs::*;
use crate::support::*;

#[tokio::test]
async fn an_expiry_is_logged_with_its_queue_and_count() {
    let (node, caller) = lone_node(&SHORT_TTLS).await;
    caller
        .create(
            "unattended",
            json!({"_max_claim_count": 3, "_dead_letter_queue": "dead"}),
        )
        .await;
    caller
        .post_jobs(
            "unattended",
            json!(vec![json!({"body": "secret-body", "ttl": 1}); 37]),
        )
        .await;

    until("the expiry is logged", async || {
        node.log().lines().any(|line| {
            let mut numbers = line.split(|character: char| " =\",".contains(character));
            line.contains("expired")
                && line.contains("unattended")
                && numbers.any(|word| word == "37")
        })
    })
    .await;
    assert!(!node.log().contains("secret-body"));
    assert_eq!(
        caller.count("dead", "total").await,
        0,
        "the queue did not ask for that"
    );
}

#[tokio::test]
async fn expired_messages_become_dead_letters_where_the_queue_asks() {
    let (_node, caller) = lone_node(&SHORT_TTLS).await;
    caller
        .create(
            "q",
            json!({"_dead_letter_on_expiry": true, "_dead_letter_queue": "dead"}),
        )
        .await;
    let waiter = caller.waiter("dead").await;
    let ids = caller
        .post_jobs(
            "q",
            json!([{"body": "late", "ttl": 1, "attributes": {"trace": "t"}}]),
        )
        .await;
    assert_eq!(waiter.await.unwrap().bodies(), ["late"]);

    let letter = &caller.details("dead").await[0];
    assert_eq!(letter["id"], ids[0]);
    assert_eq!(letter["ttl"], 3600);
    assert_eq!(letter["attributes"], json!({"trace": "t"}));
    assert_eq!(letter["dead_letter"]["reason"], "expired");
    assert_eq!(letter["dead_letter"]["claim_count"], 0);

    let listing = caller
        .call("GET /v2/queues?name=q&with_stats=true")
        .await
        .is(200)
        .json();
    let stats = &listing["queues"][0]["stats"];
    assert_eq!(
        [&stats["total"], &stats["expired"], &stats["dead_lettered"]],
        [0, 0, 1]
    );
}

#[tokio::test]
async fn a_dead_letter_starts_a_new_life_that_is_shorter_only_if_told() {
    let (_node, caller) = lone_node(&[]).await;
    // The message's ttl, the target's default, the source's ttl for dead letters, and the result.
    let cases = [
        (600, Some(5000), None, 5000),
        (600, None, None, 3600),
        (90_000, Some(5000), None, 90_000),
        (90_000, Some(5000), Some(700), 700),
    ];

    for (index, (ttl, default_ttl, dead_letter_ttl, expected)) in cases.into_iter().enumerate() {
        let queue = format!("q{index}");
        let dead = format!("dead{index}");
        let policy = json!({
            "_max_claim_count": 1,
            "_dead_letter_queue": dead,
            "_dead_letter_queue_messages_ttl": dead_letter_ttl,
        });
        caller.create(&queue, policy).await;
        caller
            .create(&dead, json!({"_default_message_ttl": default_ttl}))
            .await;

        caller
            .post_jobs(&queue, json!([{"body": 0, "ttl": ttl}]))
            .await;
        caller.fail_next(&queue, "").await;
        caller.claim(&queue, "").await.is(204);
        assert_eq!(
            each(&caller.details(&dead).await, "ttl"),
            [expected],
            "case {index}"
        );
    }
}

#[tokio::test]
async fn a_redrive_starts_a_new_life_in_the_queue_that_it_reaches() {
    let (_node, caller) = lone_node(&SHORT_TTLS).await;
    let policy = json!({
        "_default_message_ttl": 5000,
        "_dead_letter_queue": "dead",
        "_dead_letter_queue_messages_ttl": 600,
    });
    caller.create("q", policy).await;
    caller.post("q", "job").await;
    caller.fail_next("q", "dead_letter=true").await;
    caller.let_pass(2).await;

    let started = Instant::now();
    caller.redrive("dead", json!({})).await.is(200);
    let message = &caller.details("q").await[0];
    assert_eq!(message["ttl"], 5000);
    assert!(
        message["age"].as_u64().unwrap() <= started.elapsed().as_secs() + 1,
        "{message}"
    );
}

#[tokio::test]
async fn a_message_outlasts_its_ttl_while_it_cannot_be_claimed() {
    let (_node, caller) = lone_node(&SHORT_TTLS).await;
    caller
        .create("q", json!({"_default_message_delay": 900}))
        .await;
    let messages = json!([
        {"body": "default delay", "ttl": 1},
        {"body": "own delay", "ttl": 1, "delay": 800},
        {"body": "scheduled", "ttl": 1, "deliver_in": 86_400, "group": "g"},
        {"body": "behind it", "ttl": 1, "delay": 0, "group": "g"},
    ]);
    caller.post_jobs("q", messages).await;
    caller
        .post_jobs("q", json!([{"body": "released", "ttl": 600, "delay": 0}]))
        .await;
    caller.fail_next("q", "delay=900").await;

    caller.let_pass(2).await;
    assert_eq!(each(&caller.details("q").await, "age"), [0; 5]);
    caller.claim("q", "").await.is(204);
}

#[tokio::test]
async fn a_delay_as_long_as_the_ttl_ends_in_a_delivery() {
    let (_node, caller) = lone_node(&SHORT_TTLS).await;
    caller
        .create("q", json!({"_default_message_delay": 5}))
        .await;
    let waiter = caller.waiter("q").await;
    caller
        .post_jobs("q", json!([{"body": "job", "ttl": 5}]))
        .await;
    assert_eq!(waiter.await.unwrap().bodies(), ["job"]);
}

#[tokio::test]
async fn a_redrive_to_another_queue_keeps_delays_and_priorities() {
    let (_node, caller) = lone_node(&[]).await;
    caller
        .create("old", json!({"_default_message_delay": 900}))
        .await;
    let messages = json!([
        {"body": "delayed"},
        {"body": "scheduled", "deliver_in": 86_400},
        {"body": "plain", "delay": 0},
        {"body": "urgent", "delay": 0, "priority": 8},
    ]);
    caller.post_jobs("old", messages).await;
    let due_times = each(&caller.details("old").await, "deliver_at");

    let redriven = caller.redrive("old", json!({"queue": "new"})).await.is(200);
    assert_eq!(redriven.json()["moved"], 4);
    assert_eq!(each(&caller.details("new").await, "deliver_at"), due_times);
    assert_eq!(caller.count_delayed("new").await, 2);
    assert_eq!(caller.claim_all("new").await, ["urgent", "plain"]);
}
