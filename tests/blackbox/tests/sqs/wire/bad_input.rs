//! Requests that are malformed or too large get an error that names the cause.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::io::AsyncReadExt;

use super::*;

/// Posts the bytes as a SendMessage to the queue's path.
async fn send_bytes(queue: &Queue, body: impl Into<Vec<u8>>) -> SqsAnswer {
    let target = format!("{}?Action=SendMessage", path_of(queue));
    let request = queue.sqs.request("SendMessage", json!({}));
    queue.sqs.send(request.target(&target).body(body)).await
}

#[tokio::test]
async fn malformed_json_is_refused_with_its_cause() {
    let node = open_node(&[]).await;
    let [queue, _] = queues(&node, "jobs").await;
    let deep = format!(r#"{{"a": {}"#, "[".repeat(100_000));
    let wide = format!(r#"{{"a": [{}0]}}"#, "0,".repeat(100_000));
    let cases = [
        (r#"{"MessageBody": "a""#, "not JSON"),
        (r#"{"MessageBody": "a"} {}"#, "not JSON"),
        ("MessageBody=a", "not JSON"),
        ("[]", "JSON object"),
        (r#"{"MessageBody": "a", "MessageBody": "b"}"#, "twice"),
        (r#"{"MessageBody": 7}"#, "MessageBody"),
        (r#"{"MessageBody": {"a": 1}}"#, "MessageBody"),
        (r#"{"MessageBody": ["a"]}"#, "MessageBody"),
        (
            r#"{"MessageBody": "a", "DelaySeconds": [1]}"#,
            "DelaySeconds",
        ),
        (
            r#"{"MessageBody": "a", "DelaySeconds": true}"#,
            "DelaySeconds",
        ),
        (
            r#"{"MessageBody": "a", "MessageAttributes": "b"}"#,
            "MessageAttributes",
        ),
        (
            r#"{"MessageBody": "a", "MessageAttributes": {"note": "b"}}"#,
            "note",
        ),
        (&deep, "deep"),
        (&wide, "4096 values"),
    ];
    for (body, cause) in cases {
        send_bytes(&queue, body)
            .await
            .fails(INVALID)
            .naming(&[cause]);
    }

    for body in [
        &br#"{"MessageBody": "\ud800"}"#[..],
        b"{\"MessageBody\": \"caf\xE9\"}",
    ] {
        send_bytes(&queue, body)
            .await
            .fails("InvalidMessageContents")
            .naming(&["UTF-8"]);
    }
    assert_eq!(queue.counts().await, [0, 0, 0]);
}

#[tokio::test]
async fn a_malformed_form_is_refused_with_its_cause() {
    let node = open_node(&[]).await;
    let [_, queue] = queues(&node, "jobs").await;
    let deep = format!("{}a=1", "a.".repeat(100_000));
    let wide: String = (0..5000).map(|number| format!("a{number}=1&")).collect();
    let cases = [
        ("MessageBody=b", "twice"),
        ("MessageBody.1=b", "twice"),
        ("%FF=1", "UTF-8"),
        ("DelaySeconds=", "DelaySeconds"),
        ("MessageAttribute.1.Name=note", "Name and a Value"),
        ("MessageAttribute.1x.Name=note", "does not number"),
        ("MessageAttribute.99999999999.Name=note", "does not number"),
        (
            "MessageAttribute.1.Name=note&MessageAttribute.1.Value=b",
            "note",
        ),
        (&deep, "deep"),
        (&wide, "4096 values"),
    ];
    for (rest, cause) in cases {
        let answer = send_bytes(&queue, format!("MessageBody=a&{rest}")).await;
        answer.fails(INVALID).naming(&[cause]);
    }

    let latin_1 = send_bytes(&queue, "MessageBody=caf%E9").await;
    latin_1.fails("InvalidMessageContents").naming(&["UTF-8"]);
    assert_eq!(queue.counts().await, [0, 0, 0]);
}

#[tokio::test]
async fn a_byte_order_mark_is_passed_over_and_utf_16_is_named() {
    let node = open_node(&[]).await;
    for queue in queues(&node, "jobs").await {
        let input = json!({"QueueUrl": queue.url, "MessageBody": "\u{FEFF}hello"});
        let request = queue.sqs.request("SendMessage", input);
        let marked = format!("\u{FEFF}{}", str::from_utf8(&request.body).unwrap());

        let utf_16: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let answer = queue.sqs.send(request.clone().body(utf_16)).await;
        answer.fails(INVALID).naming(&["UTF-16"]);

        queue.sqs.send(request.body(marked)).await.ok();
        assert_eq!(bodies(&queue.receive(json!({})).await), ["\u{FEFF}hello"]);
    }
}

#[tokio::test]
async fn an_error_quotes_a_client_as_text_and_in_brief() {
    let node = open_node(&[]).await;
    let markup = "</Message><Code>&\r\"";
    for queue in queues(&node, "jobs").await {
        let input = json!({"ReceiptHandle": format!("{markup}\0{}", "x".repeat(100_000))});
        let answer = queue.call("DeleteMessage", input).await;
        let answer = answer.fails("ReceiptHandleIsInvalid").naming(&[markup]);
        assert!(answer.text().len() < 1000);

        let request = queue.sqs.request("ListQueues", json!({}));
        let answer = queue.sqs.send(request.header("host", "<a>")).await;
        answer.fails(INVALID).naming(&["Host"]);
    }
}

#[tokio::test]
async fn a_body_that_is_too_long_is_refused_before_it_is_sent() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let request = sqs.request("SendMessage", json!({})).signed(&sqs.signer());
        let mut stream = request.send_head(4_259_841).await;
        let mut reply = String::new();
        stream.read_to_string(&mut reply).await.unwrap();
        assert!(reply.starts_with("HTTP/1.1 400"), "{reply}");
        assert!(reply.contains("InvalidParameterValue"), "{reply}");
        assert!(reply.contains("over the limit of 4259840"), "{reply}");
    }
}

#[tokio::test]
async fn only_a_send_may_be_long_and_no_body_may_be_zipped() {
    let node = open_node(&[]).await;
    for queue in queues(&node, "jobs").await {
        let long = json!({"ReceiptHandle": "x".repeat(256 << 10)});
        queue
            .call("DeleteMessage", long)
            .await
            .fails(INVALID)
            .naming(&["262144"]);

        let request = queue.sqs.request("ListQueues", json!({}));
        let answer = queue
            .sqs
            .send(request.header("content-encoding", "gzip"))
            .await;
        answer.fails(INVALID).naming(&["Content-Encoding"]);
    }
}

#[tokio::test]
async fn a_damaged_batch_is_taken_or_refused_in_due_form() {
    const SEED: u64 = 20_121_105;
    const DAMAGE: &[u8] = b"\0\r\"\\%&=.,:<>{}[]019-+e\xC3\xFF";
    let node = open_node(&[]).await;
    let mut random = StdRng::seed_from_u64(SEED);
    let input = json!({"Entries": [
        {"Id": "a", "MessageBody": "é", "DelaySeconds": 0, "MessageGroupId": "g"},
        {"Id": "b", "MessageBody": "b", "MessageAttributes": {"n": typed("Number", "1.5")}},
    ]});

    for queue in queues(&node, "jobs").await {
        let request = queue.sqs.request("SendMessageBatch", input.clone());
        let mut stored = 0;
        for _ in 0..200 {
            let mut damaged = request.clone().target(&path_of(&queue));
            for _ in 0..random.random_range(1..=3) {
                let place = random.random_range(0..damaged.body.len());
                damaged.body[place] = DAMAGE[random.random_range(0..DAMAGE.len())];
            }

            let answer = queue.sqs.send(damaged).await;
            if answer.status() == 200 {
                stored += answer.ok()["Successful"].as_array().map_or(0, Vec::len);
            } else {
                assert_eq!(answer.error().fault, "Sender", "{}", answer.text());
            }
        }
        assert!(stored > 0);
        assert_eq!(queue.counts().await.iter().sum::<u64>(), stored as u64);
    }
}
