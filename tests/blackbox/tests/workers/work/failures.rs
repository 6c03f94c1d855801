//! Jobs that fail: timeouts, causes, delays and rejection.

use std::collections::BTreeSet;

use quorate_harness::{finish, run};
use serde_json::{Value, json};

use super::{is_running, listed, work};
use crate::support::*;

/// So that each message is tried once.
const ONCE: [&str; 3] = ["--until-empty", "--retry-delay", "900"];

#[tokio::test]
async fn a_job_that_hangs_is_ended_and_fails() {
    let (node, caller) = lone_node(&[]).await;
    caller.post("q", 1).await;

    // Exiting with 0 when told to end does not make it a success.
    let script = format!("trap 'exit 0' TERM; ({UNTIL_GO}) & echo $! > child; wait");
    let flags = [&ONCE[..], &["--timeout", "2"]].concat();
    let finished = finish(work(&node.url(), node.root(), &flags, &script)).await;
    assert_eq!(finished.code, Some(1), "{finished:?}");

    let message = &listed(&caller, "q").await[0];
    assert_eq!(message["error"], "the command timed out after 2 s");
    assert_eq!(message["claim_count"], 1);
    assert_eq!(caller.count("q", "claimed").await, 0);
    assert!(!is_running(&lines_of(&node.root().join("child"))[0]));
}

#[tokio::test]
async fn the_cause_of_a_failure_is_kept_with_the_message() {
    let (node, caller) = lone_node(&[]).await;
    caller.post("q", "exit 3").await;
    caller.post("q", "kill -s KILL $$").await;

    let flags = [&ONCE[..], &["--text"]].concat();
    let worker = work(&node.url(), node.root(), &flags, r#"eval "$(cat)""#);
    assert!(finish(worker).await.failed().contains("2 of 2 jobs failed"));

    let messages = listed(&caller, "q").await;
    assert_eq!(messages[0]["error"], "the command ended with exit status 3");
    assert_eq!(messages[1]["error"], "the command was killed by signal 9");
}

/// Uses up tries of every message in `q`.
async fn fail_all(caller: &Caller, tries: usize) {
    for _ in 0..tries {
        let claim = caller.claim("q", "limit=20").await.is(201);
        caller.release(&claim, "").await;
    }
}

/// The delays that a worker says its releases got.
fn delays_in(notes: &str) -> BTreeSet<u32> {
    let delay = |line: &str| {
        let (_, rest) = line.split_once("held back for ")?;
        rest.strip_suffix(" s")?.parse().ok()
    };
    notes.lines().filter_map(delay).collect()
}

#[tokio::test]
async fn the_delay_grows_with_jitter_up_to_the_maximum() {
    let (node, caller) = lone_node(&[]).await;
    let flags = [
        "--until-empty",
        "--retry-delay",
        "100",
        "--max-retry-delay",
        "500",
    ];

    for (tries, expected) in [
        (0, 100..=100),
        (1, 100..=200),
        (2, 200..=400),
        (9, 250..=500),
    ] {
        caller.post_numbers("q", 0..10).await;
        fail_all(&caller, tries).await;

        let worker = work(&node.url(), node.root(), &flags, "false");
        let delays = delays_in(&finish(worker).await.failed());
        assert!(
            delays.iter().all(|delay| expected.contains(delay)),
            "{delays:?}"
        );
        assert_eq!(delays.len() > 1, tries > 0, "{delays:?}");
        caller.claim("q", "").await.is(204);
    }
}

#[tokio::test]
async fn a_delay_that_the_server_refuses_is_shortened() {
    let (node, caller) = lone_node(&["--max-message-delay", "200"]).await;
    caller.post("q", 1).await;
    fail_all(&caller, 5).await;

    let flags = ["--until-empty", "--retry-delay", "100"];
    let worker = work(&node.url(), node.root(), &flags, "false");
    let delays = delays_in(&finish(worker).await.failed());
    assert!((100..=200).contains(delays.first().unwrap()), "{delays:?}");

    assert_eq!(caller.count("q", "claimed").await, 0);
    caller.claim("q", "").await.is(204);
    assert!(listed(&caller, "q").await[0]["error"].is_string());
}

#[tokio::test]
async fn bad_settings_are_named_before_anything_is_claimed() {
    let (node, caller) = lone_node(&[]).await;
    caller.post("q", 1).await;

    for (flags, named) in [
        ("--timeout 0", "--timeout"),
        ("--reject-on-exit 0", "--reject-on-exit"),
        ("--reject-on-exit 65,256", "--reject-on-exit"),
        (
            "--retry-delay 901",
            "--retry-delay is more than the server's",
        ),
        (
            "--max-retry-delay 901",
            "--max-retry-delay is more than the server's",
        ),
        (
            "--retry-delay 9 --max-retry-delay 8",
            "more than --max-retry-delay 8",
        ),
    ] {
        let flags = Vec::from_iter(flags.split(' ').chain(["--until-empty"]));
        let worker = work(&node.url(), node.root(), &flags, "true");
        let error = finish(worker).await.failed();
        assert!(error.contains(named), "{error}");
    }
    assert_eq!(caller.count("q", "free").await, 1);

    let error = run(&["__supervise", "true"]).await.failed();
    assert!(error.contains("only `quorate work`"), "{error}");
}

#[tokio::test]
async fn a_listed_exit_status_makes_a_dead_letter_at_once() {
    let (node, caller) = lone_node(&[]).await;
    let policy = json!({"_max_claim_count": 5, "_dead_letter_queue": "dead"});
    caller.create("q", policy).await;
    for status in [65, 1, 66] {
        caller.post("q", status).await;
    }

    let flags = [&ONCE[..], &["--json", "--reject-on-exit", "65,66"]].concat();
    let finished = finish(work(&node.url(), node.root(), &flags, "exit $(cat)")).await;
    let result = |line: &str| serde_json::from_str::<Value>(line).unwrap()["result"].clone();
    let results = Vec::from_iter(finished.stdout.lines().map(result));
    assert_eq!(results, ["rejected", "released", "rejected"]);
    assert!(
        finished
            .failed()
            .contains("3 of 3 jobs failed (2 rejected)")
    );

    let dead = listed(&caller, "dead").await;
    assert_eq!(dead.len(), 2);
    let dead_letter = &dead[0]["dead_letter"];
    assert_eq!(dead_letter["reason"], "rejected");
    assert_eq!(
        dead_letter["error"],
        "the command ended with exit status 65"
    );
    assert_eq!(caller.count("q", "total").await, 1);
}

#[tokio::test]
async fn a_rejection_without_a_dead_letter_queue_is_an_ordinary_failure() {
    let (node, caller) = lone_node(&[]).await;
    caller.post("q", 1).await;

    let flags = [&ONCE[..], &["--reject-on-exit", "65"]].concat();
    let worker = work(&node.url(), node.root(), &flags, "exit 65");
    let notes = finish(worker).await.failed();
    assert!(notes.contains("cannot be made a dead letter"), "{notes}");
    assert!(notes.replace('_', "-").contains("dead-letter"), "{notes}");

    assert_eq!(caller.count("q", "claimed").await, 0);
    caller.claim("q", "").await.is(204);
    let message = &listed(&caller, "q").await[0];
    assert_eq!(message["error"], "the command ended with exit status 65");
}
