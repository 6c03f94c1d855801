//! `quorate queue`, `post`, `ready` and `completions`, and the JSON log.

use std::fs::File;
use std::process::Command;

use quorate_harness::{Cluster, Finished, Node, Port, finish, quorate, run};
use serde_json::{Value, json};

use crate::redrive::dead_letters;
use crate::support::*;

fn command(url: &str, arguments: &str) -> Command {
    let mut command = quorate();
    command.args(arguments.split(' ')).env("QUORATE_URL", url);
    command
}

async fn on(node: &Node, arguments: &str) -> Finished {
    finish(command(&node.url(), arguments)).await
}

async fn json_of(node: &Node, arguments: &str) -> Value {
    serde_json::from_str(&on(node, &format!("{arguments} --json")).await.succeeded()).unwrap()
}

async fn with_input(node: &Node, arguments: &str, input: impl AsRef<[u8]>) -> Finished {
    let mut command = command(&node.url(), arguments);
    command.stdin(File::open(write_file(node.root(), "input", input)).unwrap());
    finish(command).await
}

fn cells(table: &str, row: usize) -> Vec<&str> {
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
