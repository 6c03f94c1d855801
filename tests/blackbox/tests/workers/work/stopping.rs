//! Signals to a worker, and what becomes of its claims and its jobs' processes.

use std::fs::File;
use std::path::Path;
use std::process::Command;

use quorate_harness::finish;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use super::{is_running, listed, start_blocking, wait_for_lines, work};
use crate::support::*;

#[tokio::test]
async fn sigterm_lets_the_running_commands_finish_and_takes_no_more() {
    let (node, caller) = lone_node(&[]).await;
    caller.post_numbers("q", 0..3).await;
    let mut worker = start_blocking(&node.url(), node.root(), &["--concurrency", "2"]);
    wait_for_lines(node.root(), "runs", 2).await;
    worker.terminate();
    wait_for_lines(node.root(), "notes", 1).await;
    write_file(node.root(), "go", "");
    assert_eq!(worker.exit_code().await, Some(0));
    assert_eq!(caller.count("q", "total").await, 1);
    assert_eq!(caller.claim_all("q").await, [2]);
}

#[tokio::test]
async fn a_second_sigterm_ends_the_command_and_gives_its_try_back() {
    let (node, caller) = lone_node(&[]).await;
    caller.post("q", 1).await;
    let mut worker = start_blocking(&node.url(), node.root(), &["--retry-delay", "900"]);
    wait_for_lines(node.root(), "runs", 1).await;
    worker.terminate();
    wait_for_lines(node.root(), "notes", 1).await;
    worker.terminate();
    assert_eq!(worker.exit_code().await, Some(0));
    assert_eq!(listed(&caller, "q").await[0]["claim_count"], 0);
    assert_eq!(caller.claim_all("q").await, [1]);
}

#[tokio::test]
async fn a_busy_worker_leaves_no_message_claimed() {
    let (node, caller) = lone_node(&[]).await;
    caller.post_numbers("q", 0..5000).await;

    let mut done = 0;
    for _ in 0..5 {
        let flags = ["--concurrency", "16"];
        let mut command = work(&node.url(), node.root(), &flags, "cat >> runs");
        let mut worker = Background::start(&mut command);
        wait_for_lines(node.root(), "runs", done + 32).await;
        worker.terminate();
        assert_eq!(worker.exit_code().await, Some(0));

        done = lines_of(&node.root().join("runs")).len();
        assert_eq!(caller.count("q", "claimed").await, 0);
        assert_eq!(caller.count("q", "total").await, 5000 - done as u64);
    }
}

/// A way to the node that holds back each 201 until it is sent `true`. Gives its URL.
async fn slow_relay(node_url: &str) -> (String, watch::Sender<bool>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let node = node_url.trim_start_matches("http://").to_owned();
    let (open, is_open) = watch::channel(false);

    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            let server = TcpStream::connect(&node).await.unwrap();
            let (mut from_client, mut to_client) = client.into_split();
            let (mut from_server, mut to_server) = server.into_split();
            tokio::spawn(async move { tokio::io::copy(&mut from_client, &mut to_server).await });

            let mut is_open = is_open.clone();
            tokio::spawn(async move {
                let mut buffer = [0; 4096];
                while let Ok(bytes @ 1..) = from_server.read(&mut buffer).await {
                    if buffer[..bytes].starts_with(b"HTTP/1.1 201") {
                        is_open.wait_for(|is_open| *is_open).await.ok();
                    }
                    to_client.write_all(&buffer[..bytes]).await.ok();
                }
            });
        }
    });
    (url, open)
}

#[tokio::test]
async fn a_claim_whose_reply_comes_after_the_stop_is_given_back() {
    let (node, caller) = lone_node(&[]).await;
    caller.post("q", 1).await;
    let (url, open) = slow_relay(&node.url()).await;
    let mut worker = start_blocking(&url, node.root(), &[]);
    until("it is claimed", async || {
        caller.count("q", "claimed").await == 1
    })
    .await;

    for signals in [1, 2] {
        worker.terminate();
        wait_for_lines(node.root(), "notes", signals).await;
    }
    open.send(true).unwrap();

    assert_eq!(worker.exit_code().await, Some(0));
    assert!(!node.root().join("runs").exists());
    assert_eq!(listed(&caller, "q").await[0]["claim_count"], 0);
    assert_eq!(caller.claim_all("q").await, [1]);
}

#[tokio::test]
async fn a_third_signal_does_not_wait_for_the_server() {
    let (node, caller) = lone_node(&[]).await;
    caller.post("q", 1).await;
    let (url, _open) = slow_relay(&node.url()).await;
    let mut worker = start_blocking(&url, node.root(), &[]);
    until("it is claimed", async || {
        caller.count("q", "claimed").await == 1
    })
    .await;

    for signals in [1, 2, 3] {
        worker.terminate();
        wait_for_lines(node.root(), "notes", signals).await;
    }
    assert_eq!(worker.exit_code().await, Some(1));
    assert!(lines_of(&node.root().join("notes"))[2].contains("may stay claimed"));
}

/// Shell that starts two children that ignore SIGTERM, and adds their ids to the file `pids`. On
/// Linux one of them is a daemon: an orphan in a session of its own.
fn with_children(then: &str) -> String {
    let detach = if cfg!(target_os = "linux") {
        "setsid"
    } else {
        ""
    };
    let child = format!("sh -c '{UNTIL_GO}' > /dev/null 2>&1 & echo $! >> pids");
    format!("trap '' TERM HUP; {child}; ({detach} {child}); {then}")
}

/// Starts a worker, and sends `signal` to the process whose id `target` prints in its job. Returns
/// when the job and its children are gone.
async fn signal_during_job(url: &str, directory: &Path, target: &str, signal: &str) -> Background {
    let script = with_children(&format!("{target} > target; echo $$ >> pids; {UNTIL_GO}"));
    let mut command = work(url, directory, &["--retry-delay", "900"], &script);
    let worker = Background::start(command.stderr(File::create(directory.join("notes")).unwrap()));
    wait_for_lines(directory, "pids", 3).await;
    let pids = lines_of(&directory.join("pids"));
    assert!(pids.iter().all(|pid| is_running(pid)));

    let mut kill = Command::new("sh");
    kill.args(["-c", &format!("kill -s {signal} $(cat target)")]);
    kill.current_dir(directory);
    finish(kill).await.succeeded();

    until("the job is gone", async || !is_running(&pids[2])).await;
    until("its child is gone", async || !is_running(&pids[0])).await;
    worker
}

async fn check_job_dies_with_worker(signal: &str) {
    let (node, caller) = lone_node(&[]).await;
    caller.post("q", 1).await;
    let worker_pid = "ps -o ppid= -p $PPID";
    let mut worker = signal_during_job(&node.url(), node.root(), worker_pid, signal).await;

    assert_eq!(worker.exit_code().await, None);
    let daemon = &lines_of(&node.root().join("pids"))[1];
    until("the daemon is gone", async || !is_running(daemon)).await;
}

#[tokio::test]
async fn sigkill_takes_the_job_and_its_children_too() {
    check_job_dies_with_worker("KILL").await;
}

#[tokio::test]
async fn sighup_takes_the_job_and_its_children_too() {
    // Under `nohup` the worker would inherit the ignoring of SIGHUP. A handler here undoes that.
    let _handler = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::hangup());
    check_job_dies_with_worker("HUP").await;
}

#[tokio::test]
async fn a_job_whose_supervisor_is_killed_is_killed_and_fails() {
    let (node, caller) = lone_node(&[]).await;
    caller.post("q", 1).await;
    let _worker = signal_during_job(&node.url(), node.root(), "echo $PPID", "KILL").await;

    wait_for_lines(node.root(), "notes", 1).await;
    let error = listed(&caller, "q").await[0]["error"].to_string();
    assert!(error.contains("its supervisor ended"), "{error}");
}

#[tokio::test]
async fn what_a_finished_job_leaves_behind_is_ended() {
    let (node, caller) = lone_node(&[]).await;
    caller.post("q", 1).await;

    // Ending them takes longer than the timeout, which must not turn the success into a failure.
    let flags = ["--until-empty", "--timeout", "5"];
    let worker = work(&node.url(), node.root(), &flags, &with_children("true"));
    finish(worker).await.succeeded();

    let pids = lines_of(&node.root().join("pids"));
    assert_eq!(pids.len(), 2);
    assert!(!pids.iter().any(|pid| is_running(pid)));
    assert_eq!(caller.count("q", "total").await, 0);
}
