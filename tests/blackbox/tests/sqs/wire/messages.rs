//! The parameters and results of a send and a receive: characters, sizes and system attributes.

use std::time::{SystemTime, UNIX_EPOCH};

use super::*;

#[tokio::test]
async fn a_message_comes_back_with_its_id_and_its_digest_and_nothing_unasked() {
    let node = open_node(&[]).await;
    for queue in queues(&node, "jobs").await {
        let sent = queue.send("é€😀").await;
        assert_eq!(names(&sent), ["MD5OfMessageBody", "MessageId"]);
        assert_eq!(sent["MD5OfMessageBody"], "3b07a39fef0ac5d7ef21575e7315a482");
        assert!(is_uuid(text(&sent["MessageId"])), "{sent}");
        assert_ne!(queue.send("second").await["MessageId"], sent["MessageId"]);

        let output = queue.call("ReceiveMessage", json!({})).await.ok();
        let receipt = handle(&output["Messages"][0]);
        let expected = json!({
            "MessageId": sent["MessageId"],
            "ReceiptHandle": receipt,
            "Body": "é€😀",
            "MD5OfBody": sent["MD5OfMessageBody"],
        });
        assert_eq!(output, json!({"Messages": [expected]}));
        assert!(receipt.len() <= 1024);
    }
}

#[tokio::test]
async fn numbers_outside_their_range_are_refused() {
    let node = open_node(&[]).await;
    let ranges = [
        ("SendMessage", "DelaySeconds", 0, 900),
        ("ReceiveMessage", "MaxNumberOfMessages", 1, 10),
        ("ReceiveMessage", "WaitTimeSeconds", 0, 20),
        ("ReceiveMessage", "VisibilityTimeout", 0, 43_200),
    ];
    for queue in queues(&node, "jobs").await {
        for (action, name, min, max) in ranges {
            let call = async |value: Value| {
                let input = json!({"MessageBody": "hello", name: value});
                queue.call(action, input).await
            };
            for good in [min, max] {
                // So that no receive has to wait.
                queue.send("hello").await;
                call(good.into()).await.ok();
            }
            for bad in [
                json!(min - 1),
                json!(max + 1),
                json!(1.5),
                json!("x"),
                json!(1u64 << 32),
            ] {
                call(bad)
                    .await
                    .fails(INVALID)
                    .naming(&[name, &max.to_string()]);
            }
        }

        queue.send("hello").await;
        let mut input = json!({"ReceiptHandle": handle(&queue.receive_one().await)});
        let unset = queue.call("ChangeMessageVisibility", input.clone()).await;
        unset.fails(MISSING).naming(&["VisibilityTimeout"]);
        for bad in [-1, 43_201] {
            input["VisibilityTimeout"] = bad.into();
            let answer = queue.call("ChangeMessageVisibility", input.clone()).await;
            answer.fails(INVALID).naming(&["VisibilityTimeout"]);
        }
    }
}

#[tokio::test]
async fn zero_is_a_value_and_overrides_the_setting_of_the_queue() {
    let node = open_node(&[]).await;
    let settings = json!({
        "DelaySeconds": "900",
        "VisibilityTimeout": "600",
        "ReceiveMessageWaitTimeSeconds": "20",
    });
    for queue in queues(&node, "jobs").await {
        queue.set_attributes(settings.clone()).await;
        queue.send("late").await;
        queue.send_with("now", json!({"DelaySeconds": 0})).await;

        let peeked = queue.receive(json!({"VisibilityTimeout": 0})).await;
        assert_eq!(bodies(&peeked), ["now"]);
        assert_eq!(queue.counts().await, [1, 0, 1]);
        assert_eq!(bodies(&queue.receive(json!({})).await), ["now"]);
        assert_eq!(queue.counts().await, [0, 1, 1]);
    }
}

#[tokio::test]
async fn every_character_of_xml_comes_back_as_it_was_sent_in_either_protocol() {
    let node = open_node(&[]).await;
    let texts = [
        "\t\n\r \r\n\u{7F}\u{85}\u{2028}\u{D7FF}\u{E000}\u{FEFF}\u{FFFD}\u{10000}\u{10FFFF}",
        "</Body><Body>&amp; &#x41; <![CDATA[ ]]> <!-- \"'",
        "a+b%20c%&Action=PurgeQueue;\\u0041\\",
        r#"{ "spaced" : 1.0 }"#,
        " ",
    ];
    for queue in queues(&node, "jobs").await {
        for reader in queue.sqs.both() {
            for text in texts {
                let attributes = json!({"note": typed("String", text)});
                let input = json!({"MessageAttributes": attributes});
                let sent = queue.send_with(text, input).await;

                let message = queue.through(&reader).receive_one().await;
                assert_eq!(message["Body"], text);
                assert_eq!(message["MessageAttributes"], attributes);
                assert_eq!(message["MD5OfBody"], sent["MD5OfMessageBody"]);
                queue.delete(&message).await;
            }
        }
    }
}

#[tokio::test]
async fn other_characters_and_an_empty_body_are_refused() {
    let node = open_node(&[]).await;
    for queue in queues(&node, "jobs").await {
        for code in [0, 0x8, 0xB, 0xC, 0x1F, 0xFFFE, 0xFFFF] {
            let text = format!("a{}", char::from_u32(code).unwrap());
            let named = format!("character #x{code:X}.");

            let in_body = queue
                .call("SendMessage", json!({"MessageBody": text}))
                .await;
            in_body.fails("InvalidMessageContents").naming(&[&named]);
            let input = json!({"MessageAttributes": {"note": typed("String", &text)}});
            try_send(&queue, input)
                .await
                .fails(INVALID)
                .naming(&["note", &named]);
        }

        let empty = queue.call("SendMessage", json!({"MessageBody": ""})).await;
        empty.fails(MISSING).naming(&["MessageBody"]);
        assert_eq!(queue.counts().await, [0, 0, 0]);
    }
}

#[tokio::test]
async fn a_size_is_the_bytes_of_the_body_and_the_attributes_but_not_of_the_trace_header() {
    let node = open_node(&[]).await;
    for queue in queues(&node, "jobs").await {
        queue
            .set_attributes(json!({"MaximumMessageSize": "1024"}))
            .await;
        // The attributes have 1 + 6 + 3 and 1 + 8 + 3 bytes.
        let mut input = json!({
            "MessageAttributes": {"s": typed("String", "€"), "b": typed("Binary.x", "AP8Q")},
            "MessageSystemAttributes": {"AWSTraceHeader": typed("String", "Root=1-abc")},
        });
        let body = "é".repeat((1024 - 22) / 2);
        queue.send_with(&body, input.clone()).await;

        input["MessageBody"] = format!("{body}x").into();
        queue
            .call("SendMessage", input)
            .await
            .fails(INVALID)
            .naming(&["1024"]);
        assert_eq!(queue.counts().await, [1, 0, 0]);
    }
}

#[tokio::test]
async fn a_whole_mebibyte_fits_though_escaping_triples_it() {
    let node = open_node(&[]).await;
    let body = "é".repeat(MIB / 2);
    for queue in queues(&node, "jobs").await {
        let input = json!({"QueueUrl": queue.url, "MessageBody": body});
        let request = queue.sqs.request("SendMessage", input);
        let escaped = str::from_utf8(&request.body)
            .unwrap()
            .replace('é', r"\u00e9");
        assert!(escaped.len() > 3 * MIB);
        queue.sqs.send(request.body(escaped)).await.ok();
        assert!(queue.receive_one().await["Body"] == body);

        let over = json!({"MessageBody": "x".repeat(MIB + 1)});
        queue
            .call("SendMessage", over)
            .await
            .fails(INVALID)
            .naming(&["1048576"]);
    }
}

#[tokio::test]
async fn system_attributes_come_when_they_are_named() {
    let node = open_node(&[]).await;
    let now_ms = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap()
        .as_millis() as u64;
    for queue in queues(&node, "jobs").await {
        queue.send("hello").await;
        let peek = async |parameter: &str, wanted: &[&str]| {
            let input = json!({"VisibilityTimeout": 0, parameter: wanted});
            queue.receive(input).await[0]["Attributes"].take()
        };

        let first = peek("AttributeNames", &["All"]).await;
        let times = ["ApproximateFirstReceiveTimestamp", "SentTimestamp"];
        assert_eq!(
            names(&first),
            [times[0], "ApproximateReceiveCount", "SenderId", times[1]]
        );
        assert_eq!(first["ApproximateReceiveCount"], "1");
        assert_eq!(first["SenderId"], "000000000000");
        let [received_ms, sent_ms] = times.map(|name| text(&first[name]).parse::<u64>().unwrap());
        assert!(
            sent_ms <= received_ms && sent_ms.abs_diff(now_ms) < 600_000,
            "{first}"
        );

        let mut second = peek("MessageSystemAttributeNames", &["All"]).await;
        assert_eq!(second["ApproximateReceiveCount"], "2");
        second["ApproximateReceiveCount"] = "1".into();
        assert_eq!(second, first);

        for parameter in ["AttributeNames", "MessageSystemAttributeNames"] {
            let chosen = peek(parameter, &["SenderId", "SequenceNumber"]).await;
            assert_eq!(names(&chosen), ["SenderId"]);
            assert_eq!(peek(parameter, &[]).await, Value::Null);
        }
    }
}

#[tokio::test]
async fn a_fifo_dead_letter_has_the_system_attributes_of_both() {
    let node = open_node(&[]).await;
    let dead = queues(&node, "dead.fifo").await;
    for (queue, dead) in queues(&node, "jobs.fifo").await.iter().zip(dead) {
        let policy = json!({"RedrivePolicy": dead.redrive_policy(1).await});
        queue.set_attributes(policy).await;
        let ids = json!({"MessageGroupId": "group", "MessageDeduplicationId": "once"});
        let sent = queue.send_with("hello", ids).await;

        let message = queue.receive_one().await;
        assert_eq!(message["Attributes"]["MessageGroupId"], "group");
        assert_eq!(message["Attributes"]["MessageDeduplicationId"], "once");
        assert_eq!(
            text(&message["Attributes"]["SequenceNumber"]),
            sent["SequenceNumber"]
        );

        queue.change_visibility(&message, 0).await;
        assert!(queue.receive(json!({})).await.is_empty());
        let attributes = &dead.receive_one().await["Attributes"];
        assert_eq!(attributes["DeadLetterQueueSourceArn"], queue.arn().await);
        assert_eq!(attributes["ApproximateReceiveCount"], "2");
    }
}

#[tokio::test]
async fn the_sender_of_a_closed_node_is_the_access_key() {
    let node = closed_node(&[]).await;
    let token = Caller::admin(&node).make_sqs_token("shop", "full").await;
    for sqs in Sqs::with_keys(&node, keys_of(&token)).both() {
        let queue = sqs.create(&sqs.own("jobs"), json!({})).await;
        queue.send("hello").await;
        let message = queue.receive_one().await;
        assert_eq!(message["Attributes"]["SenderId"], token["access_key_id"]);
    }
}

#[tokio::test]
async fn the_trace_header_is_the_one_system_attribute_that_can_be_sent() {
    let node = open_node(&[]).await;
    let system = |name: &str, value: Value| json!({"MessageSystemAttributes": {name: value}});
    for queue in queues(&node, "jobs").await {
        let send_traced = async |mut input: Value| {
            input["QueueUrl"] = queue.url.as_str().into();
            input["MessageBody"] = "hello".into();
            let request = queue.sqs.request("SendMessage", input);
            let request = request.header("x-amzn-trace-id", "Root=1-header");
            let sent = queue.sqs.send(request).await.ok();
            (sent, queue.receive_one().await)
        };

        let (sent, message) = send_traced(json!({})).await;
        assert_eq!(names(&sent), ["MD5OfMessageBody", "MessageId"]);
        assert_eq!(message["Attributes"]["AWSTraceHeader"], "Root=1-header");

        let own = system("AWSTraceHeader", typed("String", "Root=1-abc"));
        let (sent, message) = send_traced(own).await;
        assert_eq!(
            sent["MD5OfMessageSystemAttributes"],
            "4777fe4e8f0ac8a9a8da35539c6fb198"
        );
        assert_eq!(sent.get("MD5OfMessageAttributes"), None);
        assert_eq!(message["Attributes"]["AWSTraceHeader"], "Root=1-abc");

        for (name, value) in [
            ("SenderId", typed("String", "someone")),
            ("AWSTraceHeader", typed("Number", "1")),
            ("AWSTraceHeader", typed("String", &"x".repeat(1025))),
        ] {
            try_send(&queue, system(name, value))
                .await
                .fails(INVALID)
                .naming(&[name]);
        }
    }
}

#[tokio::test]
async fn long_bodies_that_are_mostly_escapes_come_back_whole() {
    let node = open_node(&[]).await;
    let sent = ["&€\r<".repeat(100_000), "plain".into(), ">".repeat(20_000)];
    for queue in queues(&node, "jobs").await {
        for body in &sent {
            queue.send(body).await;
        }
        let received = queue.receive(json!({"MaxNumberOfMessages": 10})).await;
        assert!(bodies(&received) == sent);
    }
}
