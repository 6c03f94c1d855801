//! The three batch actions: what fails a whole batch, and what fails one entry.

use super::*;

const ACTIONS: [&str; 3] = [
    "SendMessageBatch",
    "DeleteMessageBatch",
    "ChangeMessageVisibilityBatch",
];

async fn batch(queue: &Queue, action: &str, entries: Value) -> SqsAnswer {
    queue.call(action, json!({"Entries": entries})).await
}

/// One field of each entry of `Successful` or `Failed`.
fn column<'a>(entries: &'a Value, field: &str) -> Vec<&'a str> {
    let entries = entries.as_array().unwrap().iter();
    entries.map(|entry| text(&entry[field])).collect()
}

#[tokio::test]
async fn a_batch_has_one_to_ten_entries_with_distinct_ids() {
    let node = open_node(&[]).await;
    let entries = |ids: &[&str]| -> Value {
        let entry = |id| json!({"Id": id, "MessageBody": "a", "ReceiptHandle": "a", "VisibilityTimeout": 1});
        ids.iter().map(entry).collect()
    };
    let eleven = ["a", "b", "c", "d", "e", "f", "g", "h", "i", "j", "k"];
    let too_long = "i".repeat(81);
    let cases: [(&[&str], &str); 7] = [
        (&[], "EmptyBatchRequest"),
        (&eleven, "TooManyEntriesInBatchRequest"),
        (&["a", "b", "a"], "BatchEntryIdsNotDistinct"),
        (&["a", ""], "InvalidBatchEntryId"),
        (&["a.b"], "InvalidBatchEntryId"),
        (&["é"], "InvalidBatchEntryId"),
        (&[&too_long], "InvalidBatchEntryId"),
    ];

    for queue in queues(&node, "jobs").await {
        for action in ACTIONS {
            for (ids, error_type) in cases {
                batch(&queue, action, entries(ids)).await.fails(error_type);
            }
        }
        assert_eq!(queue.counts().await, [0, 0, 0]);

        let ids = ["a", "A", "-", "_", "9", &too_long[1..], "g", "h", "i", "j"];
        let sent = batch(&queue, ACTIONS[0], entries(&ids)).await.ok();
        assert_eq!(names(&sent), ["Successful"]);
        assert_eq!(column(&sent["Successful"], "Id"), ids);
        assert_eq!(queue.counts().await, [10, 0, 0]);
    }
}

#[tokio::test]
async fn a_batch_may_have_a_mebibyte_in_all() {
    let node = open_node(&[]).await;
    let halves = |extra_bytes: usize| {
        json!([
            {"Id": "a", "MessageBody": "a".repeat(MIB / 2)},
            {"Id": "b", "MessageBody": "b".repeat(MIB / 2 + extra_bytes)},
        ])
    };
    for queue in queues(&node, "jobs").await {
        let refusal = batch(&queue, "SendMessageBatch", halves(1)).await;
        refusal
            .fails("BatchRequestTooLong")
            .naming(&["1048576", "1048577"]);
        batch(&queue, "SendMessageBatch", halves(0)).await.ok();
        assert_eq!(queue.counts().await, [2, 0, 0]);
    }
}

#[tokio::test]
async fn any_other_fault_of_a_send_fails_its_own_entry() {
    let node = open_node(&[]).await;
    let entries = json!([
        {"Id": "empty", "MessageBody": ""},
        {"Id": "first", "MessageBody": "hello"},
        {"Id": "control", "MessageBody": "\u{1}"},
        {"Id": "large", "MessageBody": "x".repeat(1025)},
        {"Id": "late", "MessageBody": "a", "DelaySeconds": 901},
        {"Id": "attribute", "MessageBody": "a", "MessageAttributes": {"n": typed("Number", "x")}},
        {"Id": "second", "MessageBody": "other"},
    ]);
    for queue in queues(&node, "jobs").await {
        queue
            .set_attributes(json!({"MaximumMessageSize": "1024"}))
            .await;
        let output = batch(&queue, "SendMessageBatch", entries.clone())
            .await
            .ok();

        let failed = &output["Failed"];
        assert_eq!(
            column(failed, "Id"),
            ["empty", "control", "large", "late", "attribute"]
        );
        let codes = column(failed, "Code");
        assert_eq!(codes[..2], ["MissingParameter", "InvalidMessageContents"]);
        assert_eq!(codes[2..], ["InvalidParameterValue"; 3]);
        assert_eq!(names(&failed[0]), ["Code", "Id", "Message", "SenderFault"]);
        assert_eq!(failed[0]["SenderFault"], true);

        let received = Value::from(queue.receive(json!({})).await);
        let successful = &output["Successful"];
        assert_eq!(column(successful, "Id"), ["first", "second"]);
        assert_eq!(column(&received, "Body"), ["hello", "other"]);
        assert_eq!(
            column(successful, "MessageId"),
            column(&received, "MessageId")
        );
        assert_eq!(successful[0]["MD5OfMessageBody"], MD5_OF_HELLO);

        let all_failed = batch(&queue, "SendMessageBatch", json!([{"Id": "a"}])).await;
        assert_eq!(names(&all_failed.ok()), ["Failed"]);
    }
}

#[tokio::test]
async fn a_bad_handle_or_timeout_fails_its_own_entry() {
    let node = open_node(&[]).await;
    for queue in queues(&node, "jobs").await {
        queue.send("first").await;
        queue.send("second").await;
        let held = queue.receive(json!({"VisibilityTimeout": 600})).await;

        let changes = json!([
            {"Id": "junk", "ReceiptHandle": "junk", "VisibilityTimeout": 0},
            {"Id": "long", "ReceiptHandle": handle(&held[0]), "VisibilityTimeout": 43_201},
            {"Id": "good", "ReceiptHandle": handle(&held[1]), "VisibilityTimeout": 0},
        ]);
        let output = batch(&queue, "ChangeMessageVisibilityBatch", changes)
            .await
            .ok();
        assert_eq!(output["Successful"], json!([{"Id": "good"}]));
        let codes = column(&output["Failed"], "Code");
        assert_eq!(codes, ["ReceiptHandleIsInvalid", "InvalidParameterValue"]);
        assert_eq!(queue.counts().await, [1, 1, 0]);

        let deletes = json!([
            {"Id": "none"},
            {"Id": "good", "ReceiptHandle": handle(&held[0])},
            {"Id": "junk", "ReceiptHandle": "junk"},
        ]);
        let output = batch(&queue, "DeleteMessageBatch", deletes).await.ok();
        assert_eq!(output["Successful"], json!([{"Id": "good"}]));
        let codes = column(&output["Failed"], "Code");
        assert_eq!(codes, ["MissingParameter", "ReceiptHandleIsInvalid"]);
        assert_eq!(bodies(&queue.receive(json!({})).await), ["second"]);
        assert_eq!(queue.counts().await, [0, 1, 0]);
    }
}
