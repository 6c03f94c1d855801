//! Data that a release stored opens whole, and a format from before the first is refused.
//!
//! `tests/blackbox/formats/N` is a lone node's directory in format N, left by `kill -9` with some
//! of its data in the state and some only in the log. `tests/blackbox/formats/make` makes one;
//! never make an old one again.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use quorate_harness::{Node, run};
use serde_json::{Value, json};

use crate::directories::files_under;
use crate::queue::*;

fn node_on_format(format: u32) -> Node {
    let node = Node::new(1, &PATIENT);
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("formats/{format}"));

    for file in files_under(&source) {
        let copy = node.data_dir().join(file.strip_prefix(&source).unwrap());
        std::fs::create_dir_all(copy.parent().unwrap()).unwrap();
        std::fs::copy(file, copy).unwrap();
    }
    node
}

#[tokio::test]
async fn format_2_opens_whole() {
    assert_opens_whole(node_on_format(2)).await;
}

#[tokio::test]
async fn format_1_is_refused_by_name_and_left_untouched() {
    // The number alone decides, before anything else is read.
    let mut node = node_on_format(2);
    std::fs::write(node.data_dir().join("format"), "1\n").unwrap();
    let before = contents_of(&node);

    node.start();
    assert_eq!(node.wait_for_exit().await, Some(1));
    assert!(node.log().contains("has data format 1"), "{}", node.log());

    let folder = tempfile::tempdir().unwrap();
    let archive = folder.path().join("backup").display().to_string();
    let from = node.data_dir().display().to_string();
    let error = run(&["backup", &archive, "--data-dir", &from])
        .await
        .failed();
    assert!(error.contains("has data format 1"), "{error}");

    assert!(contents_of(&node) == before, "the directory was changed");
}

#[tokio::test]
async fn a_backup_of_a_released_directory_is_whole_and_leaves_it_whole() {
    let old = node_on_format(2);
    let restored = Node::new(1, &PATIENT);
    let folder = tempfile::tempdir().unwrap();
    let archive = folder.path().join("backup").display().to_string();
    let from = old.data_dir().display().to_string();
    let to = restored.data_dir().display().to_string();

    let backup = run(&["backup", &archive, "--data-dir", &from]).await;
    backup.succeeded();
    let restore = run(&["restore", &archive, "--data-dir", &to, "--node-id", "1"]).await;
    restore.succeeded();

    assert_opens_whole(restored).await;
    assert_opens_whole(old).await;
}

fn contents_of(node: &Node) -> BTreeMap<PathBuf, Vec<u8>> {
    let files = files_under(&node.data_dir()).into_iter();
    files
        .map(|file| (file.clone(), std::fs::read(file).unwrap()))
        .collect()
}

/// Looks for all that `tests/blackbox/formats/make` stores.
async fn assert_opens_whole(mut node: Node) {
    node.start();
    node.wait_until_ready().await;
    let mut client = node.client();
    let mut get = async |path: &str| {
        let reply = client.get(path).send().await.unwrap();
        reply.parse::<Value>().unwrap()
    };

    assert_eq!(get(QUEUE).await["owner"], "billing");
    assert_eq!(get("/admin/tokens").await["tokens"][0]["role"], "read");
    let listed = get("/v2/queues/news/subscriptions").await;
    assert_eq!(
        listed["subscriptions"][0]["subscriber"],
        "http://127.0.0.1:1/hook"
    );

    let listed = get(&format!("{QUEUE}/messages?echo=true&include_claimed=true")).await;
    let held = &listed["messages"][0];
    assert_eq!(held["body"], "held");

    assert_eq!(
        drain(&mut client).await,
        [json!("in the state"), json!({"in": "the log"})]
    );
    assert_eq!(client.delete(href(held)).send().await.unwrap().status, 204);
    assert_eq!(drain(&mut client).await, [json!("behind it in its group")]);

    let redriven = client.post("/v2/queues/dead/redrive").send().await.unwrap();
    assert_eq!(redriven.parse::<Value>().unwrap()["moved"], 1);
    assert_eq!(drain(&mut client).await, [json!("dead letter")]);
}
