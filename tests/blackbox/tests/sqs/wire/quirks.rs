//! What particular clients send and expect, and what emulators have got wrong.

use std::time::{Duration, Instant};

use super::*;

#[tokio::test]
async fn celery_polls_the_path_of_a_queue_and_asks_for_all_in_capitals() {
    let node = open_node(&[]).await;
    let [_, queue] = queues(&node, "celery").await;
    let attributes = json!({"note": typed("String", "x")});
    try_send(&queue, json!({"MessageAttributes": attributes}))
        .await
        .ok();

    let form = "Action=ReceiveMessage&MaxNumberOfMessages=10&WaitTimeSeconds=10\
                &AttributeName.1=ApproximateReceiveCount&MessageAttributeName.1=ALL";
    let request = queue
        .sqs
        .bare_request("POST", &path_of(&queue), "ReceiveMessage");
    let request = request.header("content-type", FORM).body(form);
    let message = &queue.sqs.send(request).await.ok()["Messages"][0];
    assert_eq!(
        message["Attributes"],
        json!({"ApproximateReceiveCount": "1"})
    );
    assert_eq!(message["MessageAttributes"], attributes);
}

#[tokio::test]
async fn dramatiq_sends_empty_tags_and_no_delay_and_holds_for_twelve_hours() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let name = sqs.own("jobs");
        sqs.call("CreateQueue", json!({"QueueName": name, "tags": {}}))
            .await
            .ok();
        let queue = sqs.find(&name).await;
        queue.send_with("hello", json!({"DelaySeconds": 0})).await;
        let held = queue.receive(json!({"VisibilityTimeout": 43_200})).await;
        assert_eq!(bodies(&held), ["hello"]);
    }
}

#[tokio::test]
async fn json_may_be_written_as_php_and_others_write_it() {
    let node = open_node(&[]).await;
    let [queue, _] = queues(&node, "jobs").await;
    for input in [
        json!({"MessageAttributes": [], "MessageSystemAttributes": []}),
        json!({"MessageAttributes": null, "DelaySeconds": null, "MessageGroupId": null}),
        json!({"DelaySeconds": 0.0}),
        json!({"DelaySeconds": "0"}),
    ] {
        let sent = try_send(&queue, input).await.ok();
        assert_eq!(names(&sent), ["MD5OfMessageBody", "MessageId"]);
    }
    assert_eq!(queue.counts().await, [4, 0, 0]);
}

#[tokio::test]
async fn a_fifo_send_takes_the_ids_of_symfony_and_a_duplicate_has_its_own_digests() {
    let node = open_node(&[]).await;
    let group = r"Symfony\Component\Messenger\Bridge\AmazonSqs\Transport\Connection::send";
    let input = json!({"MessageGroupId": group, "MessageDeduplicationId": "1", "DelaySeconds": 0});
    for queue in queues(&node, "jobs.fifo").await {
        let first = queue.send_with("other", input.clone()).await;
        let duplicate = queue.send_with("hello", input.clone()).await;
        assert_eq!(duplicate["MessageId"], first["MessageId"]);
        assert_eq!(duplicate["MD5OfMessageBody"], MD5_OF_HELLO);

        let message = queue.receive_one().await;
        assert_eq!(message["Body"], "other");
        assert_eq!(message["Attributes"]["MessageGroupId"], group);
    }
}

#[tokio::test]
async fn a_poll_whose_connection_symfony_drops_takes_no_message() {
    let node = open_node(&[]).await;
    for queue in queues(&node, "jobs").await {
        let poll = queue.receive(json!({"MaxNumberOfMessages": 9, "WaitTimeSeconds": 20}));
        tokio::select! {
            messages = poll => panic!("the poll ended with {messages:?}"),
            () = wait_for_waiters(&node, 1) => {}
        }
        wait_for_waiters(&node, 0).await;

        queue.send("hello").await;
        let message = queue.receive_one().await;
        assert_eq!(message["Attributes"]["ApproximateReceiveCount"], "1");
    }
}

#[tokio::test]
async fn the_longest_poll_outlasts_the_timeouts_of_its_connection() {
    let node = open_node(&["--client-timeout", "5", "--idle-timeout", "5"]).await;
    let polls = queues(&node, "jobs").await.map(async |queue| {
        let started = Instant::now();
        let answer = queue
            .call("ReceiveMessage", json!({"WaitTimeSeconds": 20}))
            .await;
        assert_eq!(answer.ok(), json!({}));
        assert!(started.elapsed() >= Duration::from_secs(20));
    });
    futures::future::join_all(polls).await;
}
