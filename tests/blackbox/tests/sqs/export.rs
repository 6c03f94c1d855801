//! Messages that SQS sent, through `quorate queue export` and `quorate post`.

use quorate_harness::{Node, run, write_file};
use serde_json::{Value, json};

use crate::support::*;

/// Gives what the export printed on standard error.
async fn copy(node: &Node, from: &Queue, to: &Queue) -> String {
    let url = node.url();
    let export = run(&["queue", "export", &from.name, "--url", &url]).await;
    let notes = export.stderr.clone();
    let file = write_file(node.root(), "export", export.succeeded());
    let post = run(&["post", &to.name, "--file", &file, "--url", &url]).await;
    post.succeeded();
    notes
}

#[tokio::test]
async fn a_fifo_queue_is_copied_with_its_order_and_its_typed_attributes() {
    let node = open_node(&[]).await;
    let sqs = Sqs::open(&node);
    let fifo = json!({"FifoQueue": "true", "ContentBasedDeduplication": "true"});
    let from = sqs.create("from.fifo", fifo.clone()).await;
    let to = sqs.create("to.fifo", fifo).await;

    let attributes = json!({
        "count": {"DataType": "Number.int", "StringValue": "007"},
        "blob": {"DataType": "Binary", "BinaryValue": "AAH/"},
        "plain": {"DataType": "String", "StringValue": "AAH/"},
    });
    let texts = ["{\"a\":\n 1}", "second \u{9b} \"é\""];
    let input = json!({"MessageGroupId": "g", "MessageAttributes": attributes});
    let sent = from.send_with(texts[0], input.clone()).await;
    from.send_with(texts[1], input).await;
    from.receive_one().await;

    copy(&node, &from, &to).await;
    let everything = json!({
        "MaxNumberOfMessages": 10,
        "MessageAttributeNames": ["All"],
        "AttributeNames": ["All"],
    });
    let received = to.receive(everything).await;
    assert_eq!(bodies(&received), texts);
    assert_eq!(received[0]["MessageAttributes"], attributes);
    assert_eq!(received[0]["Attributes"]["MessageGroupId"], "g");
    for (ours, theirs) in [
        ("MD5OfBody", "MD5OfMessageBody"),
        ("MD5OfMessageAttributes", "MD5OfMessageAttributes"),
    ] {
        assert_eq!(received[0][ours], sent[theirs]);
    }
}

#[tokio::test]
async fn a_tenants_messages_do_not_come_to_wait_for_each_other() {
    let node = open_node(&[]).await;
    let sqs = Sqs::open(&node);
    let from = sqs.create("from", json!({})).await;
    let to = sqs.create("to", json!({})).await;
    for body in ["a", "b"] {
        from.send_with(body, json!({"MessageGroupId": "acme"}))
            .await;
    }

    copy(&node, &from, &to).await;
    let received = [to.receive_one().await, to.receive_one().await];
    assert_eq!(bodies(&received), ["a", "b"]);
}

#[tokio::test]
async fn a_message_larger_than_the_usual_post_is_pointed_out() {
    let node = open_node(&["--max-post-bytes", "400000"]).await;
    let sqs = Sqs::open(&node);
    let from = sqs.create("from", json!({})).await;
    let to = sqs.create("to", json!({})).await;
    let large = "x".repeat(300_000);
    from.send(&large).await;

    let notes = copy(&node, &from, &to).await;
    assert!(notes.contains("--max-post-bytes of 300"), "{notes}");
    assert_eq!(to.receive_one().await["Body"], large);
}

#[tokio::test]
async fn a_type_that_does_not_fit_its_attribute_is_refused() {
    let node = open_node(&[]).await;
    let rest = Caller::of(&node);
    let cases: [(Value, &str); 6] = [
        (json!({"a": "Number"}), "not a number"),
        (json!({"a": "Binary"}), "not base64"),
        (json!({"a": "Date"}), "must be String"),
        (json!({"a": "String.\u{0}"}), "control character"),
        (json!({"b": "String"}), "names no attribute"),
        (json!(["Number"]), "attribute_types"),
    ];
    for (types, cause) in cases {
        let message = json!({"body": 1, "attributes": {"a": "?"}, "attribute_types": types});
        let post = json!({"messages": [message]});
        let refusal = rest.send("POST /v2/queues/q/messages", post).await.is(400);
        assert!(refusal.text().contains(cause), "{refusal:?}");
    }
}
