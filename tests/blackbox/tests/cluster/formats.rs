//! Data that an earlier build stored opens whole.
//!
//! `tests/blackbox/formats/N` is a lone node's directory in format N, left by `kill -9` with some
//! of its data in the state and some only in the log. `tests/blackbox/formats/make` makes one;
//! never make an old one again.

use std::path::Path;

use quorate_harness::{Node, run};
use serde_json::{Value, json};

use crate::directories::files_under;
use crate::queue::*;

fn node_on_format(format: u32) -> Node {
    let (node, source) = (
        Node::new(1, &PATIENT),
        Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("formats/{format}")),
    );
    for file in files_under(&source) {
        let copy = node.data_dir().join(file.strip_prefix(&source).unwrap());
        std::fs::create_dir_all(copy.parent().unwrap()).unwrap();
        std::fs::copy(file, copy).unwrap();
    }
    node
}

#[tokio::test]
async fn format_1_opens_whole() {
    assert_opens_whole(node_on_format(1)).await;
}

#[tokio::test]
async fn format_2_opens_whole() {
    assert_opens_whole(node_on_format(2)).await;
}

#[tokio::test]
async fn a_migration_that_died_before_removing_the_old_log_is_not_repeated() {
    let mut node = node_on_format(1);
    node.start();
    node.wait_until_ready().await;
    assert_eq!(
        node.client()
            .put("/v2/queues/later")
            .send()
            .await
            .unwrap()
            .status,
        201
    );
    node.kill();
    let old_log = node.data_dir().join("group-0/log");
    assert!(!old_log.exists());
    assert_eq!(format_of(&node), "2\n");

    std::fs::rename(node_on_format(1).data_dir().join("group-0/log"), &old_log).unwrap();
    node.start();
    node.wait_until_ready().await;
    assert_eq!(
        node.client()
            .put("/v2/queues/later")
            .send()
            .await
            .unwrap()
            .status,
        204
    );
    assert!(!old_log.exists());
}

#[tokio::test]
async fn a_migration_that_fails_leaves_the_old_format() {
    let mut node = node_on_format(1);
    std::fs::write(node.data_dir().join("group-0/log/000010.log"), "").unwrap();
    node.start();
    assert_eq!(node.wait_for_exit().await, Some(1));
    assert!(
        node.log().contains("the log has lost writes"),
        "{}",
        node.log()
    );
    assert_eq!(format_of(&node), "1\n");
}

#[tokio::test]
async fn a_backup_of_an_old_directory_is_whole_and_does_not_migrate_it() {
    let (old, restored, folder) = (
        node_on_format(1),
        Node::new(1, &PATIENT),
        tempfile::tempdir().unwrap(),
    );
    let [archive, from, to] = [
        folder.path().join("backup"),
        old.data_dir(),
        restored.data_dir(),
    ]
    .map(|path| path.display().to_string());
    run(&["backup", &archive, "--data-dir", &from])
        .await
        .succeeded();
    assert_eq!(format_of(&old), "1\n");
    assert!(!old.data_dir().join("group-0/raft-log").exists());
    run(&["restore", &archive, "--data-dir", &to, "--node-id", "1"])
        .await
        .succeeded();
    assert_opens_whole(restored).await;
    assert_opens_whole(old).await;
}

fn format_of(node: &Node) -> String {
    std::fs::read_to_string(node.data_dir().join("format")).unwrap()
}

async fn assert_opens_whole(mut node: Node) {
    node.start();
    node.wait_until_ready().await;
    let mut client = node.client();
    let mut get = async |path: &str| {
        client
            .get(path)
            .send()
            .await
            .unwrap()
            .parse::<Value>()
            .unwrap()
    };
    assert_eq!(get(QUEUE).await["owner"], "billing");
    assert_eq!(get("/admin/tokens").await["tokens"][0]["role"], "read");
    assert_eq!(
        get("/v2/queues/news/subscriptions").await["subscriptions"][0]["subscriber"],
        "http://127.0.0.1:1/hook"
    );
    let held = get(&format!("{QUEUE}/messages?echo=true&include_claimed=true")).await["messages"]
        [0]
    .clone();
    assert_eq!(held["body"], "held");

    assert_eq!(
        drain(&mut client).await,
        [json!("in the state"), json!({"in": "the log"})]
    );
    assert_eq!(client.delete(href(&held)).send().await.unwrap().status, 204);
    assert_eq!(drain(&mut client).await, [json!("behind it in its group")]);
    assert_eq!(
        client
            .post("/v2/queues/dead/redrive")
            .send()
            .await
            .unwrap()
            .parse::<Value>()
            .unwrap()["moved"],
        1
    );
    assert_eq!(drain(&mut client).await, [json!("dead letter")]);
}
