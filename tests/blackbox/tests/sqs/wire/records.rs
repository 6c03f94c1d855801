//! What the metrics and the log say of SQS requests.

use super::*;

#[tokio::test]
async fn requests_are_counted_by_action_and_messages_by_queue() {
    let node = open_node(&[]).await;
    for queue in queues(&node, "jobs").await {
        queue.send("hello").await;
        queue.call("SendMessage", json!({})).await.fails(MISSING);
        queue.delete(&queue.receive_one().await).await;
        queue.call("MadeUp", json!({})).await.fails("InvalidAction");
    }

    let caller = Caller::of(&node);
    for (route, status) in [
        ("sqs:SendMessage", 200),
        ("sqs:SendMessage", 400),
        ("sqs:ReceiveMessage", 200),
        ("sqs:DeleteMessage", 200),
        ("none", 400),
    ] {
        let series = format!(r#"request_duration_seconds_count route="{route}" status="{status}""#);
        assert_eq!(caller.metric(&series).await, 2, "{series}");
    }
    assert_eq!(caller.metric("quorate_queue_posted_total").await, 2);
    assert_eq!(caller.metric("quorate_queue_deleted_total").await, 2);
    assert!(!caller.call("GET /metrics").await.text().contains("MadeUp"));
}

#[tokio::test]
async fn a_line_of_the_log_has_the_action_and_the_code_but_none_of_the_parameters() {
    const PRIVATE: &str = "for-no-log";
    let node = open_node(&["--log-requests", "all", "--log-format", "json"]).await;
    let line_of = async |answer: SqsAnswer| {
        let id = answer.header("x-amzn-requestid").unwrap();
        node.wait_for_log(id).await;
        let log = node.log();
        log.lines()
            .find(|line| line.contains(id))
            .unwrap()
            .to_owned()
    };
    let assert_has = |line: String, parts: [&str; 3]| {
        assert!(parts.iter().all(|part| line.contains(part)), "{line}");
    };

    for queue in queues(&node, "jobs").await {
        let input = json!({"QueueUrl": queue.url, "MessageBody": PRIVATE});
        let by_get = queue.sqs.get_request("SendMessage", input.clone());
        for request in [by_get, queue.sqs.request("SendMessage", input)] {
            let line = line_of(queue.sqs.send(request).await).await;
            assert_has(
                line,
                [
                    r#""action":"sqs:SendMessage""#,
                    r#""status":200"#,
                    r#""path":"/""#,
                ],
            );
        }

        let refusal = queue
            .call("DeleteMessage", json!({"ReceiptHandle": PRIVATE}))
            .await;
        let error = r#""error":"ReceiptHandleIsInvalid""#;
        assert_has(
            line_of(refusal).await,
            ["sqs:DeleteMessage", r#""status":404"#, error],
        );
    }
    assert!(!node.log().contains(PRIVATE));
}
