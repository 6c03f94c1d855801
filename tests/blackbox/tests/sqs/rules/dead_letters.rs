//! The move to a dead-letter queue. `minutes.rs` has the retention that a message gets there.

use super::*;

#[tokio::test]
async fn the_receive_after_the_last_try_moves_a_message_with_all_that_it_has() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let dead = create(&sqs, "dead", json!({})).await;
        let policy = json!({"RedrivePolicy": dead.redrive_policy(2).await});
        let queue = create(&sqs, "jobs", policy).await;
        let attributes = json!({"key": {"DataType": "Binary.raw", "BinaryValue": "AAE="}});
        queue
            .send_with("a", json!({"MessageAttributes": attributes}))
            .await;

        let first = queue.receive_one().await;
        queue.change_visibility(&first, 0).await;
        assert_eq!(bodies(&receive_and_time_out(&queue).await), ["a"]);
        assert_eq!(dead.counts().await, [0, 0, 0]);

        queue.send("b").await;
        assert_eq!(bodies(&take(&queue, 1).await), ["b"]);
        assert_eq!(queue.counts().await, [0, 1, 0]);

        let moved = dead.receive_one().await;
        let mut expected = first;
        expected["ReceiptHandle"] = handle(&moved).into();
        expected["Attributes"]["ApproximateReceiveCount"] = "3".into();
        expected["Attributes"]["DeadLetterQueueSourceArn"] = queue.arn().await.into();
        assert_eq!(moved, expected);
        assert_eq!(moved["MessageAttributes"], attributes);
    }
}

#[tokio::test]
async fn in_a_fifo_queue_the_group_goes_on_and_the_message_id_deduplicates() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let dead = create_fifo(&sqs, "dead.fifo").await;
        let queue = create_fifo(&sqs, "jobs.fifo").await;
        let policy = json!({"RedrivePolicy": dead.redrive_policy(1).await});
        queue.set_attributes(policy).await;
        send_grouped(&queue, &["a1", "a2", "a3"]).await;

        let input = json!({"MaxNumberOfMessages": 2, "VisibilityTimeout": 0});
        let tried = queue.receive(input).await;
        assert_eq!(bodies(&take(&queue, 10).await), ["a3"]);

        let moved = take(&dead, 10).await;
        assert_eq!(bodies(&moved), ["a1", "a2"]);
        for (moved, tried) in moved.iter().zip(&tried) {
            assert_eq!(moved["MessageId"], tried["MessageId"]);
            assert_eq!(
                attribute(moved, "MessageDeduplicationId"),
                tried["MessageId"]
            );
            assert_eq!(attribute(moved, "MessageGroupId"), "a");
        }
    }
}
