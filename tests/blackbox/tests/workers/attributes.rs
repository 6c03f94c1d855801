//! Attributes go where their message goes, and nowhere else.

use std::path::Path;

use quorate_harness::run;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::jobs::*;
use crate::stand_ins::Hook;
use crate::support::*;

const KEY: &str = "5f0c2a7e91d34b68a0e7c5123f9d8b46e2a1907c6d5b3f48917e0a2c4d6b8f35";

/// Whether any file below the directory holds the text.
fn holds(path: &Path, text: &str) -> bool {
    if path.is_dir() {
        let mut entries = std::fs::read_dir(path).unwrap();
        return entries.any(|entry| holds(&entry.unwrap().path(), text));
    }
    String::from_utf8_lossy(&std::fs::read(path).unwrap()).contains(text)
}

/// Takes a message through a keyed post and claim, a dead-letter move, a restart and a redrive.
async fn check_attributes_follow(flags: &[&str], is_encrypted: bool) {
    let (mut node, caller) = lone_node(flags).await;
    let policy = json!({
        "_max_claim_count": 1,
        "_dead_letter_queue": "dead",
        "_enable_encrypt_messages": is_encrypted,
    });
    caller.create("q", policy).await;
    let attributes = json!({"trace": "4bf92f35", "naïve \"name\"": "\\ \n \0 😀", "empty": ""});
    let assert_intact = |messages: Vec<Value>| {
        assert_eq!(
            each(&messages, "attributes"),
            std::slice::from_ref(&attributes)
        );
        assert_eq!(each(&messages, "group"), ["grüppe"]);
        assert_eq!(each(&messages, "body"), ["job"]);
    };

    let poster = caller.with("idempotency-key", "post");
    let mut post = json!([{"body": "job", "group": "grüppe", "attributes": attributes}]);
    let ids = poster.post_jobs("q", post.clone()).await;
    assert_eq!(poster.post_jobs("q", post.clone()).await, ids);
    post[0]["attributes"]["trace"] = "another".into();
    poster.post_messages("q", post).await.is(409);

    let claimer = caller.with("idempotency-key", "claim");
    let claim = claimer.claim("q", "detailed=true").await;
    assert_intact(claim.messages());
    assert_intact(claimer.claim("q", "detailed=true").await.messages());

    caller.release(&claim, "").await;
    caller.claim("q", "").await.is(204);
    assert_intact(caller.details("dead").await);

    node.stop().await;
    node.start();
    node.wait_until_ready().await;
    let caller = Caller::of(&node);
    assert_intact(caller.details("dead").await);

    caller.redrive("dead", json!({})).await.is(200);
    assert_intact(
        caller
            .call("DELETE /v2/queues/q/messages?pop=1&detailed=true")
            .await
            .messages(),
    );
}

#[tokio::test]
async fn attributes_survive_a_repeat_a_move_a_restart_and_a_redrive() {
    check_attributes_follow(&[], false).await;
}

#[tokio::test]
async fn encrypted_attributes_survive_them_too() {
    let directory = TempDir::new().unwrap();
    let key_file = write_file(directory.path(), "keys", KEY);
    check_attributes_follow(&["--encryption-key-file", &key_file], true).await;
}

#[tokio::test]
async fn an_encrypting_queue_leaves_no_attribute_on_the_disk_or_in_a_backup() {
    let directory = TempDir::new().unwrap();
    let key_file = write_file(directory.path(), "keys", KEY);
    let (mut node, caller) = lone_node(&["--encryption-key-file", &key_file]).await;
    let control = "Zk3vQ8wLx1TbN6ya";
    let [name, value, group] = ["Hq7mC2pRd9XsE4uj", "Wf5gA0nKo8YiB3tc", "Ue6rJ1lVz4MhD7Gs"];
    caller
        .post_jobs("plain", json!([{"body": 0, "attributes": {"a": control}}]))
        .await;

    caller
        .create(
            "q",
            json!({"_enable_encrypt_messages": true, "_dead_letter_queue": "dead"}),
        )
        .await;
    let job = json!([{"body": 0, "group": group, "attributes": {name: value}}]);
    caller
        .with("idempotency-key", "post")
        .post_jobs("q", job)
        .await;
    let claim = caller
        .with("idempotency-key", "claim")
        .claim("q", "detailed=true")
        .await;
    caller.release(&claim, "dead_letter=true").await;
    assert_eq!(caller.details("dead").await[0]["attributes"][name], value);

    let backup = directory.path().join("backup");
    run(&["backup", backup.to_str().unwrap(), "--url", &node.url()])
        .await
        .succeeded();
    node.kill();
    for path in [node.data_dir(), backup] {
        assert!(
            holds(&path, control),
            "the search misses a plain attribute in {path:?}"
        );
        for secret in [name, value, group] {
            assert!(!holds(&path, secret), "{secret} is in {path:?}");
        }
    }
}

#[tokio::test]
async fn attributes_count_in_the_quota_and_in_a_posts_size() {
    let (_node, caller) = lone_node(&["--project-max-bytes", "10000"]).await;
    let heavy = json!([{"body": 0, "attributes": {"a": "x".repeat(6000)}}]);
    caller
        .create("small", json!({"_max_messages_post_size": 5000}))
        .await;
    caller.post_messages("small", heavy.clone()).await.is(400);

    caller.post_jobs("q", heavy.clone()).await;
    let refusal = caller.post_messages("q", heavy.clone()).await.is(403);
    assert_eq!(refusal.json()["title"], "Quota exceeded");
    caller.post("q", 0).await;

    caller
        .delete(&caller.claim("q", "limit=1").await.messages()[0])
        .await;
    caller.post_jobs("q", heavy).await;
}

#[tokio::test]
async fn a_subscriber_is_notified_at_the_post_and_gets_no_attributes() {
    let directory = TempDir::new().unwrap();
    let key_file = write_file(directory.path(), "keys", KEY);
    let (_node, caller) =
        lone_node(&[LOOPBACK, ["--encryption-key-file", &key_file]].concat()).await;

    for (queue, is_encrypted) in [("plain", false), ("encrypted", true)] {
        let hook = Hook::start().await;
        caller
            .create(queue, json!({"_enable_encrypt_messages": is_encrypted}))
            .await;
        caller.subscribe(queue, &hook.url("/"), json!({})).await;
        let job = json!({
            "body": {"n": 1},
            "ttl": 600,
            "deliver_in": 86_400,
            "group": "g",
            "attributes": {"a": "b"},
        });
        caller.post_jobs(queue, json!([job])).await;

        assert_eq!(
            hook.wait_for(1).await[0].json(),
            json!({
                "body": {"n": 1},
                "ttl": 600,
                "delay": 86_400,
                "queue_name": queue,
                "Message_Type": "Notification",
            })
        );
    }
}

#[tokio::test]
async fn attributes_and_groups_change_neither_a_bodys_bytes_nor_its_checksum() {
    let (_node, caller) = lone_node(&["--checksums"]).await;
    let extras = [
        "",
        r#", "group": "g""#,
        r#", "attributes": {"body": "\"}"}"#,
        r#", "group": "h", "attributes": {"a": "b"}"#,
    ];
    let bodies = [
        "{ \"b\" :1.50,\n\t\"a\": [1e3 , 123456789012345678901234567890], \"a\": 2 }",
        r#""\u0000\u00e9é\/😀""#,
        r#"{"attributes": {"a": "forged"}, "group": "forged"}"#,
        "null",
        "0",
    ];

    for (queue, body) in bodies.into_iter().enumerate() {
        let messages = extras
            .map(|extra| format!(r#"{{"body": {body}{extra}}}"#))
            .join(",");
        let path = format!("queues/{queue}/messages");
        caller
            .send(
                format!("POST /v2/{path}"),
                format!(r#"{{"messages": [{messages}]}}"#),
            )
            .await
            .is(201);

        for (version, query) in [
            ("v1", ""),
            ("v1.1", ""),
            ("v2", ""),
            ("v2", "detailed=true"),
        ] {
            let page = caller
                .call(format!("GET /{version}/{path}?echo=true&{query}"))
                .await
                .is(200);
            let found = page.text().matches(&format!(r#""body":{body}"#)).count();
            assert_eq!(found, extras.len(), "{}", page.text());
        }

        let messages = caller.details(&queue.to_string()).await;
        assert!(messages[0]["checksum"].is_string());
        assert_eq!(
            each(&messages, "checksum"),
            vec![messages[0]["checksum"].clone(); extras.len()]
        );
        assert_eq!(messages[0]["attributes"], json!({}));
    }
}
