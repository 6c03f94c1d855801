//! Built-in tokens.

use std::time::Duration;

use futures::future::join_all;
use quorate_harness::{Node, Signal};
use serde_json::{Value, json};

use crate::support::*;

const LIST: &str = "GET /v2/queues";

async fn create(node: &Node, flags: &str) -> String {
    command(node, ADMIN_TOKEN, &format!("token create {flags}"))
        .await
        .succeeded()
        .trim()
        .to_owned()
}

async fn list(node: &Node, arguments: &str) -> Vec<Value> {
    serde_json::from_str(&command(node, ADMIN_TOKEN, arguments).await.succeeded()).unwrap()
}

#[tokio::test]
async fn the_command_line_creates_lists_and_revokes() {
    let node = locked_node(&[]).await;
    let producer = create(
        &node,
        "--project billing --role produce --description invoices --expires-in 90d",
    )
    .await;
    let reader = create(&node, "--project billing --role read").await;
    let other = create(&node, "--project shop").await;
    Caller::holding(&node, &producer)
        .post("q", "invoice")
        .await
        .is(201);
    assert_eq!(
        Caller::holding(&node, &reader).bodies("q").await,
        ["invoice"]
    );

    let listed = list(&node, "token list --json --project billing").await;
    assert_eq!(
        Vec::from_iter(listed.iter().map(|token| &token["role"])),
        ["produce", "read"]
    );
    assert!(
        listed[0]["expires"].is_string() && listed[1]["expires"].is_null(),
        "{listed:?}"
    );
    let id = listed[0]["id"].as_str().unwrap();
    let table = command(&node, ADMIN_TOKEN, "token list").await.succeeded();
    assert_names(&table, &[id, "billing", "shop", "produce", "invoices"]);

    let listing = Caller::admin(&node)
        .call("GET /admin/tokens")
        .await
        .is(200)
        .text();
    assert!(
        [&producer, &reader, &other]
            .iter()
            .all(|token| !table.contains(*token) && !listing.contains(*token))
    );

    assert_names(
        &command(&node, &other, "token create --role admin")
            .await
            .failed(),
        &["403"],
    );
    for name in [id, &reader] {
        let said = command(&node, ADMIN_TOKEN, &format!("token revoke {name}"))
            .await
            .succeeded();
        assert_names(&said, &["is revoked.\n", "still work", "--cascade"]);
        assert!(!said.contains(&reader), "{said}");
    }
    let revoke_first = format!("token revoke {ADMIN_TOKEN}");
    let said = command(&node, ADMIN_TOKEN, &revoke_first).await.failed();
    assert_names(
        &said,
        &["first admin token has no id", "--admin-token-file"],
    );
    assert!(!said.contains(ADMIN_TOKEN), "{said}");

    Caller::holding(&node, &producer)
        .post("q", "late")
        .await
        .is(401);
    Caller::holding(&node, &reader).call(LIST).await.is(401);
    Caller::holding(&node, &other).call(LIST).await.is(200);
    assert_eq!(list(&node, "token list --json").await.len(), 1);
    assert_names(
        &command(&node, ADMIN_TOKEN, &format!("token revoke {id}"))
            .await
            .failed(),
        &["404"],
    );

    for request in [
        json!({}),
        json!({"role": "root"}),
        json!({"role": "read", "ttl": 0}),
        json!({"role": "read", "tll": 5}),
    ] {
        Caller::admin(&node)
            .send("POST /admin/tokens", request)
            .await
            .is(400);
    }
}

#[tokio::test]
async fn a_token_goes_in_either_header_and_only_whole() {
    let node = locked_node(&[]).await;
    let anyone = Caller::anonymous(&node);
    let token = Caller::admin(&node).make_token("billing", "full").await;
    let text = &token.text;
    anyone.with("x-auth-token", text).call(LIST).await.is(200);
    for scheme in ["Bearer", "bearer"] {
        anyone
            .with("authorization", &format!("{scheme} {text}"))
            .call(LIST)
            .await
            .is(200);
    }
    anyone
        .with("authorization", &format!("Basic {text}"))
        .call(LIST)
        .await
        .is(401);

    let cut = &text[..text.len() - 1];
    let changed = format!("{cut}{}", if text.ends_with('0') { 1 } else { 0 });
    for wrong in [
        "",
        "nonsense",
        cut,
        &changed,
        &format!("{text}0"),
        &token.id,
        &ADMIN_TOKEN[1..],
    ] {
        anyone.with("x-auth-token", wrong).call(LIST).await.is(401);
        anyone
            .with("authorization", &format!("Bearer {wrong}"))
            .call(LIST)
            .await
            .is(401);
    }

    // Nothing else about a request is judged before its token.
    let careless = anyone
        .with("client-id", "no uuid")
        .with("accept", "text/xml")
        .with("x-roles", "admin");
    for request in ["POST /v2/queues/bad%20name/messages", "GET /no/such/route"] {
        let refusal = careless.send(request, "{").await.is(401);
        let error = &refusal.json()["error"];
        assert!(
            error["code"] == 401
                && error["title"] == "Unauthorized"
                && error["message"].is_string(),
            "{error}"
        );
        assert!(refusal.reply.header("www-authenticate").is_some());
    }
}

#[tokio::test]
async fn a_token_ends_at_its_expiry() {
    let node = locked_node(&[]).await;
    let brief = create(&node, "--expires-in 1").await;
    let lasting = create(&node, "--expires-in 1h").await;

    // Used at once, so that it is cached, unless the machine is so slow that it has expired.
    assert!(matches!(
        Caller::holding(&node, &brief).call(LIST).await.status(),
        200 | 401
    ));

    tokio::time::sleep(Duration::from_millis(1200)).await;
    for (token, statuses) in [(brief, [401, 401, 401]), (lasting, [200, 204, 201])] {
        let caller = Caller::holding(&node, &token);
        let answers = [
            caller.call(LIST).await,
            caller.call("GET /v2/ping").await,
            caller.post("q", "hello").await,
        ];
        assert_eq!(answers.map(|answer| answer.status()), statuses);
    }
}

#[tokio::test]
async fn tokens_are_replicated_as_hashes_and_revoked_everywhere_at_once() {
    let mut cluster = locked_cluster(&[]).await;
    for round in 0..3 {
        let admin = Caller::admin(&cluster[round]);
        let token = admin.make_token("billing", "admin").await;
        let callers: Vec<_> = cluster
            .iter()
            .map(|node| Caller::holding(node, &token.text))
            .collect();
        for caller in &callers {
            caller.post("q", "in time").await.is(201);
        }

        // A node that was paused during the revocation must not go by what it remembers.
        let leader = admin.call("GET /admin/cluster").await.is(200).json()["leader"].clone();
        let paused = cluster
            .iter()
            .find(|node| leader != node.id && node.id != cluster[round].id)
            .unwrap();
        paused.signal(Signal::STOP);
        admin
            .call(format!("DELETE /admin/tokens/{}", token.id))
            .await
            .is(204);

        paused.signal(Signal::CONT);
        join_all(callers.iter().map(async |caller| {
            let (post, read, make) = tokio::join!(
                caller.post("q", "too late"),
                caller.call(LIST),
                caller.send("POST /admin/tokens", json!({"role": "admin"}))
            );
            assert_eq!([post.status(), read.status(), make.status()], [401; 3]);
            caller.call("GET /admin/cluster").await.is(401);
        }))
        .await;
    }

    let admin = Caller::admin(&cluster[0]);
    let project = marker();
    let reader = admin.make_token("billing", "read").await;
    assert_eq!(
        Caller::holding(&cluster[1], &reader.text).bodies("q").await,
        ["in time"; 9]
    );
    let token = admin.make_token(&project, "full").await;
    for node in cluster.iter() {
        Caller::holding(node, &token.text).call(LIST).await.is(200);
    }
    let backup = cluster[0].root().join("backup");
    command(
        &cluster[0],
        ADMIN_TOKEN,
        &format!("backup {}", backup.display()),
    )
    .await
    .succeeded();
    cluster.kill_all();

    let unhexed = u128::from_str_radix(token.secret(), 16)
        .unwrap()
        .to_be_bytes();
    for path in cluster.iter().map(Node::data_dir).chain([backup]) {
        assert!(
            holds(&path, &project),
            "the search misses the token's record in {path:?}"
        );
        assert!(
            !holds(&path, token.secret()) && !holds(&path, unhexed) && !holds(&path, ADMIN_TOKEN),
            "{path:?}"
        );
    }
}

#[tokio::test]
async fn the_first_admin_token_comes_from_a_file_or_a_variable() {
    let mut node = Node::new(1, &PATIENT[..2]);
    let from_file = quorate_harness::run(&["secret"]).await.succeeded();
    let from_variable = marker();
    let file = write_file(node.root(), "admin.token", &from_file);
    node.add_flags(&["--admin-token-file", &file]);
    restart(&mut node).await;

    let stored = Caller::holding(&node, from_file.trim())
        .make_token("ops", "admin")
        .await
        .text;
    let statuses = async |node: &Node| {
        let tokens = [from_file.trim(), &from_variable, &stored, ""];
        join_all(tokens.map(async |token| {
            Caller::holding(node, token)
                .call("GET /admin/tokens")
                .await
                .status()
        }))
        .await
    };
    assert_eq!(statuses(&node).await, [200, 401, 200, 401]);

    node.flags.truncate(2);
    node.environment = vec![("QUORATE_ADMIN_TOKEN".into(), from_variable.clone())];
    restart(&mut node).await;
    assert_eq!(statuses(&node).await, [401, 200, 200, 401]);

    node.environment.clear();
    node.add_flags(&["--require-token"]);
    restart(&mut node).await;
    assert_eq!(statuses(&node).await, [401, 401, 200, 401]);

    // None of these may leave a node open.
    for (text, complaint) in [("\n", "empty"), ("short", "16")] {
        let file = write_file(node.root(), "bad.token", text);
        assert_names(
            &refusal_to_start(&["--admin-token-file", &file]).await,
            &[complaint],
        );
    }
    assert_names(
        &refusal_to_start(&["--admin-token-file", &format!("{file}.missing")]).await,
        &[".missing"],
    );
    assert_names(
        &refusal_to_start(&["--admin-token", ""]).await,
        &["admin token"],
    );
}
