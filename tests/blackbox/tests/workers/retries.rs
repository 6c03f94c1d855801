//! The retry policy, and giving up.

use std::time::Duration;

use serde_json::{Value, json};

use crate::stand_ins::{Hook, status};
use crate::support::*;

/// Options under which a notification is tried every second, for longer than any test.
pub fn keep_trying() -> Value {
    json!({
        "_retry_policy": {
            "retries_with_no_delay": 0,
            "minimum_delay": 1,
            "minimum_delay_retries": 1000,
        },
    })
}

pub async fn wait_for_tries(caller: &Caller, result: &str, count: u64) {
    caller
        .wait_for_metric(&format!("quorate_notifications_total {result}"), count)
        .await;
}

/// Tries at once, and then not again for an hour.
fn at_once(retries: u32, ignores_subscription: bool) -> Value {
    json!({"_retry_policy": {
        "retries_with_no_delay": retries, "minimum_delay": 3600, "maximum_delay": 3610,
        "ignore_subscription_override": ignores_subscription,
    }})
}

#[tokio::test]
async fn retries_follow_the_phases_and_giving_up_is_counted_and_logged() {
    let (node, caller) = lone_node(&LOOPBACK).await;
    let hook = Hook::answering(|_| status(500)).await;
    let policy = json!({
        "retries_with_no_delay": 2,
        "minimum_delay_retries": 1,
        "minimum_delay": 1,
        "maximum_delay": 11,
        "maximum_delay_retries": 0,
        "retry_backoff_function": "linear",
    });
    let path = caller
        .subscribe(
            "q",
            &hook.url("/secret-path"),
            json!({"_retry_policy": policy}),
        )
        .await;
    caller.post("q", "secret-body").await;
    wait_for_tries(&caller, "given_up", 1).await;

    let tries = hook.received();
    assert_eq!(
        tries.len(),
        1 + 2 + 1 + 2,
        "the first, two at once, one at the minimum, and a climb of two"
    );

    let pauses = Vec::from_iter(tries.windows(2).map(|pair| pair[1].at - pair[0].at));
    let least = [0, 0, 900, 900, 5900].map(Duration::from_millis);
    assert!(
        pauses
            .iter()
            .zip(least)
            .all(|(pause, least)| *pause >= least),
        "{pauses:?}"
    );
    assert_eq!(
        caller.metric("quorate_notifications_total retried").await,
        5
    );

    node.wait_for_log("gave up").await;
    let log = node.log();
    assert!(
        log.contains(path.rsplit('/').next().unwrap()) && !log.contains("secret-"),
        "{log}"
    );
}

#[tokio::test]
async fn the_subscriptions_policy_beats_the_queues_unless_either_says_otherwise() {
    let (_node, caller) = lone_node(&LOOPBACK).await;
    let cases = [
        (json!({}), at_once(1, false), 1),
        (at_once(2, false), json!({}), 2),
        (at_once(2, false), at_once(5, false), 5),
        (at_once(2, true), at_once(5, false), 2),
        (at_once(2, false), at_once(5, true), 2),
    ];
    let mut hooks = Vec::new();
    for (index, (metadata, options, retries)) in cases.into_iter().enumerate() {
        let queue = index.to_string();
        let hook = Hook::answering(|_| status(503)).await;
        caller.create(&queue, metadata).await;
        caller.subscribe(&queue, &hook.url("/"), options).await;
        caller.post(&queue, 0).await;
        hook.wait_for(1 + retries).await;
        hooks.push((hook, retries));
    }

    // Time for any try too many.
    caller.claim("idle", "wait=1").await.is(204);
    for (index, (hook, retries)) in hooks.iter().enumerate() {
        assert_eq!(hook.received().len(), 1 + retries, "case {index}");
    }
}

#[tokio::test]
async fn a_server_error_or_silence_is_retried_and_a_refusal_is_not() {
    let (_node, caller) = lone_node(&[LOOPBACK, ["--notify-timeout", "2"]].concat()).await;
    let refusing = Hook::answering(|_| status(404)).await;
    let mut reactions = [status(500), None].into_iter();
    let recovering =
        Hook::answering(move |_| reactions.next().unwrap_or_else(|| status(200))).await;
    for hook in [&refusing, &recovering] {
        caller.subscribe("q", &hook.url("/"), json!({})).await;
    }
    caller.post("q", 0).await;
    wait_for_tries(&caller, "delivered", 1).await;
    wait_for_tries(&caller, "given_up", 1).await;
    assert!(recovering.received().len() >= 3);
    assert_eq!(refusing.received().len(), 1);
}
