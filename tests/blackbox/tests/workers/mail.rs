//! Notifications by mail.

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::mail_server::{HOST_NAME, MailServer, PASSWORD, USER};
use crate::retries::{keep_trying, wait_for_tries};
use crate::subscription_status::{status_of, wait_for_error};
use crate::support::*;

const ADDRESS: &str = "mailto:ops@localhost";

/// The fewest tries that a policy can have: three, in about five seconds.
fn give_up_soon() -> Value {
    json!({"_retry_policy": {
        "retries_with_no_delay": 0, "minimum_delay_retries": 0, "maximum_delay_retries": 0,
        "minimum_delay": 0, "maximum_delay": 10, "retry_backoff_function": "exponential",
    }})
}

#[tokio::test]
async fn mail_carries_the_same_json_and_the_operators_envelope() {
    let server = MailServer::open().await;
    let flags = [
        "--smtp-url",
        &server.url(),
        "--mail-from",
        "queues@operator.test",
    ];
    let (_node, caller) = lone_node(&flags).await;
    let options = json!({"subject": "A job", "from": "queue@localhost"});
    caller.subscribe("q", ADDRESS, options).await;
    caller.post("q", 7).await;

    let mail = server.wait_for(1).await.remove(0);
    for (name, value) in [
        ("MAIL FROM", "<queues@operator.test>"),
        ("RCPT TO", "<ops@localhost>"),
        ("To", "ops@localhost"),
        ("From", "queue@localhost"),
        ("Sender", "queues@operator.test"),
        ("Subject", "A job"),
        ("MIME-Version", "1.0"),
        ("Auto-Submitted", "auto-generated"),
    ] {
        assert_eq!(mail.header(name), value);
    }
    let expected =
        json!({"ttl": 3600, "body": 7, "queue_name": "q", "Message_Type": "Notification"});
    assert_eq!(serde_json::from_str::<Value>(&mail.text).unwrap(), expected);
}

#[tokio::test]
async fn a_retry_has_the_same_message_id_and_the_next_mail_another() {
    let server = MailServer::open().await;
    server.refuse(".", "451 4.3.0 Error: queue file write error");
    let (_node, caller) = lone_node(&["--smtp-url", &server.url()]).await;
    caller.subscribe("q", ADDRESS, keep_trying()).await;
    caller.post("q", 7).await;
    server.wait_for(1).await;
    server.stop_refusing();
    wait_for_tries(&caller, "delivered", 1).await;
    caller.post("q", 7).await;
    wait_for_tries(&caller, "delivered", 2).await;

    let mails = server.wait_for(3).await;
    let mut ids = Vec::from_iter(mails.iter().map(|mail| mail.header("Message-ID")));
    let next = ids.pop().unwrap();
    assert!(
        next.starts_with("<msg_") && next.ends_with("@localhost>"),
        "{next}"
    );
    assert!(ids.iter().all(|id| *id == ids[0] && *id != next), "{ids:?}");
}

#[tokio::test]
async fn a_password_goes_without_tls_only_if_a_setting_says_so() {
    let files = TempDir::new().unwrap();
    let password = write_file(files.path(), "password", PASSWORD);
    let server = MailServer::with_login(None).await;
    let url = server.url();
    let opportunistic = format!("{url}?tls=opportunistic");
    let with_password = url.replace('@', &format!(":{PASSWORD}@"));

    for flags in [
        &["--smtp-url", &url, "--smtp-password-file", &password][..],
        &[
            "--smtp-url",
            &opportunistic,
            "--smtp-password-file",
            &password,
        ],
        &["--smtp-url", &with_password],
    ] {
        let (node, caller) = lone_node(flags).await;
        caller.subscribe("q", ADDRESS, json!({})).await;
        caller.post("q", 7).await;
        node.wait_for_log("--smtp-allow-plaintext-password").await;
        assert_eq!(server.count("AUTH"), 0);
        assert!(!node.log().contains(PASSWORD));
    }

    let flags = [
        "--smtp-url",
        &with_password,
        "--smtp-allow-plaintext-password",
    ];
    let (_node, caller) = lone_node(&flags).await;
    caller.subscribe("q", ADDRESS, json!({})).await;
    caller.post("q", 7).await;
    assert!(!server.wait_for(1).await[0].was_encrypted);
}

#[tokio::test]
async fn a_login_starts_tls_and_checks_the_certificate() {
    let files = TempDir::new().unwrap();
    let server = MailServer::with_login(Some(files.path())).await;
    let password = write_file(files.path(), "password", PASSWORD);
    let flags = [
        "--smtp-url",
        &server.url(),
        "--smtp-password-file",
        &password,
    ];
    let (mut node, caller) = lone_node(&flags).await;
    let path = caller.subscribe("q", ADDRESS, json!({})).await;
    caller.post("q", 7).await;
    wait_for_error(&caller, &path, "cannot connect to its mail server").await;
    assert!(server.count("STARTTLS") > 0);
    assert_eq!(server.count("AUTH"), 0);

    node.stop().await;
    node.add_flags(&["--smtp-ca", files.path().join("ca.crt").to_str().unwrap()]);
    node.start();
    assert!(server.wait_for(1).await[0].was_encrypted);
}

#[tokio::test]
async fn sighup_brings_a_new_password() {
    let files = TempDir::new().unwrap();
    let server = MailServer::with_login(Some(files.path())).await;
    let password = write_file(files.path(), "password", "the old one");
    let ca = files.path().join("ca.crt").display().to_string();
    let login = ["--smtp-password-file", &password, "--smtp-ca", &ca];
    let (node, caller) = lone_node(&[&["--smtp-url", &server.url()][..], &login].concat()).await;
    let path = caller.subscribe("q", ADDRESS, json!({})).await;
    caller.post("q", 7).await;
    wait_for_error(&caller, &path, "the operator's log says why").await;

    std::fs::write(&password, PASSWORD).unwrap();
    node.signal(quorate_harness::Signal::HUP);
    assert!(server.wait_for(1).await[0].was_encrypted);
}

async fn check_mail_outlasts(command: &'static str, reply: &str) {
    let server = MailServer::with_login(None).await;
    server.refuse(command, reply);
    let url = server.url().replace('@', &format!(":{PASSWORD}@"));
    let (node, caller) = lone_node(&["--smtp-url", &url, "--smtp-allow-plaintext-password"]).await;
    let path = caller.subscribe("q", ADDRESS, give_up_soon()).await;
    caller.post_numbers("q", 0..2).await;

    until(
        "there have been more tries than the policy has",
        async || {
            caller
                .metric("quorate_notification_setup_failures_total")
                .await
                > 3
        },
    )
    .await;
    let status = wait_for_error(&caller, &path, "the operator's log says why").await;
    assert_eq!(status["backlog"], 2);
    for secret in [HOST_NAME, USER, PASSWORD, "127.0.0.1"] {
        assert!(!status.to_string().contains(secret), "{status}");
    }
    node.wait_for_log(&reply[4..]).await;

    server.stop_refusing();
    let mails = server.wait_for(2).await;
    assert!(mails[0].text.contains(r#""body":0"#) && mails[1].text.contains(r#""body":1"#));
}

#[tokio::test]
async fn mail_outlasts_a_refused_login() {
    check_mail_outlasts("AUTH", "535 5.7.8 Error: authentication failed").await;
}

#[tokio::test]
async fn mail_outlasts_a_refusal_to_relay() {
    check_mail_outlasts("RCPT", "554 5.7.1 Relay access denied").await;
}

#[tokio::test]
async fn mail_waits_for_a_mail_server_and_an_unknown_address_ends_it() {
    let (mut node, caller) = lone_node(&[]).await;
    let path = caller.subscribe("q", ADDRESS, json!({})).await;
    caller.post("q", 7).await;
    wait_for_error(&caller, &path, "not set up to send mail").await;

    let server = MailServer::open().await;
    server.refuse(
        "RCPT",
        "550 5.1.1 <ops@localhost>: User unknown in relay recipient table",
    );
    node.stop().await;
    node.add_flags(&["--smtp-url", &server.url()]);
    node.start();
    node.wait_until_ready().await;

    let status = wait_for_error(&caller, &path, "gave up").await;
    let expected = "gave up: the mail server refused the address with 550 5.1.1";
    assert_eq!(status["last_error"]["text"], expected);
    assert_eq!(status["backlog"], 0);
    assert_eq!(server.count("RCPT"), 1);
}

#[tokio::test]
async fn many_subscriptions_wait_without_tries_and_all_go_once_the_server_is_mended() {
    let server = MailServer::open().await;
    server.refuse("RCPT", "554 5.7.1 Relay access denied");
    let (_node, caller) = lone_node(&["--smtp-url", &server.url()]).await;
    for number in 0..20 {
        let address = format!("mailto:ops{number}@localhost");
        caller.subscribe("q", &address, json!({})).await;
    }
    caller.post("q", 7).await;

    until("two are tried again", async || server.count("RCPT") >= 22).await;
    assert!(server.count("RCPT") < 30);
    server.stop_refusing();
    server.wait_for(20).await;
}

fn holder_of(caller: &Caller, signature: &str, expires: &str, paths: &str) -> Caller {
    caller
        .with("url-signature", signature)
        .with("url-expires", expires)
        .with("url-methods", "PUT")
        .with("url-paths", paths)
        .with("x-project-id", "default")
}

#[tokio::test]
async fn only_its_owner_can_confirm_a_mail_address() {
    let server = MailServer::open().await;
    let flags = [
        "--smtp-url",
        &server.url(),
        "--require-mail-confirmation",
        "--public-url",
        "http://localhost",
    ];
    let (_node, tenant) = lone_node(&flags).await;
    let path = tenant
        .subscribe("q", ADDRESS, json!({"subject": "Buy now"}))
        .await;
    let confirm = format!("PUT {path}/confirm");
    let yes = json!({"confirmed": true});
    tenant.post("q", "before").await;

    // Neither the tenant's own access will do, nor a URL that it has had signed.
    tenant.send(&confirm, &yes).await.is(403);
    let share = json!({"paths": ["subscriptions"], "methods": ["PUT"]});
    let shared = tenant.send("POST /v2/queues/q/share", share).await.json();
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    let signature = text(&shared["signature"]);
    holder_of(
        &tenant,
        &signature,
        &text(&shared["expires"]),
        &text(&shared["paths"][0]),
    )
    .send(&confirm, &yes)
    .await
    .is(403);

    let mail = server.wait_for(1).await.remove(0);
    assert_eq!(mail.header("Subject"), "Your subscription to the queue q");
    let invitation: Value = serde_json::from_str(&mail.text).unwrap();
    let [signature, expires, paths] =
        ["URL-Signature", "URL-Expires", "URL-Paths"].map(|key| text(&invitation[key]));
    let owner = holder_of(&tenant, &signature, &expires, &paths);
    owner.send(&confirm, &yes).await.is(204);
    tenant.post("q", "after").await;
    assert!(server.wait_for(2).await[1].text.contains("after"));

    // A webhook need not confirm, and no subscription can be turned to another mail address.
    let webhook = tenant
        .subscribe("idle", "http://127.0.0.1/", json!({}))
        .await;
    assert_eq!(status_of(&tenant, &webhook).await["backlog"], 0);
    for path in [&path, &webhook] {
        let other = json!({"subscriber": "mailto:other@localhost"});
        tenant.send(format!("PATCH {path}"), other).await.is(400);
    }
    let same = json!({"subscriber": ADDRESS, "ttl": 600});
    tenant.send(format!("PATCH {path}"), same).await.is(204);
}
