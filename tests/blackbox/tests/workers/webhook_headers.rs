//! A webhook's id and secret, and `Retry-After`. The conformance suite checks the signatures with
//! the library of Standard Webhooks.

use std::time::Duration;

use http::Response;
use http_body_util::Full;
use quorate_harness::run;
use serde_json::json;

use crate::retries::{keep_trying, wait_for_tries};
use crate::stand_ins::{Hook, Reaction, Received, status};
use crate::subscription_status::wait_for_error;
use crate::support::*;

const SECRET: &str = "whsec_dHdlbnR5LWZvdXIgYnl0ZXMgb2Yga2V5";

fn id_of(received: &Received) -> &str {
    received.header("webhook-id").unwrap()
}

#[tokio::test]
async fn the_id_is_the_same_on_a_retry_and_from_a_new_leader() {
    let (mut cluster, callers) = three_nodes(&LOOPBACK).await;
    let hook = Hook::answering(|_| status(500)).await;
    callers[0]
        .subscribe("q", &hook.url("/"), keep_trying())
        .await;
    callers[0].post("q", 7).await;
    let tries = hook.wait_for(2).await;
    assert_eq!(id_of(&tries[0]), id_of(&tries[1]));
    assert!(
        tries[0]
            .header("user-agent")
            .unwrap()
            .starts_with("quorate/")
    );
    assert_eq!(tries[0].header("webhook-signature"), None);

    let [survivor, _] = kill_leader(&mut cluster).await;
    hook.behave(|_| status(200));
    assert_eq!(id_of(&hook.wait_for(1).await[0]), id_of(&tries[0]));

    callers[survivor].post("q", 7).await;
    until("the same body comes with another id", async || {
        hook.received()
            .iter()
            .any(|one| id_of(one) != id_of(&tries[0]))
    })
    .await;
}

#[tokio::test]
async fn a_secret_is_checked_and_never_shown() {
    let (node, caller) = lone_node(&LOOPBACK).await;
    let hook = Hook::answering(|_| status(404)).await;
    let url = hook.url("/");
    for (subscriber, options) in [
        (&*url, json!({"secret": "swordfish"})),
        (&url, json!({"secret": "whsec_swordfish"})),
        (&url, json!({"secret": 7})),
        (&url, json!({"post_headers": {"Webhook-Id": "swordfish"}})),
        ("mailto:ops@localhost", json!({"secret": SECRET})),
    ] {
        let body = json!({"subscriber": subscriber, "options": options});
        let refused = caller.send("POST /v2/queues/q/subscriptions", body).await;
        let text = refused.is(400).text();
        assert!(
            text.contains("options.") && !text.contains("swordfish"),
            "{text}"
        );
    }

    let file = write_file(node.root(), "secret", format!("{SECRET}\n"));
    let create = ["subscription", "create", "q", &url, "--secret-file", &file];
    let id = run(&[&create[..], &["--url", &node.url()]].concat())
        .await
        .succeeded();
    let path = format!("/v2/queues/q/subscriptions/{}", id.trim());
    let options = caller.call(format!("GET {path}")).await.json()["options"].take();
    assert_eq!(options, json!({"secret": "(hidden)"}));
    caller
        .send(format!("PATCH {path}"), json!({"options": options}))
        .await
        .is(400);

    caller.post("q", 7).await;
    let received = hook.wait_for(1).await.remove(0);
    assert!(
        received
            .header("webhook-signature")
            .unwrap()
            .starts_with("v1,")
    );
    node.wait_for_log("gave up").await;
    let listed = caller
        .call("GET /v2/queues/q/subscriptions?status=true")
        .await
        .text();
    assert!(!listed.contains(&SECRET[6..]) && !node.log().contains(&SECRET[6..]));
}

fn retry_after(value: &str) -> Reaction {
    let response = Response::builder().status(429).header("retry-after", value);
    response.body(Full::default()).ok()
}

#[tokio::test]
async fn retry_after_holds_back_the_retry_and_what_waits_behind_it() {
    let (_node, caller) = lone_node(&LOOPBACK).await;
    let mut first = Some(retry_after("2"));
    let hook = Hook::answering(move |_| first.take().unwrap_or_else(|| status(200))).await;
    let path = caller.subscribe("q", &hook.url("/"), json!({})).await;
    caller.post_numbers("q", 0..3).await;
    wait_for_error(&caller, &path, "it answered 429").await;
    wait_for_tries(&caller, "delivered", 3).await;

    let tries = hook.received();
    assert_eq!(tries.len(), 4);
    for later in &tries[1..] {
        assert!(later.at - tries[0].at >= Duration::from_millis(1900));
    }
}
