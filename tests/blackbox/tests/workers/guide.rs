//! The workers and recipes in docs/workers.md, as they are printed but for shorter pauses.

use std::fs::{File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Stdio};

use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use quorate_harness::{Node, binary, finish};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::*;

const GUIDE: &str = include_str!("../../../../docs/workers.md");

fn program(language: &str) -> String {
    let mut blocks = GUIDE.split("```").skip(1).step_by(2);
    let block = blocks
        .find_map(|block| block.strip_prefix(language)?.strip_prefix('\n'))
        .unwrap();
    let shorten = |line: &str| match line.split_once('=') {
        Some((name, _)) if ["RENEW_EVERY", "RETRY_AFTER"].contains(&name.trim()) => {
            format!("{name}=1\n")
        }
        _ => format!("{line}\n"),
    };
    block.lines().map(shorten).collect()
}

fn write_handler(directory: &Path, script: &str) {
    let path = write_file(directory, "handle", format!("#!/bin/sh\n{script}\n"));
    std::fs::set_permissions(path, Permissions::from_mode(0o755)).unwrap();
}

async fn check_worker(language: &str, interpreter: &str) {
    let (cluster, callers) = three_nodes(&[]).await;
    let directory = TempDir::new().unwrap();
    let follower = cluster.follower().await;
    let directory = directory.path();
    let caller = &callers[follower];

    // Fails the first time, and is slow the second.
    let handler =
        format!("cat >> runs\n[ -e failed ] || {{ touch failed; exit 1; }}\n{UNTIL_GO}\n");
    write_handler(directory, &handler);

    let mut command = Command::new(interpreter);
    command
        .arg(write_file(directory, "worker", program(language)))
        .current_dir(directory)
        .stdout(Stdio::null());
    command
        .env("QUORATE_URL", cluster[follower].url())
        .env_remove("QUORATE_TOKEN")
        .env("no_proxy", "*");

    let requests = async |kind: &str| {
        caller
            .metric(&format!("request_duration_seconds_count {kind}"))
            .await
    };
    let runs = || -> Vec<Value> {
        lines_of(&directory.join("runs"))
            .iter()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    };

    let worker = Background::start(&mut command);
    until("the job runs again", async || {
        lines_of(&directory.join("runs")).len() == 2
    })
    .await;
    assert_eq!(
        requests("claims DELETE 204").await,
        1,
        "the failure was not released"
    );

    let renewals = requests("claims PATCH 204").await;
    until("the claim is renewed", async || {
        requests("claims PATCH 204").await > renewals
    })
    .await;
    write_file(directory, "go", "");
    until("the message is deleted", async || {
        caller.count("jobs", "total").await == 0
    })
    .await;
    caller.wait_for_metric("quorate_waiting_claims", 1).await;
    drop(worker);
    caller.wait_for_metric("quorate_waiting_claims", 0).await;

    // A restart repeats the post, which must add nothing.
    let _worker = Background::start(&mut command);
    caller.wait_for_metric("quorate_waiting_claims", 1).await;
    callers[(follower + 1) % 3]
        .post("jobs", "it's 100% \\n \"next\"")
        .await;
    until("that is deleted too", async || {
        caller.count("jobs", "total").await == 0
    })
    .await;
    let job = json!({"resize": "cat.png"});
    assert_eq!(runs(), [job.clone(), job, json!("it's 100% \\n \"next\"")]);
}

#[tokio::test]
async fn the_curl_worker_works() {
    check_worker("sh", "sh").await;
}

#[tokio::test]
async fn the_python_worker_works() {
    check_worker("python", "python3").await;
}

/// The first `console` block under a heading.
struct Session {
    script: String,
    /// The lines that the page shows as output.
    shown: Vec<&'static str>,
}

impl Session {
    fn under(heading: &str) -> Self {
        let (_, section) = GUIDE.split_once(&format!("# {heading}\n")).unwrap();
        let (_, block) = section.split_once("```console\n").unwrap();
        let (block, _) = block.split_once("```").unwrap();

        let mut script = String::new();
        let mut shown = Vec::new();
        for line in block.lines() {
            let continuation = script.ends_with("\\\n").then_some(line);
            match line.strip_prefix("$ ").or(continuation) {
                Some(command) => script += &format!("{command}\n"),
                None => shown.push(line),
            }
        }
        Self { script, shown }
    }

    fn with(mut self, printed: &str, instead: &str) -> Self {
        assert!(self.script.contains(printed), "{}", self.script);
        self.script = self.script.replace(printed, instead);
        self
    }

    fn command(&self, node: &Node) -> Command {
        let script = format!("quorate() {{ \"$BINARY\" \"$@\"; }}\n{}", self.script);
        let mut command = Command::new("sh");
        command
            .args(["-ec", &script])
            .current_dir(node.root())
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap())
            .env("BINARY", binary())
            .env("QUORATE_URL", node.url())
            .env("TZ", "UTC");
        command
    }

    /// For a session that ends in a worker that waits.
    fn start(&self, node: &Node) -> Background {
        let output = File::create(node.root().join("output")).unwrap();
        let mut command = self.command(node);
        command.stdout(output.try_clone().unwrap()).stderr(output);
        Background::start(&mut command)
    }

    /// The page leaves out what `post` and `queue` print, so other lines may come between its own.
    async fn run(&self, node: &Node) {
        let printed = finish(self.command(node)).await.succeeded();
        let lines = printed.lines().filter(|line| self.shown.contains(line));
        assert_eq!(Vec::from_iter(lines), self.shown, "{printed}");
    }
}

async fn listed(caller: &Caller, queue: &str) -> Vec<Value> {
    let query = "detailed=true&echo=true&include_delayed=true";
    let request = format!("GET /v2/queues/{queue}/messages?{query}");
    caller.call(request).await.messages()
}

#[tokio::test]
async fn the_worker_without_code_works() {
    let (node, caller) = lone_node(&[]).await;
    write_handler(node.root(), "cat >> runs");
    let _worker = Session::under("Without code").start(&node);

    until("the job is done", async || {
        !lines_of(&node.root().join("runs")).is_empty() && caller.count("jobs", "total").await == 0
    })
    .await;
}

#[tokio::test]
async fn a_job_is_told_what_the_page_shows() {
    let (node, _) = lone_node(&[]).await;
    Session::under("What a job is told").run(&node).await;
}

#[tokio::test]
async fn the_recipe_for_retries_ends_in_a_dead_letter() {
    let (node, caller) = lone_node(&[]).await;
    write_handler(node.root(), "echo $QUORATE_ATTEMPT >> runs; exit 1");
    let _worker = Session::under("Retry with backoff")
        .with("--retry-delay 10", "--retry-delay 0")
        .start(&node);

    until("it is a dead letter", async || {
        caller.count("mail-failed", "total").await == 1
    })
    .await;
    let runs = lines_of(&node.root().join("runs"));
    assert_eq!(runs.join(" "), "1 2 3 4 5 6 7 8");

    let dead_letter = &listed(&caller, "mail-failed").await[0]["dead_letter"];
    assert_eq!(dead_letter["reason"], "rejected");
    assert_eq!(dead_letter["error"], "the command ended with exit status 1");
}

#[tokio::test]
async fn the_recipe_for_schedules_posts_for_nine_tomorrow() {
    let (node, caller) = lone_node(&[]).await;
    let mut session = Session::under("Run at nine tomorrow");
    if cfg!(target_os = "macos") {
        session = session.with("-d 'tomorrow 09:00'", "-v+1d -v9H -v0M -v0S");
    }

    let before = Timestamp::now();
    session.run(&node).await;
    let after = Timestamp::now();

    let messages = listed(&caller, "reports").await;
    let due = |index: usize| -> Timestamp {
        let text = messages[index]["deliver_at"].as_str().unwrap();
        text.parse().unwrap()
    };
    let nine_next_day = |now: Timestamp| {
        let day = TimeZone::UTC.to_datetime(now).date().tomorrow().unwrap();
        TimeZone::UTC.to_timestamp(day.at(9, 0, 0, 0)).unwrap()
    };
    assert!([before, after].map(nine_next_day).contains(&due(0)));
    assert!(due(1) > before + SignedDuration::from_secs(590));
    caller.claim("reports", "").await.is(204);
}

#[tokio::test]
async fn the_recipe_for_priorities_runs_the_urgent_job_first() {
    let (node, _) = lone_node(&[]).await;
    Session::under("Urgent jobs first").run(&node).await;
}

#[tokio::test]
async fn the_recipe_for_dead_letters_shows_the_cause_and_redrives() {
    let (node, caller) = lone_node(&[]).await;
    write_handler(node.root(), "exit 65");
    let session = Session::under("Find out why a job died, and run it again");
    session.run(&node).await;

    assert_eq!(caller.count("mail-failed", "total").await, 0);
    assert_eq!(caller.claim_all("mail").await, [json!({"to": "nobody"})]);
}

#[tokio::test]
async fn the_recipe_for_outages_keeps_an_expired_job() {
    let (node, caller) = lone_node(&["--min-message-ttl", "1"]).await;
    let session = Session::under("Outlast an outage").with("--ttl 60", "--ttl 1");
    session.run(&node).await;

    until("it is a dead letter", async || {
        caller.count("mail-failed", "total").await == 1
    })
    .await;
    let dead = &listed(&caller, "mail-failed").await[0];
    assert_eq!(dead["body"], json!({"to": "bob@example.com"}));
    assert_eq!(dead["dead_letter"]["reason"], "expired");
    assert_eq!(dead["ttl"], 1_209_600);
    assert_eq!(listed(&caller, "mail").await[0]["ttl"], 86_400);
}
