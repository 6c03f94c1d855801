//! What `quorate post` says when it cannot finish, and going on from there.

use std::fs::File;

use http::Response;
use quorate_harness::finish;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::commands::{command, with_input};
use crate::stand_ins::{Hook, Reaction, Received};
use crate::support::*;

/// Each line has its own number.
fn lines(count: u64) -> String {
    (1..=count).map(|number| format!("{number}\n")).collect()
}

fn reply(status: u16, body: Value) -> Reaction {
    let response = Response::builder().status(status);
    response.body(body.to_string().into()).ok()
}

fn last_line_of(post: &Received) -> u64 {
    let post = post.json();
    let messages = post["messages"].as_array().unwrap();
    messages.last().unwrap()["body"].as_u64().unwrap()
}

/// The first batch is stored. The second meets a 503, and then a 400 however often it is sent.
async fn post_until_refused(may_have_happened: bool) -> (Value, String, Vec<Received>) {
    let mut count = 0;
    let server = Hook::answering(move |_| {
        count += 1;
        match count {
            1 => reply(201, json!({"resources": []})),
            2 => reply(503, json!({"may_have_happened": may_have_happened})),
            _ => reply(400, json!({})),
        }
    })
    .await;

    let directory = TempDir::new().unwrap();
    let file = write_file(directory.path(), "input", lines(1200));
    let post = command(&server.url(""), &format!("post q --json --file {file}"));
    let finished = finish(post).await;
    assert_eq!(finished.code, Some(1));
    let report = serde_json::from_str(&finished.stdout).unwrap();
    (report, finished.stderr, server.received())
}

#[tokio::test]
async fn a_batch_stays_in_doubt_though_its_last_try_is_refused() {
    let (report, complaint, posts) = post_until_refused(true).await;
    assert_eq!(posts.len(), 3, "a batch in doubt must not be split");
    let first = last_line_of(&posts[0]) + 1;
    let last = last_line_of(&posts[1]);

    assert_eq!(report["posted"], first - 1);
    assert_eq!(report["next_line"], first);
    assert_eq!(report["in_doubt"], json!({"first": first, "last": last}));
    for part in [
        "Stored: line".to_owned(),
        format!("{last}. Nothing later was sent"),
        format!("--from-line {first}, which may double"),
        format!("--from-line {}\n", last + 1),
    ] {
        assert!(complaint.contains(&part), "{complaint}");
    }
}

#[tokio::test]
async fn a_batch_that_was_certainly_refused_is_not_in_doubt() {
    let (report, complaint, posts) = post_until_refused(false).await;
    assert_eq!(report["next_line"], last_line_of(&posts[0]) + 1);
    assert_eq!(report["in_doubt"], Value::Null);
    assert!(complaint.contains("Nothing is in doubt"), "{complaint}");
}

#[tokio::test]
async fn a_signal_leaves_the_unanswered_batch_in_doubt() {
    let server = Hook::answering(|_| None).await;
    let directory = TempDir::new().unwrap();
    let log = directory.path().join("log");
    let mut post = command(&server.url(""), "post q 1");
    let mut post = Background::start(post.stderr(File::create(&log).unwrap()));

    server.wait_for(1).await;
    post.terminate();
    assert_eq!(post.exit_code().await, Some(1));
    let complaint = lines_of(&log).join("\n");
    assert!(complaint.contains("not at all: body 1."), "{complaint}");
}

#[tokio::test]
async fn from_line_goes_on_where_the_post_stopped() {
    let (node, caller) = lone_node(&[]).await;
    let complaint = with_input(&node, "post q", "1\n\n3\nfour\n5\n")
        .await
        .failed();
    assert!(complaint.contains("Stored: lines 1 to 3."), "{complaint}");
    assert!(complaint.ends_with("--from-line 4\n"), "{complaint}");

    let mended = "1\n\n3\n4\n5\n";
    for from_line in [4, 6] {
        let post = format!("post q --from-line {from_line}");
        with_input(&node, &post, mended).await.succeeded();
    }
    let complaint = with_input(&node, "post q --from-line 9", mended)
        .await
        .failed();
    assert!(complaint.contains("only 5 lines"), "{complaint}");
    assert_eq!(caller.claim_all("q").await, [1, 3, 4, 5]);
}
