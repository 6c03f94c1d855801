//! `quorate work`. Its ordinary course is here, and the rest in `work/`.

mod environment;
mod failures;
mod old_servers;
mod stopping;

use std::fs::File;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use quorate_harness::{finish, quorate};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::*;

/// Works on the queue `q` with a shell script, in `directory`.
fn work(url: &str, directory: &Path, flags: &[&str], script: &str) -> Command {
    let mut command = quorate();
    command
        .args(["work", "q", "--url", url])
        .args(flags)
        .args(["--", "sh", "-c", script])
        .current_dir(directory);
    command
}

/// Its command adds the body to the file `runs`, and then blocks until there is a file `go`.
fn start_blocking(url: &str, directory: &Path, flags: &[&str]) -> Background {
    let mut command = work(url, directory, flags, &format!("cat >> runs; {UNTIL_GO}"));
    Background::start(command.stderr(File::create(directory.join("notes")).unwrap()))
}

async fn wait_for_lines(directory: &Path, name: &str, count: usize) {
    until(&format!("{name} has {count} lines"), async || {
        lines_of(&directory.join(name)).len() >= count
    })
    .await;
}

/// The queue's first messages, in whatever state, with their details.
async fn listed(caller: &Caller, queue: &str) -> Vec<Value> {
    let query = "detailed=true&echo=true&include_claimed=true&include_delayed=true";
    let request = format!("GET /v2/queues/{queue}/messages?{query}");
    caller.call(request).await.messages()
}

/// A zombie has ended, whether or not anyone collects it.
fn is_running(pid: &str) -> bool {
    let ps = Command::new("ps").args(["-o", "stat=", "-p", pid]).output();
    let state = String::from_utf8(ps.unwrap().stdout).unwrap();
    !state.trim().is_empty() && !state.trim().starts_with('Z')
}

#[tokio::test]
async fn success_deletes_and_failure_releases() {
    let (node, caller) = lone_node(&[]).await;
    let post = caller
        .post_messages(
            "q",
            json!([{"body": {"n": 1}}, {"body": "bad"}, {"body": "good"}]),
        )
        .await
        .json();
    let id = |index: usize| {
        post["resources"][index]
            .as_str()
            .unwrap()
            .rsplit('/')
            .next()
            .unwrap()
    };
    let script = concat!(
        r#"read -r body; echo "$QUORATE_QUEUE $QUORATE_MESSAGE_ID $body" >> runs; "#,
        r#"[ "$body" != bad ] || exit 3"#
    );
    let flags = ["--until-empty", "--json", "--text", "--retry-delay", "900"];
    let finished = finish(work(&node.url(), node.root(), &flags, script)).await;
    assert_eq!(finished.code, Some(1));
    let summary = "quorate: 1 of 3 jobs failed, and 2 succeeded\n";
    assert!(finished.stderr.ends_with(summary), "{finished:?}");

    let printed = finished.stdout;
    let reports = Vec::from_iter(
        printed
            .lines()
            .map(|line| serde_json::from_str::<Value>(line).unwrap()),
    );
    let expected = [(0, "deleted", 0), (1, "released", 3), (2, "deleted", 0)];
    assert_eq!(
        reports,
        expected.map(
            |(index, result, code)| json!({"id": id(index), "result": result, "exit_code": code})
        )
    );

    let runs = [(0, r#"{"n":1}"#), (1, "bad"), (2, "good")]
        .map(|(index, body)| format!("q {} {body}", id(index)));
    assert_eq!(lines_of(&node.root().join("runs")), runs);
    assert_eq!(
        (
            caller.count("q", "total").await,
            caller.count("q", "claimed").await
        ),
        (1, 0)
    );
}

#[tokio::test]
async fn a_command_may_ignore_a_large_body_but_must_exist() {
    let (node, caller) = lone_node(&[]).await;
    caller.post("q", "x".repeat(200_000)).await;
    let mut missing = quorate();
    missing
        .args([
            "work",
            "q",
            "--url",
            &node.url(),
            "--retry-delay",
            "0",
            "--",
            "./missing",
        ])
        .current_dir(node.root());
    assert!(finish(missing).await.failed().contains("./missing"));
    assert_eq!(caller.count("q", "free").await, 1);
    assert_eq!(listed(&caller, "q").await[0]["claim_count"], 0);

    finish(work(&node.url(), node.root(), &["--until-empty"], "true"))
        .await
        .succeeded();
    assert_eq!(caller.count("q", "total").await, 0);
}

#[tokio::test]
async fn the_claim_is_renewed_while_the_command_runs() {
    let (node, caller) = lone_node(&[]).await;
    caller.post("q", 1).await;
    let _worker = start_blocking(&node.url(), node.root(), &["--ttl", "2"]);

    // A stalled machine may cost the worker its claim. Then the command runs again, and the time
    // starts over.
    let mut runs = 0;
    let mut since = Instant::now();
    until(
        "one run has held its claim for well over the ttl",
        async || {
            let held_for = since.elapsed();
            let is_claimed = caller.count("q", "claimed").await == 1;
            let runs_now = lines_of(&node.root().join("runs")).len();
            if runs_now != runs || runs == 0 || !is_claimed {
                runs = runs_now;
                since = Instant::now();
                return false;
            }
            held_for > Duration::from_secs(3)
        },
    )
    .await;
    write_file(node.root(), "go", "");
    until("the message is deleted", async || {
        caller.count("q", "total").await == 0
    })
    .await;
}

#[tokio::test]
async fn a_worker_waits_and_carries_on_when_its_node_dies() {
    let (mut cluster, callers) = three_nodes(&[]).await;
    let directory = TempDir::new().unwrap();
    let leader = cluster.leader().await;
    let urls = [0, 1, 2]
        .map(|step| cluster[(leader + step) % 3].url())
        .join(",");
    let mut worker = start_blocking(&urls, directory.path(), &["--ttl", "600"]);
    callers[leader]
        .wait_for_metric("quorate_waiting_claims", 1)
        .await;
    callers[leader].post("q", 1).await;
    wait_for_lines(directory.path(), "runs", 1).await;

    let survivor = &callers[kill_leader(&mut cluster).await[0]];
    write_file(directory.path(), "go", "");
    survivor.post("q", 2).await;
    until("both are deleted", async || {
        survivor.count("q", "total").await == 0
    })
    .await;
    assert_eq!(lines_of(&directory.path().join("runs")), ["1", "2"]);
    worker.terminate();
    assert_eq!(worker.exit_code().await, Some(0));
}
