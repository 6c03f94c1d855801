//! `_enable_encrypt_messages`.

use std::time::Duration;

use quorate_harness::{Cluster, Node, Signal, run};
use serde_json::json;

use crate::support::*;

const ENCRYPTED: &str = r#"{"_enable_encrypt_messages": true}"#;

fn set_keys(node: &mut Node, keys: &[&str]) {
    let file = write_file(node.root(), "keys", keys.join("\n"));
    node.environment = vec![("QUORATE_ENCRYPTION_KEY_FILE".into(), file)];
}

async fn set_encryption(caller: &Caller, queue: &str, is_on: bool) -> Answer {
    let patch =
        json!([{"op": "add", "path": "/metadata/_enable_encrypt_messages", "value": is_on}]);
    let caller = caller.with(
        "content-type",
        "application/openstack-messaging-v2.0-json-patch",
    );
    caller
        .send(format!("PATCH /v2/queues/{queue}"), patch)
        .await
}

#[tokio::test]
async fn no_plaintext_reaches_a_data_directory_or_a_backup() {
    let key = encryption_key();
    let control = marker();
    let secrets = [(); 4].map(|()| marker());
    let mut cluster = Cluster::new(3, &PATIENT);
    cluster.iter_mut().for_each(|node| set_keys(node, &[&key]));
    cluster.start_all().await;
    let callers: Vec<_> = cluster.iter().map(Caller::anonymous).collect();
    callers[0].post("plain", &control).await.is(201);
    callers[0].send("PUT /v2/queues/q", ENCRYPTED).await.is(201);

    let message = |index: usize| json!([{"ttl": 600, "body": secrets[index]}]);
    callers[1]
        .send("POST /v1/queues/q/messages", message(0))
        .await
        .is(201);
    callers[2]
        .send(
            "POST /v1.1/queues/q/messages",
            json!({"messages": message(1)}),
        )
        .await
        .is(201);

    let id = callers[0].post("q", &secrets[2]).await.is(201).id();
    callers[1].call("PUT /v2/queues/patched").await.is(201);
    set_encryption(&callers[1], "patched", true).await.is(200);
    callers[2].post("patched", &secrets[3]).await.is(201);

    for caller in &callers {
        assert_eq!(caller.bodies("q").await, secrets[..3]);
    }
    let answer = callers[1]
        .call(format!("GET /v2/queues/q/messages/{id}"))
        .await
        .is(200);
    assert_eq!(answer.json()["body"], secrets[2]);
    let claim = callers[2]
        .call("POST /v2/queues/q/claims?limit=1")
        .await
        .is(201);
    assert_eq!(claim.bodies(), secrets[..1]);

    let answer = callers[0]
        .call(format!("GET /v2/queues/q/claims/{}", claim.id()))
        .await
        .is(200);
    assert_eq!(answer.bodies(), secrets[..1]);
    let answer = callers[0]
        .call("DELETE /v2/queues/q/messages?pop=1")
        .await
        .is(200);
    assert_eq!(answer.bodies(), secrets[1..2]);

    let backup = cluster[0].root().join("backup");
    run(&["backup", backup.to_str().unwrap(), "--url", &cluster.urls()])
        .await
        .succeeded();
    cluster.kill_all();

    for path in cluster.iter().map(Node::data_dir).chain([backup.clone()]) {
        assert!(
            holds(&path, &control),
            "the search misses a body that is not encrypted in {path:?}"
        );
        assert!(
            secrets
                .iter()
                .chain([&key])
                .all(|secret| !holds(&path, secret)),
            "{path:?}"
        );
    }

    let mut restored = Node::new(1, &PATIENT[..2]);
    run(&[
        "restore",
        backup.to_str().unwrap(),
        "--data-dir",
        restored.data_dir().to_str().unwrap(),
    ])
    .await
    .succeeded();
    set_keys(&mut restored, &[&key]);
    restart(&mut restored).await;
    assert_eq!(
        Caller::anonymous(&restored).bodies("patched").await,
        secrets[3..]
    );
}

#[tokio::test]
async fn without_a_key_the_setting_is_refused() {
    let node = open_node(&[]).await;
    let caller = Caller::anonymous(&node);
    caller
        .send("PUT /v2/queues/q", ENCRYPTED)
        .await
        .is(400)
        .naming(&["_enable_encrypt_messages", "key"]);
    caller.send("PUT /v1.1/queues/q", ENCRYPTED).await.is(400);
    caller
        .send(
            "PUT /v2/queues/q",
            json!({"_enable_encrypt_messages": false}),
        )
        .await
        .is(201);
    caller
        .send("PUT /v1/queues/q/metadata", ENCRYPTED)
        .await
        .is(400);
    set_encryption(&caller, "q", true).await.is(400);
    assert_eq!(
        caller.call("GET /v2/queues/q").await.is(200).json()["_enable_encrypt_messages"],
        false
    );
}

#[tokio::test]
async fn a_new_key_takes_over_and_the_old_one_still_opens() {
    let old = encryption_key();
    let new = encryption_key();
    let mut node = Node::new(1, &PATIENT[..2]);
    let caller = Caller::anonymous(&node);
    set_keys(&mut node, &[&old]);
    restart(&mut node).await;
    for queue in ["early", "late"] {
        caller
            .send(format!("PUT /v2/queues/{queue}"), ENCRYPTED)
            .await
            .is(201);
    }
    caller.post("early", "under the old key").await.is(201);

    set_keys(&mut node, &[&new, &old]);
    restart(&mut node).await;
    caller.post("late", "under the new key").await.is(201);
    set_encryption(&caller, "early", false).await.is(200);
    assert_eq!(caller.bodies("early").await, ["under the old key"]);

    set_keys(&mut node, &[&new]);
    restart(&mut node).await;
    assert_eq!(caller.bodies("late").await, ["under the new key"]);
    caller
        .call("GET /v2/queues/early/messages?echo=true")
        .await
        .is(503)
        .naming(&["key"]);
}

#[tokio::test]
async fn nodes_with_different_keys_or_none_lose_nothing() {
    let old = encryption_key();
    let new = encryption_key();
    let secrets = [(); 3].map(|()| marker());
    let mut cluster = Cluster::new(3, &PATIENT);
    // The first two are as in the middle of a rotation.
    set_keys(&mut cluster[0], &[&old, &new]);
    set_keys(&mut cluster[1], &[&new, &old]);
    cluster.start_all().await;
    let [first, second, keyless] = [0, 1, 2].map(|index| Caller::anonymous(&cluster[index]));
    first.send("PUT /v2/queues/q", ENCRYPTED).await.is(201);
    first.post("q", &secrets[0]).await.is(201);
    second.post("q", &secrets[1]).await.is(201);

    for request in [
        "GET /v2/queues/q/messages?echo=true",
        "POST /v2/queues/q/claims",
        "DELETE /v2/queues/q/messages?pop=2",
    ] {
        keyless.call(request).await.is(503).naming(&["key"]);
    }
    keyless
        .post("q", &secrets[2])
        .await
        .is(503)
        .naming(&["key"]);
    keyless.post("plain", "hello").await.is(201);
    assert_eq!(first.bodies("q").await, secrets[..2]);
    let answer = second.call("POST /v2/queues/q/claims").await.is(201);
    assert_eq!(answer.bodies(), secrets[..2]);
    cluster.assert_replicas_equal().await;

    cluster.kill_all();
    assert!(cluster.iter().all(|node| {
        secrets
            .iter()
            .all(|secret| !holds(&node.data_dir(), secret))
    }));
}

#[tokio::test]
async fn a_node_without_the_key_that_is_behind_puts_no_plaintext_in_the_log() {
    let key = encryption_key();
    let secret = marker();
    let mut cluster = Cluster::new(3, &PATIENT);
    cluster[..2]
        .iter_mut()
        .for_each(|node| set_keys(node, &[&key]));
    cluster.start_all().await;
    cluster[2].kill();
    let first = Caller::anonymous(&cluster[0]);
    first.send("PUT /v2/queues/q", ENCRYPTED).await.is(201);

    // With the others paused, it takes the post before it can learn that the queue encrypts.
    cluster[..2]
        .iter()
        .for_each(|node| node.signal(Signal::STOP));
    cluster[2].start();
    let keyless = Caller::anonymous(&cluster[2]);
    keyless.call("GET /healthz").await;

    let resume = async {
        tokio::time::sleep(Duration::from_millis(500)).await;
        cluster[..2]
            .iter()
            .for_each(|node| node.signal(Signal::CONT));
    };
    tokio::join!(keyless.post("q", &secret), resume).0.is(503);
    assert!(first.bodies("q").await.is_empty());

    cluster.kill_all();
    for node in cluster.iter() {
        assert!(
            !holds(&node.data_dir(), &secret),
            "node {} has the refused body in the clear",
            node.id
        );
    }
}
