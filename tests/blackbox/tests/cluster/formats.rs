//! Data that an earlier build stored opens whole.
//!
//! `tests/blackbox/formats/N` is a lone node's directory in format N, left by `kill -9` with some of its data in
//! the state and some only in the log. `tests/blackbox/formats/make` makes one; never make an old one again.

use std::path::Path;

use quorate_harness::Node;
use serde_json::{Value, json};

use crate::directories::files_under;
use crate::queue::*;

fn node_on_format(format: u32) -> Node {
    let (node, source) =
        (Node::new(1, &PATIENT), Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("formats/{format}")));
    for file in files_under(&source) {
        let copy = node.data_dir().join(file.strip_prefix(&source).unwrap());
        std::fs::create_dir_all(copy.parent().unwrap()).unwrap();
        std::fs::copy(file, copy).unwrap();
    }
    node
}

#[tokio::test]
async fn format_1_opens_whole() {
    let mut node = node_on_format(1);
    node.start();
    node.wait_until_ready().await;
    let mut client = node.client();
    let mut get = async |path: &str| client.get(path).send().await.unwrap().parse::<Value>().unwrap();
    assert_eq!(get(QUEUE).await["owner"], "billing");
    assert_eq!(get("/admin/tokens").await["tokens"][0]["role"], "read");
    assert_eq!(get("/v2/queues/news/subscriptions").await["subscriptions"][0]["subscriber"], "http://127.0.0.1:1/hook");
    let held = get(&format!("{QUEUE}/messages?echo=true&include_claimed=true")).await["messages"][0].clone();
    assert_eq!(held["body"], "held");

    assert_eq!(drain(&mut client).await, [json!("in the state"), json!({"in": "the log"})]);
    assert_eq!(client.delete(href(&held)).send().await.unwrap().status, 204);
    assert_eq!(drain(&mut client).await, [json!("behind it in its group")]);
    assert_eq!(client.post("/v2/queues/dead/redrive").send().await.unwrap().parse::<Value>().unwrap()["moved"], 1);
    assert_eq!(drain(&mut client).await, [json!("dead letter")]);
}
