//! `quorate queue`, `post`, `ready` and `completions`, and the JSON log.

use std::fs::File;
use std::process::Command;

use http::Response;
use quorate_harness::{Cluster, Finished, Node, Port, finish, quorate, run};
use serde_json::{Value, json};

use crate::redrive::dead_letters;
use crate::stand_ins::{Hook, status};
use crate::support::*;

pub fn command(url: &str, arguments: &str) -> Command {
    let mut command = quorate();
    command.args(arguments.split(' ')).env("QUORATE_URL", url);
    command
}

pub async fn on(node: &Node, arguments: &str) -> Finished {
    finish(command(&node.url(), arguments)).await
}

pub async fn json_of(node: &Node, arguments: &str) -> Value {
    serde_json::from_str(&on(node, &format!("{arguments} --json")).await.succeeded()).unwrap()
}

pub async fn with_input(node: &Node, arguments: &str, input: impl AsRef<[u8]>) -> Finished {
    let mut command = command(&node.url(), arguments);
    command.stdin(File::open(write_file(node.root(), "input", input)).unwrap());
    finish(command).await
}

pub fn cells(table: &str, row: usize) -> Vec<&str> {
    table.lines().nth(row).unwrap().split_whitespace().collect()
}

#[tokio::test]
async fn a_queue_is_created_counted_purged_and_deleted() {
    let (node, caller) = lone_node(&[]).await;
    on(
        &node,
        "queue create jobs _default_message_ttl=120 owner=billing",
    )
    .await
    .succeeded();
    let metadata = caller.call("GET /v2/queues/jobs").await.json();
    assert_eq!(
        (&metadata["_default_message_ttl"], &metadata["owner"]),
        (&json!(120), &json!("billing"))
    );
    assert_eq!(json_of(&node, "queue create jobs").await["created"], false);

    let complaint = on(&node, "queue create jobs owner=sales").await.failed();
    assert!(complaint.contains("exists"));
    let complaint = on(&node, "queue create a/b").await.failed();
    assert!(complaint.contains("name"));

    caller.post_numbers("jobs", 0..3).await;
    caller.claim("jobs", "limit=1").await.is(201);
    let stats = json_of(&node, "queue stats jobs").await;
    assert_eq!(
        [&stats["free"], &stats["claimed"], &stats["total"]],
        [2, 1, 3]
    );

    let table = on(&node, "queue stats jobs").await.succeeded();
    assert_eq!(
        [&cells(&table, 0)[..3], &cells(&table, 1)[..3]],
        [["FREE", "CLAIMED", "TOTAL"], ["2", "1", "3"]]
    );
    assert_eq!(
        cells(&on(&node, "queue list").await.succeeded(), 1)[..3],
        ["jobs", "2", "1"]
    );

    on(&node, "queue purge jobs").await.succeeded();
    assert_eq!(json_of(&node, "queue stats jobs").await["total"], 0);
    assert_eq!(
        json_of(&node, "queue delete jobs --yes").await["deleted"],
        true
    );
    caller.call("HEAD /v2/queues/jobs").await.is(404);
    for verb in ["stats", "purge", "delete"] {
        let complaint = on(&node, &format!("queue {verb} jobs")).await.failed();
        assert!(complaint.contains("does not exist"));
    }
}

#[tokio::test]
async fn the_list_has_every_page_of_one_project() {
    let (node, caller) = lone_node(&[]).await;
    let names = Vec::from_iter((10..45).map(|number| format!("q{number}")));
    for name in &names {
        caller.with("x-project-id", "shop").post(name, 0).await;
    }
    let listed = json_of(&node, "queue list --project shop").await;
    let listed = listed.as_array().unwrap();
    assert_eq!(
        Vec::from_iter(listed.iter().map(|queue| queue["name"].as_str().unwrap())),
        names
    );
    assert!(
        listed.iter().all(|queue| queue["stats"]["free"] == 1),
        "{listed:?}"
    );
    assert_eq!(json_of(&node, "queue list").await, json!([]));
}

#[tokio::test]
async fn redrive_moves_dead_letters_back_or_elsewhere() {
    let (node, caller) = lone_node(&[]).await;
    dead_letters(&caller, "jobs", 0..3).await;
    caller.post("dead", "stray").await;
    assert_eq!(
        json_of(&node, "queue redrive dead").await,
        json!({"moved": 3, "skipped": 1})
    );
    assert_eq!(caller.claim_all("jobs").await, numbers(0..3));
    let printed = on(&node, "queue redrive dead --to other").await.succeeded();
    assert!(printed.contains("Moved 1"));
    assert_eq!(caller.claim_all("other").await, ["stray"]);
    let complaint = on(&node, "queue redrive mistyped").await.failed();
    assert!(complaint.contains("does not exist"));
}

#[tokio::test]
async fn redrive_moves_only_the_ids_given_however_many() {
    let (node, caller) = lone_node(&[]).await;
    let bodies = Vec::from_iter((0..103).map(|number| number.to_string())).join(" ");
    let report = json_of(&node, &format!("post q {bodies}")).await;
    let ids = report["ids"].as_array().unwrap();
    let flags: String = ids[1..102]
        .iter()
        .map(|id| format!(" --id {}", id.as_str().unwrap()))
        .collect();

    let redrive = format!("queue redrive q --to other{flags}");
    assert_eq!(
        json_of(&node, &redrive).await,
        json!({"moved": 101, "skipped": 0})
    );
    let again = on(&node, &redrive).await;
    assert_eq!(again.code, Some(1));
    assert!(
        again.stdout.contains("Left 101 that are missing"),
        "{again:?}"
    );
    assert!(
        again.stderr.contains("101 of the 101 messages"),
        "{again:?}"
    );

    assert_eq!(caller.claim_all("q").await, [0, 102]);
    assert_eq!(caller.claim_all("other").await, numbers(1..102));
}

#[tokio::test]
async fn create_warns_of_half_a_dead_letter_policy() {
    let (node, _) = lone_node(&[]).await;
    let cases = [
        ("_max_claim_count=3", Some("without _dead_letter_queue")),
        ("_dead_letter_queue=dead", Some("without _max_claim_count")),
        (
            "_dead_letter_on_expiry=true",
            Some("without _dead_letter_queue"),
        ),
        (
            "_dead_letter_queue=dead _dead_letter_on_expiry=false",
            Some("without _max_claim_count"),
        ),
        ("_dead_letter_queue=dead _dead_letter_on_expiry=true", None),
        ("_dead_letter_queue=dead _max_claim_count=3", None),
        ("owner=billing", None),
    ];

    for (number, (metadata, warning)) in cases.into_iter().enumerate() {
        let created = on(&node, &format!("queue create q{number} {metadata} --json")).await;
        match warning {
            Some(warning) => assert!(created.stderr.contains(warning), "{created:?}"),
            None => assert_eq!(created.stderr, ""),
        }

        let report: Value = serde_json::from_str(&created.succeeded()).unwrap();
        assert_eq!(report["created"], true);
    }
}

#[tokio::test]
async fn post_takes_bodies_as_arguments() {
    let (node, caller) = lone_node(&[]).await;
    let report = json_of(&node, r#"post q {"a":1} -5 "text" --ttl 7200"#).await;
    let claim = caller.claim("q", "").await;
    assert_eq!(claim.bodies(), [json!({"a": 1}), json!(-5), json!("text")]);
    assert!(
        claim
            .messages()
            .iter()
            .all(|message| message["ttl"] == 7200)
    );
    let ids = Vec::from_iter(claim.messages().iter().map(|message| message["id"].clone()));
    assert_eq!(report, json!({"posted": 3, "ids": ids}));

    let complaint = on(&node, "post q 1 plain").await.failed();
    assert!(complaint.contains("--text"));
    assert!(on(&node, "post q 1 --ttl 5").await.failed().contains("ttl"));
    on(&node, "post q first second --text --group g")
        .await
        .succeeded();
    assert_eq!(caller.claim("q", "limit=1").await.bodies(), ["first"]);
    caller.claim("q", "").await.is(204);
}

#[tokio::test]
async fn post_schedules_on_any_queue_and_stats_count_the_delayed() {
    let (node, caller) = lone_node(&[]).await;
    for arguments in [
        "post q 1 --delay 600",
        "post q 2 --delay 31536000",
        "post q 3 --deliver-at 2001-01-01T09:00:00+01:00",
    ] {
        on(&node, arguments).await.succeeded();
    }

    let path = "GET /v2/queues/q/messages?echo=true&include_delayed=true&detailed=true";
    let listed = caller.call(path).await.json();
    let due = listed["messages"][0]["deliver_at"].as_str().unwrap();
    on(&node, &format!("post q 4 --deliver-at {due}"))
        .await
        .succeeded();

    let stats = json_of(&node, "queue stats q").await;
    assert_eq!([&stats["free"], &stats["delayed"]], [4, 3]);
    let table = on(&node, "queue stats q").await.succeeded();
    assert_eq!(cells(&table, 0).last(), Some(&"DELAYED"));
    assert_eq!(cells(&table, 1).last(), Some(&"3"));
    assert_eq!(caller.claim_all("q").await, [3]);
}

#[tokio::test]
async fn post_gives_a_priority_and_attributes_and_names_a_bad_flag() {
    let (node, caller) = lone_node(&[]).await;
    on(&node, "post q 1").await.succeeded();
    let urgent =
        "post q 2 --priority 9 --attribute trace=a=b --attribute count=7 --attribute none=";
    on(&node, urgent).await.succeeded();

    for (flags, cause) in [
        ("--priority 10", "--priority"),
        ("--delay 31536001", "--delay"),
        (
            "--delay 1 --deliver-at 2001-01-01T09:00:00Z",
            "--deliver-at",
        ),
        ("--deliver-at 2001-01-01T09:00:00", "deliver_at"),
        ("--attribute trace", "NAME=VALUE"),
        ("--attribute a=1 --attribute a=2", "twice"),
    ] {
        let complaint = on(&node, &format!("post q 3 {flags}")).await.failed();
        assert!(complaint.contains(cause), "{complaint}");
    }

    let claim = caller.claim("q", "detailed=true").await;
    assert_eq!(claim.bodies(), [2, 1]);
    assert_eq!(
        claim.messages()[0]["attributes"],
        json!({"trace": "a=b", "count": "7", "none": ""})
    );
}

/// Takes any post, as release 0.1.0 does whatever its fields. The queue `slow` has a default delay.
async fn older_node(is_up_at_first: bool) -> Hook {
    let mut is_up = is_up_at_first;
    Hook::answering(move |request| {
        if !std::mem::replace(&mut is_up, true) {
            return status(503);
        }

        let reply = match request.head.uri.path() {
            "/openapi.json" => json!({"properties": {"ttl": {}, "delay": {}, "group": {}}}),
            "/v2/queues/slow" => json!({"_default_message_delay": 5}),
            "/v2/queues/q" => json!({"_default_message_delay": 0}),
            _ => json!({"resources": ["/v2/queues/q/messages/m1"]}),
        };
        let is_post = request.head.method == "POST";
        let response = Response::builder().status(if is_post { 201 } else { 200 });
        response.body(reply.to_string().into()).ok()
    })
    .await
}

#[tokio::test]
async fn post_does_not_let_an_older_node_ignore_a_flag() {
    let (node, caller) = lone_node(&[]).await;
    let old = older_node(true).await;
    let posts = || {
        let received = old.received().into_iter();
        let posts = received.filter(|request| request.head.method == "POST");
        Vec::from_iter(posts.map(|request| request.json()["messages"][0].clone()))
    };

    let urls = format!("{},{}", node.url(), old.url(""));
    for (flag, value) in [
        ("--delay", "60"),
        ("--deliver-at", "2001-01-01T09:00:00Z"),
        ("--priority", "9"),
        ("--attribute", "a=b"),
    ] {
        let post = command(&urls, &format!("post q 1 {flag} {value}"));
        let complaint = finish(post).await.failed();
        assert!(complaint.contains(&old.url("")), "{complaint}");
        assert!(
            complaint.contains(&format!("too old for {flag}")),
            "{complaint}"
        );
    }
    assert_eq!(caller.count("q", "total").await, 0);
    assert!(posts().is_empty());

    // What worked with that release still does.
    for arguments in ["post q 1", "post slow 2 --delay 60"] {
        finish(command(&old.url(""), arguments)).await.succeeded();
    }
    assert_eq!(
        posts(),
        [json!({"body": 1}), json!({"body": 2, "delay": 60})]
    );

    let late = older_node(false).await;
    let post = command(&late.url(""), "post q 1 --priority 9");
    let complaint = finish(post).await.failed();
    assert!(complaint.contains("after posting 1"), "{complaint}");
    assert!(complaint.contains("too old for --priority"), "{complaint}");
}

#[tokio::test]
async fn post_reads_json_lines_however_they_are_saved() {
    let (node, caller) = lone_node(&[]).await;
    let text = "{\"name\": \"Zoë 🦀\"}\n\n[1, 2]\nnull";
    let windows = format!("\u{feff}{}\r\n", text.replace('\n', "\r\n"));
    let inputs: [Vec<u8>; 4] = [
        text.into(),
        windows.clone().into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    let expected = [json!({"name": "Zoë 🦀"}), json!([1, 2]), Value::Null];
    for input in inputs {
        on(
            &node,
            &format!("post q --file {}", write_file(node.root(), "lines", &input)),
        )
        .await
        .succeeded();
        assert_eq!(caller.claim_all("q").await, expected);
        with_input(&node, "post q", &input).await.succeeded();
        assert_eq!(caller.claim_all("q").await, expected);
    }
    with_input(&node, "post q --text --file -", "one \"line\"\r\ntwo\r\n")
        .await
        .succeeded();
    assert_eq!(caller.claim_all("q").await, ["one \"line\"", "two"]);
    let many = Vec::from_iter((0..1200).map(|number| number.to_string())).join("\n");
    let printed = with_input(&node, "post q", many).await.succeeded();
    assert!(printed.contains("1200"));
    assert_eq!(caller.claim_all("q").await, numbers(0..1200));
}

#[tokio::test]
async fn post_stops_at_a_bad_line_and_says_how_far_it_got() {
    let (node, caller) = lone_node(&[]).await;
    let too_large = json!("x".repeat(300_000)).to_string();
    for bad in [&b"{broken"[..], b"1 2", b"\"\xe9\"", too_large.as_bytes()] {
        let error = with_input(&node, "post q", [b"1\n\n2\n", bad, b"\n3\n"].concat())
            .await
            .failed();
        assert!(
            error.contains("line 4") && error.contains("2 messages"),
            "{error}"
        );
        assert_eq!(caller.claim_all("q").await, [1, 2]);
    }
    let complaint = on(&node, "post q --file missing.jsonl").await.failed();
    assert!(complaint.contains("missing.jsonl"));
}

#[tokio::test]
async fn commands_fail_over_to_a_node_that_answers() {
    let (node, caller) = lone_node(&[]).await;
    let closed = Port::reserve();
    let dead = format!("http://{}", closed.address());
    let urls = format!("{dead},{}", node.url());
    for arguments in [
        "queue create q",
        "post q 1 2",
        "queue list",
        "queue stats q",
        "queue redrive q --to r",
    ] {
        finish(command(&urls, arguments)).await.succeeded();
        let complaint = finish(command(&dead, arguments)).await.failed();
        assert!(complaint.contains(&dead));
    }
    assert_eq!(
        finish(command(&urls, "work r --until-empty -- cat"))
            .await
            .succeeded(),
        "1\n2\n"
    );
    assert_eq!(caller.count("r", "total").await, 0);
}

#[tokio::test]
async fn ready_succeeds_only_where_a_node_can_serve() {
    let (mut node, _) = lone_node(&[]).await;
    on(&node, "ready").await.succeeded();
    node.kill();
    assert!(on(&node, "ready").await.failed().contains(&node.url()));

    let mut minority = Cluster::new(3, &["--request-timeout-ms", "200"]);
    minority[0].start();
    until("the node runs", async || {
        minority[0].client().get("/healthz").send().await.is_ok()
    })
    .await;
    assert!(on(&minority[0], "ready").await.failed().contains("503"));
}

#[tokio::test]
async fn completions_know_the_commands() {
    for shell in ["bash", "zsh", "fish"] {
        let script = run(&["completions", shell]).await.succeeded();
        assert!(
            ["redrive", "until-empty"]
                .iter()
                .all(|word| script.contains(word)),
            "{shell}"
        );
    }
    let mut bash = Command::new("bash");
    let complete = concat!(
        "COMP_WORDS=(quorate queue red); COMP_CWORD=2; ",
        r#"_quorate quorate red queue; echo "${COMPREPLY[@]}""#
    );
    bash.args([
        "-c",
        &format!(r#"source <("$0" completions bash); {complete}"#),
    ])
    .arg(quorate_harness::binary());
    assert_eq!(finish(bash).await.succeeded(), "redrive\n");
}

#[tokio::test]
async fn the_json_log_is_one_object_a_line() {
    let (mut node, caller) = lone_node(&["--log-format", "json", "--log-requests", "all"]).await;
    caller.post("logged", 0).await;
    node.stop().await;

    let log = node.log();
    let parse = |line| serde_json::from_str(line).unwrap_or_else(|_| panic!("not JSON: {line}"));
    let lines: Vec<Value> = log.lines().map(parse).collect();
    assert!(
        lines
            .iter()
            .all(|line| line["timestamp"].is_string() && line["level"].is_string()),
        "{log}"
    );
    assert!(
        lines
            .iter()
            .any(|line| line["status"] == 201 && line.to_string().contains("/logged/")),
        "{log}"
    );
}
