//! A subscription's backlog, last success and last error.

use jiff::{SignedDuration, Timestamp};
use quorate_harness::{eventually, run};
use serde_json::{Value, json};

use crate::retries::keep_trying;
use crate::stand_ins::{Hook, status};
use crate::support::*;

pub async fn status_of(caller: &Caller, path: &str) -> Value {
    let answer = caller.call(format!("GET {path}?status=true")).await;
    answer.is(200).json()["status"].take()
}

/// Gives the status, once its last error has this in its text.
pub async fn wait_for_error(caller: &Caller, path: &str, part: &str) -> Value {
    eventually(&format!("the last error says {part:?}"), async || {
        let status = status_of(caller, path).await;
        status["last_error"]["text"]
            .as_str()?
            .contains(part)
            .then_some(status)
    })
    .await
}

fn time(value: &Value) -> Timestamp {
    value.as_str().unwrap().parse().unwrap()
}

#[tokio::test]
async fn the_status_is_the_same_on_every_node_and_outlives_the_leader() {
    let (mut cluster, callers) = three_nodes(&LOOPBACK).await;
    let caller = &callers[0];
    let hook = Hook::answering(|_| status(500)).await;
    let path = caller.subscribe("q", &hook.url("/"), keep_trying()).await;
    let untried = json!({"backlog": 0, "dropped": 0, "last_success": null, "last_error": null});
    assert_eq!(status_of(caller, &path).await, untried);
    let plain = caller.call(format!("GET {path}")).await.is(200).json();
    assert_eq!(plain.get("status"), None);
    caller
        .call(format!("GET {path}?status=maybe"))
        .await
        .is(400);

    caller.post_numbers("q", 0..3).await;
    let failing = wait_for_error(caller, &path, "it answered 500").await;
    assert_eq!(failing["backlog"], 3);
    assert_eq!(failing["last_success"], Value::Null);

    hook.behave(|_| status(204));
    until("all is delivered", async || {
        status_of(caller, &path).await["backlog"] == 0
    })
    .await;
    let mended = status_of(caller, &path).await;
    let last_success = time(&mended["last_success"]);
    assert!(last_success >= time(&mended["last_error"]["time"]));
    assert!(Timestamp::now().duration_since(last_success).abs() < SignedDuration::from_mins(5));
    cluster.assert_replicas_equal().await;

    for index in kill_leader(&mut cluster).await {
        assert_eq!(status_of(&callers[index], &path).await, mended);
        let listed = callers[index]
            .call("GET /v2/queues/q/subscriptions?status=true")
            .await;
        assert_eq!(listed.is(200).json()["subscriptions"][0]["status"], mended);
    }
}

#[tokio::test]
async fn the_command_line_shows_an_error_that_has_no_part_of_the_url() {
    let (node, caller) = lone_node(&LOOPBACK).await;
    let hook = Hook::closed();
    let url = hook.url("/private-path?key=private-key");
    let path = caller.subscribe("q", &url, keep_trying()).await;
    caller.post("q", 7).await;
    let status = wait_for_error(&caller, &path, "cannot connect: Connection refused").await;
    assert!(!status.to_string().contains("private"), "{status}");

    let id = path.rsplit('/').next().unwrap();
    let command = async |url: &str, arguments: &[&str]| {
        run(&[&["subscription"], arguments, &["--url", url]].concat()).await
    };
    let shown = command(&node.url(), &["show", "q", id]).await.succeeded();
    assert!(
        shown.contains("Backlog:      1\nLast success: -\n"),
        "{shown}"
    );
    let listed = command(&node.url(), &["list", "q", "--status"])
        .await
        .succeeded();
    assert!(listed.contains("BACKLOG  DROPPED"), "{listed}");
    assert!(listed.contains(&format!("{url}  1        0  ")), "{listed}");
    assert!(shown.contains("Dropped:      0\n"), "{shown}");
    assert!(shown.contains("Connection refused") && listed.contains("Connection refused"));

    // Release 0.1.0 ignores the parameter.
    let old_reply = caller.call(format!("GET {path}")).await.text();
    let old_node =
        Hook::answering(move |_| Some(http::Response::new(old_reply.clone().into()))).await;
    let complaint = command(&old_node.url(""), &["show", "q", id, "--json"])
        .await
        .failed();
    assert!(complaint.contains("older release"), "{complaint}");
}
