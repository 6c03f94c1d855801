//! The attributes of messages: their names, types and values, choosing them, and their digests.

use super::*;

async fn send_attribute(queue: &Queue, name: &str, value: Value) -> SqsAnswer {
    try_send(queue, json!({"MessageAttributes": {name: value}})).await
}

#[tokio::test]
async fn names_follow_the_rules_of_sqs() {
    let node = open_node(&[]).await;
    let longest = "n".repeat(256);
    let too_long = "n".repeat(257);
    for queue in queues(&node, "jobs").await {
        for name in [
            "a.b-c_D9",
            "crème",
            "AWSome",
            "Amazon",
            "MessageBody",
            "1",
            &longest,
        ] {
            send_attribute(&queue, name, typed("String", "x"))
                .await
                .ok();
            assert_eq!(
                names(&queue.receive_one().await["MessageAttributes"]),
                [name]
            );
        }
        for name in [
            "", ".a", "a.", "a..b", "aWs.a", "AMAZON.a", "a b", "a<b", "a*", &too_long,
        ] {
            let answer = send_attribute(&queue, name, typed("String", "x")).await;
            answer.fails(INVALID).naming(&["attribute name"]);
        }

        let numbered = |count: u32| {
            let all = (0..count).map(|number| (format!("n{number}"), typed("String", "x")));
            json!({"MessageAttributes": all.collect::<Value>()})
        };
        try_send(&queue, numbered(10)).await.ok();
        try_send(&queue, numbered(11))
            .await
            .fails(INVALID)
            .naming(&["11", "10"]);
    }
}

#[tokio::test]
async fn values_come_back_as_they_were_spelled() {
    let node = open_node(&[]).await;
    let attributes = json!({
        "labelled": typed("String.<a & b>", "x"),
        "longest": typed(&format!("String.{}", "t".repeat(249)), "x"),
        "padded": typed("Number", "007.500"),
        "precise": typed("Number", &"9".repeat(38)),
        "small": typed("Number.float", "-1.5E-20"),
        "zero": typed("Number", "0"),
        "spring": typed("Number.java.lang.Long", "1493147359900"),
        "bytes": typed("Binary", "AP8Q+/8="),
    });
    for queue in queues(&node, "jobs").await {
        let sent = try_send(&queue, json!({"MessageAttributes": attributes}))
            .await
            .ok();
        let message = queue.receive_one().await;
        assert_eq!(message["MessageAttributes"], attributes);
        assert_eq!(
            text(&message["MD5OfMessageAttributes"]),
            sent["MD5OfMessageAttributes"]
        );
    }
}

#[tokio::test]
async fn a_value_must_be_of_its_type() {
    let node = open_node(&[]).await;
    let mistakes = [
        typed("String", ""),
        typed("Binary", ""),
        typed("Binary", "not base64"),
        typed("Number", "twelve"),
        typed("Number", "NaN"),
        typed("Number", "inf"),
        typed("Number", "1,5"),
        typed("Number", "1e127"),
        typed("Number", &"9".repeat(39)),
        typed("", "x"),
        typed("string", "x"),
        typed("Stringy", "x"),
        typed(&format!("String.{}", "t".repeat(250)), "x"),
        json!({"StringValue": "x"}),
        json!({"DataType": "Binary", "StringValue": "x"}),
        json!({"DataType": "String", "StringValue": "x", "BinaryValue": "AP8Q"}),
    ];
    for queue in queues(&node, "jobs").await {
        for value in &mistakes {
            let answer = send_attribute(&queue, "note", value.clone()).await;
            answer.fails(INVALID).naming(&["note"]);
        }
        assert_eq!(queue.counts().await, [0, 0, 0]);
    }
}

#[tokio::test]
async fn a_receive_chooses_attributes_by_name_or_by_prefix() {
    let node = open_node(&[]).await;
    let all = ["General", "Hello", "Help.Me"];
    let choices: [(&[&str], &[&str]); 9] = [
        (&[], &[]),
        (&["All"], &all),
        (&[".*"], &all),
        (&["*"], &all),
        (&["Hel.*"], &["Hello", "Help.Me"]),
        (&["Help.Me", "General", "Absent"], &["General", "Help.Me"]),
        (&["hello"], &[]),
        (&["Hel*"], &[]),
        (&["Hel", "AWS.", "..", "Hel.."], &[]),
    ];
    for queue in queues(&node, "jobs").await {
        let attributes: Value = all
            .iter()
            .map(|name| (*name, typed("String", "x")))
            .collect();
        try_send(&queue, json!({"MessageAttributes": attributes}))
            .await
            .ok();

        for (patterns, expected) in choices {
            let input = json!({"VisibilityTimeout": 0, "MessageAttributeNames": patterns});
            let message = &queue.receive(input).await[0];
            assert_eq!(
                names(&message["MessageAttributes"]),
                expected,
                "{patterns:?}"
            );
            for field in ["MessageAttributes", "MD5OfMessageAttributes"] {
                assert_eq!(
                    message.get(field).is_none(),
                    expected.is_empty(),
                    "{message}"
                );
            }
        }
    }
}

/// The digests other than AWS's own example were worked out with Python's hashlib.
#[tokio::test]
async fn a_digest_covers_the_attributes_that_are_sent_or_returned() {
    let node = open_node(&[]).await;
    let attributes = json!({
        "apple": typed("String", "é"),
        "Zebra": typed("Binary.png", "AP8Q"),
        "count": typed("Number.java.lang.Long", "007"),
    });
    for queue in queues(&node, "jobs").await {
        let sent = try_send(&queue, json!({"MessageAttributes": attributes}))
            .await
            .ok();
        assert_eq!(
            sent["MD5OfMessageAttributes"],
            "138a5d523b0d8e4bffc373a30b16402e"
        );

        let received = queue
            .receive(json!({"MessageAttributeNames": ["apple"]}))
            .await;
        assert_eq!(
            received[0]["MD5OfMessageAttributes"],
            "38678d13eab60c73e27ad3916fbfe917"
        );

        let example = typed("Number", "1493147359900");
        let sent = send_attribute(&queue, "timestamp", example).await.ok();
        assert_eq!(
            sent["MD5OfMessageAttributes"],
            "235c5c510d26fb653d073faed50ae77c"
        );
    }
}
