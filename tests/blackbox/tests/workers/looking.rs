//! `quorate queue show`, `set`, `peek` and `export`, and `quorate project list`.

use http::Response;
use quorate_harness::finish;
use serde_json::{Value, json};

use crate::commands::{cells, command, json_of, on, with_input};
use crate::stand_ins::Hook;
use crate::support::*;

/// Clears the screen in two ways, and turns the line around.
const HOSTILE: &str = "\u{1b}[2J\u{9b}2J\u{202e}";

#[track_caller]
fn assert_only_text(printed: &str) {
    let is_text = |character: char| character == '\n' || matches!(character, ' '..='~');
    assert!(printed.chars().all(is_text), "{printed:?}");
}

#[track_caller]
pub fn assert_has(printed: &str, parts: &[&str]) {
    let words = Vec::from_iter(printed.split_whitespace()).join(" ");
    for part in parts {
        assert!(words.contains(part), "{part:?} is not in: {printed}");
    }
}

#[tokio::test]
async fn set_changes_only_its_keys_and_show_has_settings_and_counts() {
    let (node, caller) = lone_node(&[]).await;
    caller
        .create("q", json!({"owner": "billing", "old": 1}))
        .await;
    caller.post_numbers("q", 0..3).await;
    on(&node, "post q 3 --delay 600").await.succeeded();
    caller.claim("q", "limit=1").await.is(201);

    let set = on(&node, "queue set q _max_claim_count=3 a/b~c=d --remove old").await;
    assert_has(&set.stderr, &["without _dead_letter_queue"]);
    set.succeeded();

    for (arguments, code) in [
        ("q", 2),
        ("q owner=shop --remove old", 1),
        ("q owner=shop --remove owner", 1),
        ("q owner=shop _default_message_ttl=1", 1),
        ("mistyped owner=shop", 1),
    ] {
        let refused = on(&node, &format!("queue set {arguments}")).await;
        assert_eq!(refused.code, Some(code), "{refused:?}");
    }

    let shown = json_of(&node, "queue show q").await;
    let metadata = caller.call("GET /v2/queues/q").await.json();
    assert_eq!(shown["metadata"], metadata);
    assert_eq!(shown["stats"]["total"], 4);
    assert_eq!(metadata["a/b~c"], "d");
    assert_eq!(metadata.get("old"), None);
    assert_has(
        &on(&node, "queue show q").await.succeeded(),
        &[
            "4 messages: 2 free, 1 delayed, 1 claimed",
            "owner \"billing\"",
            "_max_claim_count 3",
        ],
    );

    for verb in ["show", "peek", "export"] {
        let complaint = on(&node, &format!("queue {verb} mistyped")).await.failed();
        assert_has(&complaint, &["does not exist"]);
    }
}

#[tokio::test]
async fn peek_shows_each_state_with_its_history_and_claims_nothing() {
    let (node, caller) = lone_node(&[]).await;
    let policy = json!({"_dead_letter_queue": "dead", "_max_claim_count": 5});
    caller.create("q", policy).await;
    caller.post_numbers("q", 0..4).await;
    for release in ["dead_letter=true&error=poison", "delay=600&error=busy"] {
        let claim = caller.claim("q", "limit=1").await;
        caller.release(&claim, release).await;
    }
    caller.claim("q", "limit=1").await.is(201);

    for (state, parts) in [
        ("dead", ["body 0", "last error poison", "from q at"]),
        ("delayed", ["body 1", "last error busy", "delayed until"]),
        ("claimed", ["body 2", "tries 1", "claimed until"]),
        ("free", ["body 3", "tries 0", "Showed 1 message of q."]),
    ] {
        let printed = on(&node, &format!("queue peek q --state {state}")).await;
        assert_has(&printed.succeeded(), &parts);
    }

    let all = json_of(&node, "queue peek q").await;
    let tries = all.as_array().unwrap().iter();
    let tries = Vec::from_iter(tries.map(|message| &message["claim_count"]));
    assert_eq!(tries, [1, 1, 0]);
    let printed = on(&node, "queue peek q --limit 2").await.succeeded();
    assert_has(&printed, &["Showed 2 messages", "may be more"]);
    let complaint = on(&node, "queue peek dead --state dead").await.failed();
    assert_has(
        &complaint,
        &["no dead-letter queue of its own", "leave out --state"],
    );
    assert_eq!(caller.claim_all("q").await, [3]);
}

#[tokio::test]
async fn users_text_reaches_the_terminal_only_as_text() {
    let (node, caller) = lone_node(&[]).await;
    // As escapes, this is wider than `format!` can pad.
    let wide = "\u{7f}".repeat(20_000);
    caller
        .create("q", json!({HOSTILE: HOSTILE, "wide": wide}))
        .await;
    let message = json!({"body": HOSTILE, "group": HOSTILE, "attributes": {HOSTILE: HOSTILE}});
    caller.post_messages("q", json!([message])).await.is(201);
    let claim = caller.claim("q", "").await;
    caller.release(&claim, "error=%1B%5B2J%C2%9B").await;

    for arguments in [
        "show q",
        "show q --json",
        "peek q",
        "peek q --json",
        "export q",
    ] {
        let printed = on(&node, &format!("queue {arguments}")).await.succeeded();
        assert_only_text(&printed);
        assert!(printed.contains("2J"), "{printed}");
    }
    assert_eq!(json_of(&node, "queue peek q").await[0]["body"], HOSTILE);
}

#[tokio::test]
async fn an_export_is_posted_back_whole() {
    let (node, caller) = lone_node(&[]).await;
    let bodies = [
        "{\r\n\t\"b\": 1.50,\n  \"a\": \"\\u00e9\u{9b}\"\n}",
        "123456789012345678901234567890e999",
        "null",
        r#"{"quorate_export": 1, "body": "a body that looks like an export"}"#,
    ];
    let fields = [
        r#""ttl": 7200, "priority": 9, "attributes": {"trace": "7f3a"}"#,
        r#""group": "g", "priority": 0"#,
        r#""group": "g""#,
        r#""deliver_in": 86400"#,
    ];
    for (body, fields) in bodies.iter().zip(fields) {
        let post = format!(r#"{{"messages": [{{"body": {body}, {fields}}}]}}"#);
        caller
            .send("POST /v2/queues/q/messages", post)
            .await
            .is(201);
    }
    caller.claim("q", "limit=1").await.is(201);

    let export = on(&node, "queue export q").await.succeeded();
    assert_eq!(export.lines().count(), 4);
    with_input(&node, "post copy", &export).await.succeeded();

    let listing = "GET /v2/queues/copy/messages?echo=true&include_delayed=true";
    let copied = caller.call(listing).await.text();
    for body in bodies {
        assert!(copied.contains(&format!("\"body\":{body}}}")), "{copied}");
    }
    let without_history = |export: &str| -> Vec<String> {
        let fields = |line: &str| line.split_once("},\"ttl\":").unwrap().1.to_owned();
        export.lines().map(fields).collect()
    };
    let again = without_history(&on(&node, "queue export copy").await.succeeded());
    assert_eq!(again, without_history(&export));
    assert!(again[0].starts_with(r#"7200,"priority":9,"attributes":{"trace":"7f3a"}"#));
    assert!(again[1].contains(r#""priority":0,"group":"g""#));
    assert!(again[3].contains("deliver_at"));
    let stats = json_of(&node, "queue stats copy").await;
    assert_eq!([&stats["claimed"], &stats["delayed"]], [0, 1]);

    // A flag wins over the line, and an edited body over its exact text.
    let edited = export.lines().next().unwrap().replacen("1.50", "2", 1);
    let post = with_input(&node, "post edited --ttl 600", &edited).await;
    post.succeeded();
    let message = &caller.claim("edited", "detailed=true").await.messages()[0];
    let seen = [&message["body"]["b"], &message["ttl"], &message["priority"]];
    assert_eq!(seen, [2, 600, 9]);

    let misspelt = edited.replace("priority", "priorty");
    let complaint = with_input(&node, "post edited", misspelt).await.failed();
    assert_has(&complaint, &["line 1", "priorty"]);
}

#[tokio::test]
async fn an_export_has_every_page_and_keeps_a_delay() {
    let (node, caller) = lone_node(&[]).await;
    caller.post_numbers("q", 0..2100).await;
    let claim = caller.claim("q", "limit=1").await;
    caller.release(&claim, "delay=600").await;

    let export = on(&node, "queue export q").await.succeeded();
    with_input(&node, "post copy", export).await.succeeded();
    assert_eq!(caller.claim_all("copy").await, numbers(1..2100));
    assert_eq!(caller.count("copy", "total").await, 2100);
}

#[tokio::test]
async fn projects_are_listed_with_what_they_hold() {
    let (node, caller) = lone_node(&[]).await;
    for (project, queue) in [("shop", "a"), ("shop", "b"), ("billing", "a")] {
        caller.with("x-project-id", project).post(queue, 1).await;
    }

    let table = on(&node, "project list").await.succeeded();
    assert_eq!(cells(&table, 1)[..2], ["billing", "1"]);
    assert_eq!(cells(&table, 2)[..2], ["shop", "2"]);
    let listed: Value = json_of(&node, "project list").await;
    assert_eq!(listed[1]["queues"], 2);
}

#[tokio::test]
async fn a_node_without_the_route_is_called_too_old() {
    let old = Hook::answering(|request| {
        let description = format!("there is no route {:?}", request.head.uri.path());
        let body = json!({"description": description}).to_string();
        Response::builder().status(404).body(body.into()).ok()
    })
    .await;

    for arguments in ["queue peek q", "queue export q", "project list"] {
        let complaint = finish(command(&old.url(""), arguments)).await.failed();
        assert_has(&complaint, &["too old for this command"]);
    }
}
