//! Groups in a standard queue, where they name tenants.

use super::*;

#[tokio::test]
async fn a_group_is_returned_and_blocks_nothing_and_there_is_no_deduplication() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let queue = create(&sqs, "jobs", json!({})).await;
        send_grouped(&queue, &["a", "a"]).await;
        for _ in 0..2 {
            let messages = take(&queue, 1).await;
            assert_eq!(attribute(&messages[0], "MessageGroupId"), "a");
            assert_eq!(messages[0]["Attributes"].get("SequenceNumber"), None);
        }

        let input = json!({"MessageBody": "a", "MessageDeduplicationId": "d"});
        let answer = queue.call("SendMessage", input).await;
        answer.fails(INVALID).naming(&["MessageDeduplicationId"]);
    }
}

#[tokio::test]
async fn a_noisy_tenant_is_served_after_the_others() {
    let node = open_node(&[]).await;
    let queue = create(&Sqs::open(&node), "jobs", json!({})).await;
    let entry =
        |id: u32| json!({"Id": id.to_string(), "MessageBody": "noisy", "MessageGroupId": "n"});
    let batch = json!({"Entries": Vec::from_iter((0..10).map(entry))});
    for _ in 0..6 {
        queue.call("SendMessageBatch", batch.clone()).await.ok();
    }
    for _ in 0..3 {
        assert_eq!(take(&queue, 10).await.len(), 10);
    }

    send_grouped(&queue, &["quiet"]).await;
    queue.send("plain").await;
    assert_eq!(bodies(&take(&queue, 3).await), ["quiet", "plain", "noisy"]);
}
