//! `quorate bench --protocol sqs`.

use quorate_harness::{Finished, Node, finish, quorate};
use serde_json::{Value, json};

use crate::support::*;

/// Without any keys of whoever runs the tests.
async fn bench(node: &Node, flags: &str) -> Finished {
    let mut command = quorate();
    command.env_remove("AWS_ACCESS_KEY_ID");
    command.env_remove("AWS_SECRET_ACCESS_KEY");
    command.args(["bench", "--json", "--url", &node.url()]);
    command.args("--producers 2 --consumers 2 --messages 100 --duration 600".split(' '));
    command.args(flags.split(' '));
    finish(command).await
}

#[tokio::test]
async fn the_benchmark_signs_its_requests_and_cleans_up() {
    let node = closed_node(&[]).await;
    let token = Caller::admin(&node).make_sqs_token("shop", "full").await;
    let sqs = Sqs::with_keys(&node, keys_of(&token));
    let id = text(&token["access_key_id"]);
    let secret = text(&token["secret_access_key"]);
    let flags = format!("--protocol sqs --access-key-id {id} --secret-access-key");

    for batch in [10, 1] {
        let finished = bench(&node, &format!("{flags} {secret} --batch {batch}")).await;
        let report: Value = serde_json::from_str(&finished.succeeded()).unwrap();
        assert_eq!(report["protocol"], "sqs");
        let counts = ["posted", "deleted", "errors"].map(|key| report[key].clone());
        assert_eq!(counts, [100, 100, 0], "{report}");

        let listed = sqs.call("ListQueues", json!({})).await.ok();
        assert_eq!(listed.get("QueueUrls"), None);
    }

    let complaint = bench(&node, &format!("{flags} wrong")).await.failed();
    assert!(complaint.contains("signature"), "{complaint}");
}

#[tokio::test]
async fn the_benchmark_says_what_sqs_cannot_do() {
    let node = open_node(&[]).await;
    let small = json!({"MaximumMessageSize": "1024"});
    Sqs::open(&node).create("small", small).await;

    for (flags, cause) in [
        ("--protocol sqs --batch 11", "at most 10"),
        ("--protocol sqs --body-size 200000", "--body-size"),
        ("--protocol sqs --queue a.fifo", "FIFO"),
        ("--protocol sqs --project other", "--project"),
        ("--protocol sqs --token secret", "no token"),
        ("--protocol sqs --access-key-id id", "both"),
        ("--access-key-id id", "--protocol sqs"),
        // The batch has the status 200.
        ("--protocol sqs --queue small --body-size 2000", "1024"),
    ] {
        let complaint = bench(&node, flags).await.failed();
        assert!(complaint.contains(cause), "{flags}: {complaint}");
    }
}
