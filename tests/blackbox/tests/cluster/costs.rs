//! What a project makes the cluster store is stored once, counted, and refused beyond its quota
//! or the disk's reserve.

use futures::future::join_all;
use http::Method;
use quorate_client::{Client, Reply};
use quorate_harness::{Cluster, Node, eventually};
use serde_json::{Value, json};
use tokio::net::TcpListener;

use crate::directories::files_under;
use crate::queue::*;

const LOOPBACK_SUBSCRIBERS: [&str; 4] = ["--notify-allow", "127.0.0.1", "--notify-timeout", "600"];

pub async fn wait_for_version_2(node: &Node) {
    eventually("version 2 is on", async || {
        (node.status().await["version"] == 2).then_some(())
    })
    .await;
}

/// Subscribers that take a connection and never answer, for as long as the listener lives.
async fn subscribe_silent(client: &mut Client, count: usize) -> TcpListener {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    for number in 0..count {
        let body =
            json!({"subscriber": format!("http://{}/{number}", listener.local_addr().unwrap())});
        let reply = send(client, Method::POST, "/jobs/subscriptions", body).await;
        assert_eq!(reply.status, 201);
    }
    listener
}

async fn send(client: &mut Client, method: Method, path: &str, body: Value) -> Reply {
    let media_type = match method == Method::PATCH && body.is_array() {
        true => "application/openstack-messaging-v2.0-json-patch",
        false => "application/json",
    };
    let request = client
        .request(method, format!("/v2/queues{path}"))
        .body(body.to_string());
    request
        .header("content-type", media_type.parse().unwrap())
        .send()
        .await
        .unwrap()
}

/// After a clean stop, which writes the whole state out.
async fn state_bytes(node: &mut Node) -> u64 {
    node.stop().await;
    let files = files_under(&node.data_dir());
    let tables = files
        .iter()
        .filter(|path| path.extension().is_some_and(|ending| ending == "sst"));
    tables.map(|path| path.metadata().unwrap().len()).sum()
}

#[tokio::test]
async fn a_body_is_stored_once_for_all_kept_answers_and_subscribers() {
    let mut node = Node::alone(&[&PATIENT[..], &LOOPBACK_SUBSCRIBERS].concat()).await;
    wait_for_version_2(&node).await;
    let mut client = node.client();
    let _subscribers = subscribe_silent(&mut client, 10).await;
    let body = noise(200_000);
    post(&mut client, [body.clone()]).await;

    let keyed_claim = async |node: &Node, key: u32| {
        let mut client = node.client();
        client
            .post(format!("{QUEUE}/claims"))
            .header("idempotency-key", key.into())
            .send()
            .await
            .unwrap()
    };
    for key in 0..20 {
        let claimed = keyed_claim(&node, key).await;
        delete(&mut client, claimed.header("location").unwrap()).await;
    }
    // Only the answer of a live claim is given again, so this one stays.
    let held = keyed_claim(&node, 20).await.parse::<Value>().unwrap();
    delete(&mut client, href(&held["messages"][0])).await;
    let bytes = state_bytes(&mut node).await;
    assert!(
        (150_000..400_000).contains(&bytes),
        "the state takes {bytes} bytes"
    );

    node.start();
    node.wait_until_ready().await;
    assert_eq!(
        keyed_claim(&node, 20).await.parse::<Value>().unwrap()["messages"][0]["body"],
        body
    );
}

#[tokio::test]
async fn what_waits_for_subscribers_counts_towards_the_quota() {
    let quota = ["--project-max-bytes", "1000000"];
    let node = Node::alone(&[&PATIENT[..], &LOOPBACK_SUBSCRIBERS, &quota].concat()).await;
    wait_for_version_2(&node).await;
    let mut client = node.client();
    let _subscribers = subscribe_silent(&mut client, 3).await;
    for _ in 0..4 {
        post(&mut client, [noise(200_000)]).await;
        assert_eq!(drain(&mut client).await.len(), 1);
    }
    let refused = try_post(&mut client, 3600, [noise(200_000)]).await;
    assert_eq!(refused.status, 403);
    assert!(String::from_utf8_lossy(&refused.body).contains("its limit of 1000000"));

    for queue in ["/a", "/b", "/c"] {
        let reply = send(
            &mut client,
            Method::PUT,
            queue,
            json!({"note": noise(60_000)}),
        )
        .await;
        assert_eq!(reply.status, 201);
    }
    let reply = send(
        &mut client,
        Method::PUT,
        "/d",
        json!({"note": noise(60_000)}),
    )
    .await;
    assert_eq!(reply.status, 403);

    send(
        &mut client,
        Method::POST,
        "/jobs/purge",
        json!({"resource_types": ["subscriptions"]}),
    )
    .await;
    let takes_posts =
        async || (try_post(&mut client, 3600, [noise(200_000)]).await.status == 201).then_some(());
    eventually("ending the subscriptions frees the quota", takes_posts).await;
}

#[tokio::test]
async fn below_the_reserve_writes_that_grow_the_state_are_refused_and_the_rest_go_on() {
    let mut node = Node::alone(&[&PATIENT[..], &LOOPBACK_SUBSCRIBERS].concat()).await;
    wait_for_version_2(&node).await;
    let mut client = node.client();
    send(
        &mut client,
        Method::PUT,
        "/jobs",
        json!({"owner": "billing"}),
    )
    .await;
    post_numbers(&mut client, 0..3).await;

    let made = send(
        &mut client,
        Method::POST,
        "/jobs/subscriptions",
        json!({"subscriber": "mailto:a@example.com"}),
    )
    .await;
    let subscription = format!(
        "/jobs/subscriptions/{}",
        made.parse::<Value>().unwrap()["subscription_id"]
            .as_str()
            .unwrap()
    );

    node.stop().await;
    node.add_flags(&["--disk-reserve-bytes", &u64::MAX.to_string()]);
    node.start();
    node.wait_until_ready().await;
    eventually("the node knows", async || {
        (node.status().await["nodes"][0]["disk_low"] == true).then_some(())
    })
    .await;

    let mut client = node.client();
    for (method, path, body) in [
        (Method::PUT, "/new", json!({})),
        (
            Method::PATCH,
            "/jobs",
            json!([{"op": "add", "path": "/metadata/team", "value": "payments"}]),
        ),
        (
            Method::PATCH,
            &subscription,
            json!({"options": {"note": "more"}}),
        ),
        (
            Method::POST,
            "/jobs/subscriptions",
            json!({"subscriber": "mailto:b@example.com"}),
        ),
        (Method::POST, "/jobs/redrive", json!({"queue": "new"})),
        (
            Method::POST,
            "/jobs/messages",
            json!({"messages": [{"body": 1}]}),
        ),
    ] {
        let refused: Value = send(&mut client, method, path, body).await.parse().unwrap();
        assert!(
            refused["description"]
                .as_str()
                .is_some_and(|text| text.contains("nearly full")),
            "{path}: {refused}"
        );
        assert_eq!(refused["may_have_happened"], false);
    }

    assert_eq!(drain(&mut client).await, numbers(0..3));
    for (method, path, body) in [
        (Method::PUT, "/jobs", json!({})),
        (
            Method::PATCH,
            "/jobs",
            json!([{"op": "remove", "path": "/metadata/owner"}]),
        ),
        (Method::PATCH, &subscription, json!({"ttl": 7200})),
        (Method::DELETE, &subscription, json!({})),
        (Method::DELETE, "/jobs", json!({})),
    ] {
        let reply = send(&mut client, method, path, body).await;
        assert!(reply.status.is_success(), "{path}");
    }
}

#[tokio::test]
async fn posts_that_fan_out_are_all_stored_once_on_every_replica() {
    let cluster = Cluster::of_three(&[&PATIENT[..], &LOOPBACK_SUBSCRIBERS].concat()).await;
    let _subscribers = subscribe_silent(&mut cluster[0].client(), 10).await;
    let posts =
        (0..12).map(async |number| post(&mut cluster[number % 3].client(), numbers(0..200)).await);
    join_all(posts).await;
    assert_eq!(stats(&mut cluster[1].client()).await["total"], 2400);
    cluster.assert_replicas_equal().await;
}
