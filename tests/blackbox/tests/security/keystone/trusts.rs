//! A trust ends with its subscription.

use quorate_harness::{Port, eventually};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::stand_in::{HOUR, Keystone};
use crate::support::*;

/// No test here gets as far as calling it.
fn subscriber(port: &Port, path: &str) -> Value {
    json!({"subscriber": format!("trust+http://{}/{path}", port.address())})
}

/// Gives the subscription's path.
async fn subscribe(caller: &Caller, queue: &str, request: Value) -> String {
    let path = format!("/v2/queues/{queue}/subscriptions");
    let made = caller.send(format!("POST {path}"), request).await.is(201);
    format!(
        "{path}/{}",
        made.json()["subscription_id"].as_str().unwrap()
    )
}

async fn wait_until_left(keystone: &Keystone, ids: &[&str]) {
    eventually("the other trusts are deleted", async || {
        keystone.state().trusts.keys().eq(ids).then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_trust_is_deleted_however_its_subscription_ends() {
    let keystone = Keystone::new().await;
    let node = keystone.node_with(&["--min-subscription-ttl", "1"]).await;
    let member = keystone.member(&node);
    let port = Port::reserve();
    let to = |path| subscriber(&port, path);

    // The first trust stays, while those made for the next two requests are of no use.
    let kept = subscribe(&member, "kept", to("a")).await;
    let again = member.send("POST /v2/queues/kept/subscriptions", to("a"));
    assert!(matches!(again.await.status(), 201 | 409));
    member.send(format!("PATCH {kept}"), to("a")).await.is(204);

    let moved = subscribe(&member, "moved", to("a")).await;
    member.send(format!("PATCH {moved}"), to("b")).await.is(204);

    let deleted = subscribe(&member, "deleted", to("a")).await;
    member.call(format!("DELETE {deleted}")).await.is(204);
    subscribe(&member, "purged", to("a")).await;
    member.call("POST /v2/queues/purged/purge").await.is(204);
    subscribe(&member, "gone", to("a")).await;
    member.call("DELETE /v2/queues/gone").await.is(204);
    let mut brief = to("a");
    brief["ttl"] = 1.into();
    subscribe(&member, "brief", brief).await;

    assert_eq!(keystone.state().trusts_made, 9);
    wait_until_left(&keystone, &["trust-1", "trust-5"]).await;
}

#[tokio::test]
async fn a_deletion_outlasts_an_outage_and_a_restart_and_holds_up_no_other() {
    let mut keystone = Keystone::new().await;
    let mut node = keystone.node_with(&[]).await;
    let member = keystone.member(&node);
    let port = Port::reserve();
    for path in ["a", "b", "c"] {
        subscribe(&member, "q", subscriber(&port, path)).await;
    }
    // The user has deleted one, and another can no longer be used.
    keystone.state().trusts.remove("trust-2");
    keystone.state().unusable_trust = Some("trust-1".into());

    keystone.stop().await;
    member.call("DELETE /v2/queues/q").await.is(204);
    node.wait_for_log("cannot delete a trust yet").await;
    restart(&mut node).await;
    keystone.start().await;
    wait_until_left(&keystone, &["trust-1"]).await;

    keystone.state().unusable_trust = None;
    wait_until_left(&keystone, &[]).await;
}

#[tokio::test]
async fn a_token_that_may_not_make_a_trust_is_told_so() {
    let keystone = Keystone::new().await;
    let node = keystone.node_with(&[]).await;
    let credential = json!({"id": "a", "restricted": true});
    let token = keystone.issue_with("shop", &["member"], "application_credential", credential);

    let request = subscriber(&Port::reserve(), "a");
    let caller = Caller::holding(&node, &token);
    let refusal = caller
        .send("POST /v2/queues/q/subscriptions", request)
        .await;
    refusal.is(400).naming(&["application credential"]);
}

#[tokio::test]
async fn an_admin_lends_no_trust_to_another_project() {
    let keystone = Keystone::new().await;
    let node = keystone.node_with(&[]).await;
    let token = keystone.issue(Some("ops"), &["admin"], HOUR);
    let port = Port::reserve();

    let request = "POST /admin/projects/billing/v2/queues/q/subscriptions";
    let admin = Caller::holding(&node, &token);
    let refused = admin.send(request, subscriber(&port, "a")).await;
    refused.is(400).naming(&["own project"]);
    assert_eq!(keystone.state().trusts_made, 0);
}

#[tokio::test]
async fn a_client_that_hangs_up_leaves_no_trust_behind() {
    let keystone = Keystone::new().await;
    let node = keystone.node_with(&[]).await;
    let token = keystone.issue(Some("shop"), &["member"], HOUR);
    let replies = keystone.state().trust_replies.clone();
    let held = replies.lock().await;

    let body = subscriber(&Port::reserve(), "a").to_string();
    let request = format!(
        "POST /v2/queues/q/subscriptions HTTP/1.1\r\nhost: localhost\r\n\
         x-auth-token: {token}\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    );
    let mut stream = TcpStream::connect(node.api.address()).await.unwrap();
    stream.write_all(request.as_bytes()).await.unwrap();
    wait_until_left(&keystone, &["trust-1"]).await;

    // The node closes its side once it has dropped the request.
    stream.shutdown().await.unwrap();
    let mut reply = String::new();
    stream.read_to_string(&mut reply).await.unwrap();
    assert_eq!(reply, "");

    drop(held);
    wait_until_left(&keystone, &[]).await;
}

async fn wait_for_error(caller: &Caller, path: &str, part: &str) -> Value {
    eventually(&format!("the last error says {part:?}"), async || {
        let answer = caller.call(format!("GET {path}?status=true")).await;
        let status = answer.is(200).json()["status"].take();
        let text = status["last_error"]["text"].as_str()?;
        text.contains(part).then_some(status)
    })
    .await
}

#[tokio::test]
async fn a_notification_outlasts_keystones_failures_but_not_its_trust() {
    let mut keystone = Keystone::new().await;
    let flags = [
        "--notify-allow",
        "127.0.0.1",
        "--keystone-cache-time",
        "300",
    ];
    let node = keystone.node_with(&flags).await;
    let member = keystone.member(&node);
    let port = Port::reserve();
    let mut request = subscriber(&port, "a");
    request["options"] = json!({"_retry_policy": {
        "retries_with_no_delay": 0, "minimum_delay_retries": 0, "maximum_delay_retries": 0,
        "minimum_delay": 0, "maximum_delay": 10, "retry_backoff_function": "exponential",
    }});
    let path = subscribe(&member, "q", request).await;

    keystone.stop().await;
    member.post("q", "job").await.is(201);
    wait_for_error(&member, &path, "cannot log in to Keystone").await;

    keystone.state().refuses_logins = true;
    keystone.start().await;
    node.wait_for_log("401 Unauthorized to the service user's login")
        .await;
    let status = wait_for_error(&member, &path, "cannot log in to Keystone").await;
    assert_eq!(status["backlog"], 1);

    keystone.state().unusable_trust = Some("trust-1".into());
    keystone.state().refuses_logins = false;
    let status = wait_for_error(&member, &path, "gave up: Keystone refused the trust").await;
    assert_eq!(status["backlog"], 0);
}
