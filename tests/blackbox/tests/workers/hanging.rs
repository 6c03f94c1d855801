//! What subscribers that hang, and templates that repeat, may cost everyone else.

use futures::future::join_all;
use serde_json::{Value, json};

use crate::stand_ins::Hook;
use crate::support::*;

const PLACEHOLDER: &str = r#""$zaqar_message$""#;
/// A first try outlasts the test, so anything that waited for one would never arrive.
const NO_TIMEOUT: [&str; 2] = ["--notify-timeout", "600"];

async fn assert_a_healthy_subscriber_is_served(caller: &Caller, body: Value) {
    let healthy = Hook::start().await;
    let caller = caller.with("x-project-id", "healthy");
    caller.subscribe("q", &healthy.url("/"), json!({})).await;
    for count in 1..=3 {
        caller.post("q", body.clone()).await;
        assert_eq!(
            healthy.wait_for(count).await[count - 1].json()["body"],
            body
        );
    }
}

#[tokio::test]
async fn four_hundred_subscribers_that_hang_hold_up_no_other_project() {
    let (_node, caller) = lone_node(&[LOOPBACK, NO_TIMEOUT].concat()).await;
    let dead = Hook::answering(|_| None).await;
    for queue in ["a", "b", "c", "d"] {
        join_all((0..100).map(async |number| {
            caller
                .subscribe(queue, &dead.url(&format!("/{number}")), json!({}))
                .await
        }))
        .await;
        caller.post(queue, 7).await;
    }
    dead.wait_for(128).await;
    assert_a_healthy_subscriber_is_served(&caller, json!(7)).await;
}

#[tokio::test]
async fn large_notifications_that_hang_in_many_projects_make_way_and_lose_no_try() {
    let (_node, caller) = lone_node(&[LOOPBACK, NO_TIMEOUT].concat()).await;
    let dead = Hook::answering(|_| None).await;
    let body = json!("x".repeat(250_000));

    // Together they need more than all the memory for deliveries.
    for project in 0..15 {
        let caller = caller.with("x-project-id", &format!("dead-{project}"));
        for number in 0..10 {
            caller
                .subscribe("q", &dead.url(&format!("/{number}")), json!({}))
                .await;
        }
        caller.post("q", body.clone()).await;
    }
    dead.wait_for(128).await;
    assert_a_healthy_subscriber_is_served(&caller, body).await;
    assert_eq!(
        caller.metric("quorate_notifications_total retried").await,
        0
    );
    assert_eq!(
        caller.metric("quorate_notifications_total given_up").await,
        0
    );
}

#[tokio::test]
async fn a_template_that_cannot_work_is_refused_and_a_stored_one_is_still_used() {
    let (mut node, caller) = lone_node(&LOOPBACK).await;
    let hook = Hook::start().await;
    let template =
        |copies| json!({"post_data": format!("[{}]", vec![PLACEHOLDER; copies].join(","))});
    let path = caller.subscribe("q", &hook.url("/"), template(127)).await;
    let too_many = json!({"subscriber": hook.url("/other"), "options": template(128)});
    for request in [
        "POST /v2/queues/q/subscriptions".to_owned(),
        format!("PATCH {path}"),
    ] {
        let refusal = caller.send(request, &too_many).await.is(400).text();
        assert!(
            refusal.contains("post_data") && refusal.contains("at most 127"),
            "{refusal}"
        );
    }

    // A higher limit on posts is one way to be left with a template that would now be refused.
    node.stop().await;
    node.add_flags(&["--max-post-bytes", "1000000"]);
    node.start();
    node.wait_until_ready().await;
    caller.post("q", "x".repeat(900_000)).await;
    node.wait_for_log("post_data would be over").await;

    let body = "x".repeat(10_000);
    caller.post("q", body.clone()).await;
    let copies = hook.wait_for(1).await[0].json();
    assert_eq!(copies.as_array().unwrap().len(), 127);
    assert!(
        copies
            .as_array()
            .unwrap()
            .iter()
            .all(|copy| copy["body"] == body)
    );
}
