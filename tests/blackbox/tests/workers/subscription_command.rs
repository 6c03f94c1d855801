//! `quorate subscription`.

use quorate_harness::{Node, Port, run};
use serde_json::{Value, json};

#[tokio::test]
async fn a_subscription_is_made_listed_and_ended() {
    let node = Node::alone(&[]).await;
    let port = Port::reserve();
    let command = async |arguments: &[&str]| {
        run(&[&["subscription"], arguments, &["--url", &node.url()]].concat()).await
    };
    let hook = format!("http://{}/hook", port.address());
    let id = command(&[
        "create",
        "jobs",
        &hook,
        r#"post_headers={"X-Team": "a"}"#,
        "--ttl",
        "600",
    ])
    .await
    .succeeded();
    let id = id.trim();

    let listed: Value =
        serde_json::from_str(&command(&["list", "jobs", "--json"]).await.succeeded()).unwrap();
    assert_eq!(
        (&listed[0]["id"], &listed[0]["ttl"]),
        (&json!(id), &json!(600))
    );
    assert_eq!(
        listed[0]["options"],
        json!({"post_headers": {"X-Team": "a"}})
    );
    let printed = command(&["list", "jobs"]).await.succeeded();
    assert!(printed.contains(&format!("{id}  {hook}  false")));

    let complaint = command(&["create", "jobs", "ftp://127.0.0.1"])
        .await
        .failed();
    assert!(complaint.contains("scheme"));
    command(&["delete", "jobs", id]).await.succeeded();
    let complaint = command(&["delete", "jobs", id]).await.failed();
    assert!(complaint.contains("no such subscription"));
}
