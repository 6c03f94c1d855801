//! A fault that will pass is a 503. SDKs try again on that, whereas a 4xx stops Celery's worker.

use futures::future::join_all;

use super::*;

#[track_caller]
fn assert_passing(answer: SqsAnswer, error_type: &str, cause: &str) {
    let answer = answer.fails(error_type).naming(&[cause]);
    assert_eq!(answer.status(), 503);
    assert_eq!(answer.header("retry-after"), Some("1"));
}

#[tokio::test]
async fn a_node_without_a_leader_is_unavailable() {
    let mut cluster = open_cluster(&["--request-timeout-ms", "500"]).await;
    cluster.kill_all();
    cluster[0].start();
    let node = &cluster[0];
    let is_alive = async || node.client().get("/healthz").send().await.is_ok();
    until("the node listens", is_alive).await;

    let input = json!({
        "QueueUrl": "jobs",
        "QueueName": "jobs",
        "MessageBody": "hello",
        "ReceiptHandle": "junk",
    });
    for sqs in Sqs::open(node).both() {
        for action in [
            "SendMessage",
            "ReceiveMessage",
            "DeleteMessage",
            "GetQueueUrl",
        ] {
            let answer = sqs.call(action, input.clone()).await;
            assert_passing(answer, "ServiceUnavailable", "nothing was changed");
        }
    }
}

#[tokio::test]
async fn a_project_over_its_rate_is_throttled() {
    let node = open_node(&["--project-max-rate", "1"]).await;
    for sqs in Sqs::open(&node).both() {
        let throttled = quorate_harness::eventually("a request is throttled", async || {
            let answer = sqs
                .call("ReceiveMessage", json!({"QueueUrl": "none"}))
                .await;
            Some(answer).filter(|answer| answer.status() != 400)
        });
        assert_passing(throttled.await, "RequestThrottled", "1 requests a second");
    }

    // One for each dialect, and none for the other refusals.
    let metrics = node.client().get("/metrics").send().await.unwrap();
    let text = String::from_utf8_lossy(&metrics.body);
    assert!(
        text.contains("\nquorate_sqs_throttled_requests_total 2\n"),
        "{text}"
    );
}

#[tokio::test]
async fn a_project_over_its_quota_is_told_so() {
    let node = open_node(&["--project-max-bytes", "20000"]).await;
    for queue in queues(&node, "jobs").await {
        let input = json!({"MessageBody": "x".repeat(20_000)});
        queue
            .call("SendMessage", input)
            .await
            .fails("OverLimit")
            .naming(&["20000"]);
        queue.send("hello").await;
    }
}

#[tokio::test]
async fn senders_wait_for_memory_and_none_is_refused() {
    let node = open_node(&["--max-buffered-bytes", "1048576", "--client-timeout", "60"]).await;
    let body = "x".repeat(200_000);
    for queue in queues(&node, "jobs").await {
        join_all((0..20).map(|_| queue.send(&body))).await;
        assert_eq!(queue.counts().await, [20, 0, 0]);
    }
}

#[tokio::test]
async fn a_send_that_finds_no_memory_in_time_is_unavailable() {
    let node = open_node(&["--max-buffered-bytes", "1048576", "--client-timeout", "2"]).await;
    for queue in queues(&node, "jobs").await {
        let long = json!({"MessageBody": "x".repeat(20_000)});
        let holder = queue.receive(json!({
            "WaitTimeSeconds": 20,
            "MessageAttributeNames": ["x".repeat(60_000)],
        }));
        let meanwhile = async {
            wait_for_waiters(&node, 1).await;
            let answer = queue.call("SendMessage", long.clone()).await;
            assert_passing(answer, "ServiceUnavailable", "too many requests");
            queue.send("short").await;
        };
        assert_eq!(bodies(&tokio::join!(holder, meanwhile).0), ["short"]);
        queue.call("SendMessage", long).await.ok();
    }
}

#[tokio::test]
async fn a_receive_that_cannot_wait_is_unavailable_and_gives_up_its_connection() {
    // A project's waiters have four fifths of seven eighths of the connections.
    const WAITERS_MAX: u64 = 28;
    let node = open_node(&["--max-connections", "40"]).await;
    let [queue, in_query] = queues(&node, "jobs").await;

    let waiters = join_all((0..WAITERS_MAX).map(|_| queue.receive_one()));
    let meanwhile = async {
        wait_for_waiters(&node, WAITERS_MAX).await;
        for one_more in [&queue, &in_query] {
            let answer = one_more
                .call("ReceiveMessage", json!({"WaitTimeSeconds": 20}))
                .await;
            assert_eq!(answer.header("connection"), Some("close"));
            assert_passing(answer, "ServiceUnavailable", "no room");
        }
        for _ in 0..WAITERS_MAX {
            queue.send("hello").await;
        }
    };
    tokio::join!(waiters, meanwhile);
}
