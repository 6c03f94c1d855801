//! The workers in docs/workers.md, as they are printed but for shorter pauses.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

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

async fn check_worker(language: &str, interpreter: &str) {
    let (cluster, callers) = three_nodes(&[]).await;
    let directory = TempDir::new().unwrap();
    let follower = cluster.follower().await;
    let directory = directory.path();
    let caller = &callers[follower];

    // Fails the first time, and is slow the second.
    let handler = format!(
        "#!/bin/sh\ncat >> runs\n[ -e failed ] || {{ touch failed; exit 1; }}\n{UNTIL_GO}\n"
    );
    std::fs::set_permissions(
        write_file(directory, "handle", handler),
        Permissions::from_mode(0o755),
    )
    .unwrap();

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
