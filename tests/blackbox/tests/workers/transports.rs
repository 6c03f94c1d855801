//! Where notifications may go, and the ways other than plain HTTP.

use std::path::Path;
use std::time::Duration;

use http::Response;
use http_body_util::Full;
use jiff::Timestamp;
use quorate_tls::ApiTls;
use quorate_tls::certificates::Authority;
use serde_json::json;
use tempfile::TempDir;

use crate::retries::wait_for_tries;
use crate::stand_ins::{Hook, Reaction, Received, status};
use crate::support::*;

#[tokio::test]
async fn loopback_is_denied_unless_allowed() {
    let denying: [&[&str]; 2] = [
        &[],
        &[
            "--notify-allow",
            "127.0.0.0/8",
            "--notify-deny",
            "127.0.0.1",
        ],
    ];
    for flags in denying {
        let (node, caller) = lone_node(flags).await;
        let hook = Hook::start().await;
        caller.subscribe("q", &hook.url("/"), json!({})).await;
        caller.post("q", 0).await;
        wait_for_tries(&caller, "given_up", 1).await;
        node.wait_for_log("--notify-allow").await;
        assert!(hook.received().is_empty());
    }
}

#[tokio::test]
async fn a_redirect_is_not_followed() {
    let (_node, caller) = lone_node(&LOOPBACK).await;
    let target = Hook::start().await;
    let location = target.url("/");
    let redirecting = Hook::answering(move |received| {
        Response::builder()
            .status(&received.head.uri.path()[1..])
            .header("location", &location)
            .body(Full::default())
            .ok()
    });
    let redirecting = redirecting.await;
    for path in ["/301", "/302", "/303", "/307", "/308"] {
        caller
            .subscribe("q", &redirecting.url(path), json!({}))
            .await;
    }
    caller.post("q", 0).await;
    wait_for_tries(&caller, "given_up", 5).await;
    assert_eq!(
        (redirecting.received().len(), target.received().len()),
        (5, 0)
    );
}

async fn secure_hook(authority: &Path, name: &str, hosts: &[String]) -> Hook {
    Authority::open(authority)
        .unwrap()
        .issue(name, hosts, 1)
        .unwrap();
    let [certificate, key] =
        ["crt", "key"].map(|extension| authority.join(format!("{name}.{extension}")));
    Hook::closed()
        .listen(Some(ApiTls::load(certificate, key).unwrap()))
        .await
}

#[tokio::test]
async fn https_needs_a_certificate_for_the_host_from_the_given_ca() {
    let ours = TempDir::new().unwrap();
    let theirs = TempDir::new().unwrap();
    let host = ["127.0.0.1".to_owned()];
    let good = secure_hook(ours.path(), "good", &host).await;
    let bad = [
        secure_hook(ours.path(), "nameless", &[]).await,
        secure_hook(theirs.path(), "foreign", &host).await,
    ];
    let ca = ours.path().join("ca.crt");
    let (_node, caller) =
        lone_node(&[LOOPBACK, ["--notify-ca", ca.to_str().unwrap()]].concat()).await;
    caller.subscribe("good", &good.url("/"), json!({})).await;
    caller.post("good", 7).await;
    assert_eq!(good.wait_for(1).await[0].json()["body"], 7);

    let once_an_hour =
        json!({"retries_with_no_delay": 0, "minimum_delay": 3600, "maximum_delay": 3610});
    for hook in &bad {
        caller
            .subscribe(
                "bad",
                &hook.url("/"),
                json!({"_retry_policy": once_an_hour}),
            )
            .await;
    }
    caller.post("bad", 7).await;
    wait_for_tries(&caller, "retried", 2).await;
    assert!(bad.iter().all(|hook| hook.received().is_empty()));
}

/// Knows the service user, one caller and one trust.
fn keystone(request: &Received) -> Reaction {
    let token = |status: u16, text: &str, user: &str| {
        let now = Timestamp::now();
        let token = json!({
            "issued_at": now.to_string(),
            "expires_at": (now + Duration::from_secs(3600)).to_string(),
            "user": {"id": user},
            "project": {"id": "shop"},
            "roles": [{"name": "member"}],
        });
        let body = Full::from(json!({"token": token}).to_string());
        Response::builder()
            .status(status)
            .header("x-subject-token", text)
            .body(body)
            .ok()
    };
    match (request.head.method.as_str(), request.head.uri.path()) {
        ("GET", "/v3/auth/tokens") if request.header("x-subject-token") == Some("alice-token") => {
            token(200, "alice-token", "alice")
        }
        ("POST", "/v3/auth/tokens") => {
            match request.json()["auth"]["scope"]["OS-TRUST:trust"]["id"].as_str() {
                None => token(201, "service-token", "service"),
                Some("trust-1") => token(201, "trust-token", "alice"),
                Some(_) => status(401),
            }
        }
        ("POST", "/v3/OS-TRUST/trusts")
            if request.header("x-auth-token") == Some("alice-token") =>
        {
            Response::builder()
                .status(201)
                .body(Full::from(json!({"trust": {"id": "trust-1"}}).to_string()))
                .ok()
        }
        _ => status(404),
    }
}

#[tokio::test]
async fn a_trust_subscriber_gets_a_token_for_its_trust_and_no_other_does() {
    let files = TempDir::new().unwrap();
    let keystone = Hook::answering(keystone).await;
    let password = write_file(files.path(), "password", "of-the-service-user");
    let url = keystone.url("/v3");
    let flags = [
        LOOPBACK,
        ["--keystone-url", &url],
        ["--keystone-password-file", &password],
    ]
    .concat();
    let (_node, caller) = lone_node(&flags).await;
    let trusted = Hook::start().await;
    let plain = Hook::start().await;
    let alice = caller.with("x-auth-token", "alice-token");
    let path = alice
        .subscribe("q", &format!("trust+{}", trusted.url("/in")), json!({}))
        .await;
    assert_eq!(
        alice.call(format!("GET {path}")).await.is(200).json()["options"],
        json!({"trust_id": "trust-1"})
    );

    let asked = keystone
        .received()
        .into_iter()
        .find(|request| request.head.uri == "/v3/OS-TRUST/trusts")
        .unwrap();
    let parties = ["trustor_user_id", "trustee_user_id", "project_id"]
        .map(|key| asked.json()["trust"][key].clone());
    assert_eq!(parties, ["alice", "service", "shop"]);

    alice
        .subscribe("q", &plain.url("/"), json!({"trust_id": "trust-1"}))
        .await;
    alice.post("q", 7).await;
    let received = trusted.wait_for(1).await.remove(0);
    assert_eq!(
        (received.head.uri.path(), received.header("x-auth-token")),
        ("/in", Some("trust-token"))
    );
    assert_eq!(received.json()["body"], 7);
    assert_eq!(plain.wait_for(1).await[0].header("x-auth-token"), None);

    // The trust was for the old address.
    alice
        .send(
            format!("PATCH {path}"),
            json!({"subscriber": trusted.url("/moved")}),
        )
        .await
        .is(204);

    alice.post("q", 8).await;
    let received = trusted.wait_for(2).await.remove(1);
    assert_eq!(
        (received.head.uri.path(), received.header("x-auth-token")),
        ("/moved", None)
    );
}
