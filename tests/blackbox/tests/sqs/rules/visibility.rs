//! Visibility timeouts, and each thing that a receipt handle can be.

use super::*;

#[tokio::test]
async fn each_receive_gives_each_message_a_new_handle_and_its_own_timer() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let queue = create(&sqs, "jobs", json!({})).await;
        let sent = [queue.send("a").await, queue.send("b").await];
        let first = take(&queue, 10).await;
        assert_eq!(bodies(&first), ["a", "b"]);
        assert_ne!(handle(&first[0]), handle(&first[1]));
        assert!(handle(&first[0]).len() <= 1024);
        assert_eq!(queue.counts().await, [0, 2, 0]);

        queue.change_visibility(&first[1], 1).await;
        let again = queue.receive_one().await;
        assert_eq!(again["MessageId"], sent[1]["MessageId"]);
        assert_ne!(handle(&again), handle(&first[1]));
        assert_eq!(attribute(&again, "ApproximateReceiveCount"), "2");
        for name in ["SentTimestamp", "ApproximateFirstReceiveTimestamp"] {
            assert_eq!(attribute(&again, name), attribute(&first[1], name));
            attribute(&again, name).parse::<u64>().unwrap();
        }

        // The change held for that receive only.
        let waited = queue.receive(json!({"WaitTimeSeconds": 2})).await;
        assert!(waited.is_empty());
    }
}

#[tokio::test]
async fn zero_frees_at_once_and_still_counts_as_a_receive() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let queue = create(&sqs, "jobs", json!({})).await;
        queue.send("a").await;
        queue.change_visibility(&take(&queue, 1).await[0], 0).await;
        assert_eq!(queue.counts().await, [1, 0, 0]);

        for count in ["2", "3"] {
            let input = json!({"VisibilityTimeout": 0, "AttributeNames": ["All"]});
            let messages = queue.receive(input).await;
            assert_eq!(bodies(&messages), ["a"]);
            assert_eq!(attribute(&messages[0], "ApproximateReceiveCount"), count);
        }
    }
}

#[tokio::test]
async fn in_a_standard_queue_a_handle_outlasts_its_timeout_and_later_receives() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let queue = create(&sqs, "jobs", json!({})).await;
        for body in ["a", "b", "c", "d"] {
            queue.send(body).await;
        }

        let old = receive_and_time_out(&queue).await;
        queue.delete(&old[0]).await;
        queue.change_visibility(&old[1], 600).await;
        assert_eq!(queue.counts().await, [2, 1, 0]);

        assert_eq!(bodies(&take(&queue, 10).await), ["c", "d"]);
        queue.delete(&old[2]).await;
        queue.change_visibility(&old[3], 0).await;
        assert_eq!(queue.counts().await, [1, 1, 0]);
        assert_eq!(bodies(&take(&queue, 10).await), ["d"]);
    }
}

#[tokio::test]
async fn in_a_fifo_queue_a_handle_ends_with_its_timeout() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let queue = create_fifo(&sqs, "jobs.fifo").await;
        send_grouped(&queue, &["a"]).await;
        let old = receive_and_time_out(&queue).await;
        let assert_expired = async || {
            let deleted = try_delete(&queue, handle(&old[0])).await;
            deleted.fails(INVALID).naming(&["expired"]);
            let changed = try_change(&queue, handle(&old[0]), 0).await;
            changed.fails(INVALID).naming(&["expired"]);
        };

        assert_expired().await;
        let current = queue.receive_one().await;
        assert_expired().await;
        assert_eq!(queue.counts().await, [0, 1, 0]);

        queue.change_visibility(&current, 700).await;
        queue.delete(&current).await;
        assert_eq!(queue.counts().await, [0, 0, 0]);
    }
}

#[tokio::test]
async fn the_handle_of_a_deleted_message_deletes_again_but_hides_nothing() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let standard = create(&sqs, "jobs", json!({})).await;
        for queue in [standard, create_fifo(&sqs, "jobs.fifo").await] {
            send_grouped(&queue, &["a"]).await;
            let message = queue.receive_one().await;
            queue.delete(&message).await;
            assert_eq!(queue.counts().await, [0, 0, 0]);

            queue.delete(&message).await;
            let changed = try_change(&queue, handle(&message), 60).await;
            changed.fails(INVALID).naming(&["does not exist"]);
        }
    }
}

#[tokio::test]
async fn a_malformed_handle_and_another_queues_are_refused() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let queue = create(&sqs, "jobs", json!({})).await;
        let other = create(&sqs, "other", json!({})).await;
        queue.send("a").await;
        let message = queue.receive_one().await;

        let good = handle(&message);
        let changed = format!("f{}", &good[1..]);
        let id = text(&message["MessageId"]);
        let cases = [
            (&other, good),
            (&queue, &good[2..]),
            (&queue, &changed),
            (&queue, id),
        ];
        for (queue, handle) in cases {
            try_delete(queue, handle)
                .await
                .fails("ReceiptHandleIsInvalid");
            try_change(queue, handle, 0)
                .await
                .fails("ReceiptHandleIsInvalid");
        }
        assert_eq!(queue.counts().await, [0, 1, 0]);

        // A missing queue is found out first.
        other.call("DeleteQueue", json!({})).await.ok();
        try_delete(&other, "nonsense")
            .await
            .fails("QueueDoesNotExist");
        try_change(&other, good, 0).await.fails("QueueDoesNotExist");
    }
}
