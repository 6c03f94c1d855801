//! What the log, the metrics and the errors say, and what they keep to themselves.

use quorate_harness::{finish, quorate, run};
use serde_json::json;
use tempfile::TempDir;

use crate::support::*;

#[track_caller]
fn assert_keeps(text: &str, secrets: &[&str]) {
    let leaks: Vec<_> = text
        .lines()
        .filter(|line| secrets.iter().any(|secret| line.contains(secret)))
        .collect();
    assert!(leaks.is_empty(), "{leaks:#?}");
}

#[tokio::test]
async fn no_token_key_or_body_is_logged_or_quoted() {
    let files = TempDir::new().unwrap();
    let key = encryption_key();
    let signing_key = marker();
    let body = marker();
    let wrong = marker();
    let keys = write_file(files.path(), "keys", &key);
    let signing = write_file(files.path(), "signing", &signing_key);
    let verbose = ["--log-level", "trace", "--log-requests", "all"];
    let mut node = locked_node(
        &[
            &verbose[..],
            &[
                "--encryption-key-file",
                &keys,
                "--signing-key-file",
                &signing,
            ],
        ]
        .concat(),
    )
    .await;
    let admin = Caller::admin(&node);
    let token = admin.make_token("billing", "full").await;
    let caller = Caller::anonymous(&node).with("authorization", &format!("Bearer {}", token.text));
    caller
        .send(
            "PUT /v2/queues/encrypted",
            json!({"_enable_encrypt_messages": true}),
        )
        .await
        .is(201);

    for queue in ["encrypted", "plain"] {
        caller.post(queue, &body).await.is(201);
        let answer = caller
            .call(format!("POST /v2/queues/{queue}/claims"))
            .await
            .is(201);
        assert_eq!(answer.bodies(), [body.as_str()]);
    }
    let grant = caller
        .send("POST /v2/queues/plain/share", "{}")
        .await
        .is(200)
        .json();
    let signature = grant["signature"].as_str().unwrap();

    let mut answers = vec![
        Caller::holding(&node, &wrong)
            .post("plain", &body)
            .await
            .is(401),
        Caller::holding(&node, &format!("{}0", token.text))
            .call("GET /v2/queues")
            .await
            .is(401),
        Caller::anonymous(&node)
            .call(format!("GET /v2/queues?token={}", token.text))
            .await
            .is(401),
        Caller::anonymous(&node)
            .with("url-signature", signature)
            .call("GET /v2/queues")
            .await
            .is(404),
        caller.call("GET /admin/tokens").await.is(403),
        admin
            .call(format!("DELETE /admin/tokens/{}", token.text))
            .await
            .is(404),
        caller.post("plain", &body.repeat(20_000)).await.is(400),
        admin.call("GET /metrics").await,
        admin.call("GET /admin/cluster").await.is(200),
        admin.call("GET /v2/health").await.is(200),
    ];
    for malformed in [
        r#"{"messages": [{"body": "BODY", "ttl": 1}]}"#,
        r#"{"messages": [{"body": "BODY""#,
        r#"{"messages": [{"body": BODY}]}"#,
        r#"{"messages": [{"body": "BODY\x"}]}"#,
        r#"{"messages": [{"bdy": "BODY"}]}"#,
        r#"{"messages": {"body": "BODY"}}"#,
        r#"{"messages": ["BODY"]}"#,
        r#"{"messages": "BODY"}"#,
        r#"[{"body": "BODY"}]"#,
        r#""BODY""#,
        "BODY",
    ] {
        answers.push(
            caller
                .send(
                    "POST /v2/queues/encrypted/messages",
                    malformed.replace("BODY", &body),
                )
                .await
                .is(400),
        );
    }
    node.stop().await;
    let secrets = [
        ADMIN_TOKEN,
        token.secret(),
        &wrong,
        &key,
        &signing_key,
        signature,
        &body,
    ];
    assert_names(&node.log(), &["/v2/queues/encrypted/messages"]);
    assert_keeps(&node.log(), &secrets);
    assert_keeps(
        &Vec::from_iter(answers.iter().map(Answer::text)).join("\n"),
        &secrets,
    );
}

#[tokio::test]
async fn a_bad_setting_is_refused_without_quoting_its_secret() {
    let files = TempDir::new().unwrap();
    let secret = marker();
    let file = |name, text: String| write_file(files.path(), name, &text);
    run(&["certs", "1", "--out", files.path().to_str().unwrap()])
        .await
        .succeeded();

    let cert = files.path().join("node-1.crt").display().to_string();
    let pem = format!("-----BEGIN PRIVATE KEY-----\n{secret}!\n-----END PRIVATE KEY-----\n");
    let cases: [&[&str]; 6] = [
        &["--admin-token", &format!("{secret} with spaces")],
        &[
            "--admin-token-file",
            &file("token", format!("{secret}\nsecond line")),
        ],
        &["--encryption-key-file", &file("keys", secret.clone())],
        &["--tls-cert", &cert, "--tls-key", &file("key", pem)],
        &[
            "--config",
            &file("unquoted.toml", format!("admin_token = x{secret}")),
        ],
        &[
            "--config",
            &file("misspelt.toml", format!("admin_tokn = \"{secret}\"")),
        ],
    ];
    for flags in cases {
        assert_keeps(&refusal_to_start(flags).await, &[&secret]);
    }
    for arguments in [&["serve", "--help"][..], &["token", "list", "--help"]] {
        let mut command = quorate();
        command
            .args(arguments)
            .env("QUORATE_ADMIN_TOKEN", &secret)
            .env("QUORATE_TOKEN", &secret);
        assert_keeps(&finish(command).await.succeeded(), &[&secret]);
    }
}

#[tokio::test]
async fn admin_actions_are_logged_with_who_did_them() {
    let mut node = locked_node(&["--log-requests", "none"]).await;
    let operator = Caller::admin(&node).make_token("ops", "admin").await;
    let caller = Caller::holding(&node, &operator.text);
    let member = caller.make_token("billing", "full").await;
    Caller::holding(&node, &member.text)
        .call("GET /admin/backup")
        .await
        .is(403);

    let revocation = format!("DELETE /admin/tokens/{}", member.id);
    let actions = [
        &revocation,
        "GET /admin/backup",
        "PUT /admin/cluster/nodes/9",
        "DELETE /admin/cluster/nodes/9",
        "POST /admin/cluster/leader",
    ];
    let mut expected = vec![
        ("POST /admin/tokens", "first admin", 201),
        ("POST /admin/tokens", &operator.id, 201),
        ("GET /admin/backup", &member.id, 403),
    ];
    for action in actions {
        expected.push((action, &operator.id, caller.call(action).await.status()));
    }
    node.stop().await;
    let log = node.log();
    for (action, who, status) in expected {
        let status = format!("status={status}");
        let is_its_line = |line: &str| {
            action
                .split(' ')
                .chain([who, &status])
                .all(|word| line.contains(word))
        };
        assert!(
            log.lines().any(is_its_line),
            "no line for {action} by {who}"
        );
    }
}
