//! What a webhook is sent, and that it is sent whatever happens meanwhile.

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::retries::{keep_trying, wait_for_tries};
use crate::stand_ins::{Hook, status};
use crate::subscription_status::status_of;
use crate::support::*;

fn notification(queue: &str, ttl: u32, body: Value) -> Value {
    json!({"ttl": ttl, "body": body, "queue_name": queue, "Message_Type": "Notification"})
}

#[tokio::test]
async fn each_message_is_one_post_and_stays_in_its_queue() {
    let (_node, caller) = lone_node(&LOOPBACK).await;
    let hook = Hook::start().await;
    caller.post("q", "earlier").await;
    caller
        .subscribe("q", &hook.url("/in?from=q"), json!({}))
        .await;
    let body = json!({"text": "naïve \"quotes\"", "list": [1, null]});
    caller
        .with("x-project-id", "other")
        .post("q", "theirs")
        .await;

    for _ in 0..2 {
        let messages = json!([{"ttl": 120, "body": body, "group": "g"}, {"body": null}]);
        caller
            .with("idempotency-key", "key")
            .post_messages("q", messages)
            .await
            .is(201);
    }
    caller
        .send(
            "POST /v1/queues/q/messages",
            json!([{"ttl": 300, "body": "v1"}]),
        )
        .await
        .is(201);

    wait_for_tries(&caller, "delivered", 3).await;
    let mut texts = Vec::from_iter(hook.received().iter().map(|one| one.json()));
    texts.sort_by_key(|text| text["ttl"].as_u64());
    let expected = [(120, body), (300, json!("v1")), (3600, Value::Null)];
    assert_eq!(
        texts,
        expected.map(|(ttl, body)| notification("q", ttl, body))
    );

    for received in hook.received() {
        assert_eq!(
            format!("{} {}", received.head.method, received.head.uri),
            "POST /in?from=q"
        );
        assert_eq!(received.header("content-type"), Some("application/json"));
    }
    assert_eq!(caller.count("q", "free").await, 4);
    let answer = caller.call("GET /v2/queues").await;
    assert_eq!(answer.json()["queues"].as_array().unwrap().len(), 1);
}

#[tokio::test]
async fn a_delaying_queue_tells_the_delay() {
    let (_node, caller) = lone_node(&LOOPBACK).await;
    let hook = Hook::start().await;
    caller
        .create("q", json!({"_default_message_delay": 1}))
        .await;
    caller.subscribe("q", &hook.url("/"), json!({})).await;
    caller.post("q", 7).await;
    let mut expected = notification("q", 3600, json!(7));
    expected["delay"] = 1.into();
    assert_eq!(hook.wait_for(1).await[0].json(), expected);
}

#[tokio::test]
async fn options_add_headers_and_wrap_the_text() {
    let (_node, caller) = lone_node(&LOOPBACK).await;
    let hook = Hook::start().await;
    let options = json!({
        "post_headers": {"X-Tag": "blue", "Content-Type": "application/vnd.test+json"},
        "post_data": r#"{"event": "$zaqar_message$", "note": "not $zaqar_message$ here"}"#,
    });
    caller.subscribe("q", &hook.url("/"), options).await;
    caller.post("q", "$zaqar_message$").await;

    let received = hook.wait_for(1).await.remove(0);
    assert_eq!(received.header("x-tag"), Some("blue"));
    assert_eq!(
        Vec::from_iter(received.head.headers.get_all("content-type")),
        ["application/vnd.test+json"]
    );

    let event = notification("q", 3600, json!("$zaqar_message$"));
    assert_eq!(
        received.json(),
        json!({"event": event, "note": "not $zaqar_message$ here"})
    );
}

#[tokio::test]
async fn an_encrypted_queue_notifies_in_plain_text_and_stores_none() {
    const SECRET: &str = "kQ7vZp2XwL9bTn4RcY6hJd3M";
    let files = TempDir::new().unwrap();
    let hook = Hook::start().await;
    let key = write_file(files.path(), "key", "5a".repeat(32));
    let (node, caller) = lone_node(&[LOOPBACK, ["--encryption-key-file", &key]].concat()).await;
    caller
        .create("q", json!({"_enable_encrypt_messages": true}))
        .await;
    caller
        .subscribe("q", &hook.url("/"), json!({"note": "G8sWm5EuA1fVx0NiB7oK"}))
        .await;
    caller.post("q", SECRET).await;
    assert_eq!(
        hook.wait_for(1).await[0].json(),
        notification("q", 3600, json!(SECRET))
    );

    let is_on_disk = |text: &str| {
        std::process::Command::new("grep")
            .args(["-rqF", text])
            .arg(node.root())
            .status()
            .unwrap()
            .success()
    };
    assert!(is_on_disk("G8sWm5EuA1fVx0NiB7oK") && !is_on_disk(SECRET));
}

#[tokio::test]
async fn a_new_leader_delivers_what_a_worker_has_already_deleted() {
    let (mut cluster, callers) =
        three_nodes(&[LOOPBACK, ["--notify-timeout", "600"]].concat()).await;
    let failing = Hook::start().await;
    let hanging = Hook::start().await;
    for hook in [&failing, &hanging] {
        callers[0]
            .subscribe("q", &hook.url("/"), keep_trying())
            .await;
    }

    // The second of these goes out only once the first is on record as delivered.
    for number in [100, 101] {
        callers[1].post("q", number).await;
        until("both are notified", async || {
            [&failing, &hanging]
                .iter()
                .all(|hook| hook.numbers().contains(&number))
        })
        .await;
    }
    failing.behave(|_| status(503));
    hanging.behave(|_| None);
    callers[1].post_numbers("q", 0..20).await;
    let answer = callers[2]
        .call("DELETE /v2/queues/q/messages?pop=100")
        .await;
    assert_eq!(answer.messages().len(), 22);
    failing.wait_for(1).await;
    hanging.wait_for(1).await;

    let leader = cluster.leader().await;
    cluster[leader].kill();
    for hook in [&failing, &hanging] {
        hook.behave(|_| status(204));
    }
    for hook in [&failing, &hanging] {
        until("all are delivered", async || {
            hook.numbers().starts_with(&Vec::from_iter(0..20))
        })
        .await;
        assert!(!hook.numbers().contains(&100), "the new leader began again");
    }
}

#[tokio::test]
async fn a_restarted_node_delivers_what_was_left() {
    let (mut node, caller) = lone_node(&LOOPBACK).await;
    let hook = Hook::closed();
    caller.subscribe("q", &hook.url("/"), keep_trying()).await;
    caller.post_numbers("q", 0..3).await;
    until("a connection is refused", async || {
        caller.metric("quorate_notifications_total retried").await > 0
    })
    .await;
    node.kill();
    let hook = hook.listen(None).await;
    node.start();
    hook.wait_for(3).await;
    assert_eq!(hook.numbers(), [0, 1, 2]);
}

#[tokio::test]
async fn a_dead_subscriber_holds_up_no_other_and_its_backlog_is_bounded() {
    // The dead one's first try outlasts the test, so anything that waited for it would never
    // arrive.
    let (node, caller) = lone_node(
        &[
            LOOPBACK,
            ["--notify-timeout", "600"],
            ["--max-notify-backlog", "10"],
        ]
        .concat(),
    )
    .await;
    let dead = Hook::answering(|_| None).await;
    let live = Hook::start().await;
    let path = caller.subscribe("q", &dead.url("/"), json!({})).await;
    caller.subscribe("q", &live.url("/"), json!({})).await;

    for number in 0..25 {
        caller.post("q", number).await;
        live.wait_for(number + 1).await;
    }
    assert_eq!(live.numbers(), Vec::from_iter(0..25));
    assert_eq!(
        caller.metric("quorate_notifications_dropped_total").await,
        15
    );
    assert_eq!(status_of(&caller, &path).await["dropped"], 15);
    assert_eq!(caller.count("q", "total").await, 25);
    node.wait_for_log("backlog is full").await;
}
