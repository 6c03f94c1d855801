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

#[tokio::test]
async fn the_audit_log_names_the_queue_and_the_key() {
    let mut node = closed_node(&["--log-format", "json", "--log-requests", "none"]).await;
    let mut expected = Vec::new();
    for sqs in Sqs::with_role(&node, "billing", "full").await.both() {
        let name = sqs.own("jobs");
        let queue = sqs.create(&name, json!({})).await;
        queue.send("not audited").await;
        queue.set_attributes(json!({"DelaySeconds": "1"})).await;
        let source = json!({"SourceArn": queue.arn().await});
        sqs.call("StartMessageMoveTask", source).await;
        queue.call("PurgeQueue", json!({})).await.ok();
        queue.call("DeleteQueue", json!({})).await.ok();

        let actions = [
            "SetQueueAttributes",
            "StartMessageMoveTask",
            "PurgeQueue",
            "DeleteQueue",
        ];
        expected.extend(actions.map(|action| json!([format!("sqs:{action}"), "billing", name])));
    }
    // A stranger has done nothing.
    let stranger = Sqs::open(&node).call("PurgeQueue", json!({})).await;
    stranger.fails("InvalidClientTokenId");
    node.stop().await;

    let log = node.log();
    for message in ["queue action begins", "queue action"] {
        let lines = log.lines().map(|line| serde_json::from_str(line).unwrap());
        let found: Vec<_> = lines
            .filter(|line: &Value| line["message"] == message)
            .inspect(|line| assert!(text(&line["by"]).starts_with("token "), "{line}"))
            .map(|line| json!([line["action"], line["project"], line["queue"]]))
            .collect();
        assert_eq!(found, expected);
    }
}

#[tokio::test]
async fn a_refusal_is_logged_with_its_client_and_the_parameter_at_fault() {
    let node = open_node(&[]).await;
    let queue = Sqs::open(&node).create("jobs", json!({})).await;
    let input = json!({"MessageBody": "x", "DelaySeconds": 901});
    queue.call("SendMessage", input).await.fails(INVALID);

    node.wait_for_log(r#"cause="parameter DelaySeconds is invalid""#)
        .await;
    assert!(node.log().contains("client=127.0.0.1"));
}
