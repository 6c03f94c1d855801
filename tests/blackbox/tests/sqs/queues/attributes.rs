//! GetQueueAttributes and SetQueueAttributes: defaults, ranges, and what reads back.

use super::*;

const FIFO_ONLY: [(&str, &str); 4] = [
    ("FifoQueue", "true"),
    ("ContentBasedDeduplication", "false"),
    ("DeduplicationScope", "queue"),
    ("FifoThroughputLimit", "perQueue"),
];

async fn get(queue: &Queue, names: &[&str]) -> SqsAnswer {
    let input = json!({"AttributeNames": names});
    queue.call("GetQueueAttributes", input).await
}

fn seconds(attributes: &Value, name: &str) -> u64 {
    text(&attributes[name]).parse().unwrap()
}

#[tokio::test]
async fn a_new_queue_has_the_defaults_of_sqs_and_one_of_rest_keeps_its_own() {
    let node = open_node(&[]).await;
    Caller::of(&node).call("PUT /v2/queues/rest").await.is(201);

    for sqs in Sqs::open(&node).both() {
        for name in [sqs.own("jobs"), sqs.own("jobs.fifo")] {
            let attributes = sqs.create(&name, json!({})).await.attributes().await;
            let created_s = seconds(&attributes, "CreatedTimestamp");
            assert!(created_s.abs_diff(now_unix_ms() / 1000) < 120);

            let mut expected = json!({
                "QueueArn": format!("arn:aws:sqs:us-east-1:000000000000:{name}"),
                "CreatedTimestamp": created_s.to_string(),
                "LastModifiedTimestamp": created_s.to_string(),
                "ApproximateNumberOfMessages": "0",
                "ApproximateNumberOfMessagesNotVisible": "0",
                "ApproximateNumberOfMessagesDelayed": "0",
                "VisibilityTimeout": "30",
                "DelaySeconds": "0",
                "ReceiveMessageWaitTimeSeconds": "0",
                "MessageRetentionPeriod": "345600",
                "MaximumMessageSize": "1048576",
                "SqsManagedSseEnabled": "false",
            });
            if name.ends_with(".fifo") {
                for (attribute, default) in FIFO_ONLY {
                    expected[attribute] = default.into();
                }
            }
            assert_eq!(attributes, expected);
        }

        let of_rest = sqs.find("rest").await.attributes().await;
        assert_eq!(of_rest["MessageRetentionPeriod"], "3600");
    }
}

#[tokio::test]
async fn only_the_attributes_that_are_named_and_set_are_given() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let queue = sqs.create(&sqs.own("jobs"), json!({})).await;
        queue.send("one").await;

        assert_eq!(get(&queue, &[]).await.ok(), json!({}));
        let unset = ["Policy", "RedrivePolicy", "KmsMasterKeyId", "FifoQueue"];
        assert_eq!(get(&queue, &unset).await.ok(), json!({}));
        let names = [
            "DelaySeconds",
            "ApproximateNumberOfMessages",
            "DelaySeconds",
        ];
        assert_eq!(
            get(&queue, &names).await.ok()["Attributes"],
            json!({"DelaySeconds": "0", "ApproximateNumberOfMessages": "1"})
        );

        for unknown in ["Colour", "delayseconds", "<&>"] {
            let refusal = get(&queue, &["All", unknown]).await;
            refusal.fails(BAD_NAME).naming(&[unknown]);
        }
    }
}

#[tokio::test]
async fn each_number_is_taken_at_both_ends_of_its_range_and_refused_beyond_them() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let queue = sqs.create(&sqs.own("jobs"), json!({})).await;
        for (attribute, min, max) in [
            ("VisibilityTimeout", 0, 43_200),
            ("DelaySeconds", 0, 900),
            ("ReceiveMessageWaitTimeSeconds", 0, 20),
            ("MessageRetentionPeriod", 60, 1_209_600),
            ("MaximumMessageSize", 1024, 1_048_576),
            ("KmsDataKeyReusePeriodSeconds", 60, 86_400),
        ] {
            for value in [min, max].map(|number: i64| number.to_string()) {
                let attributes = json!({attribute: value});
                let name = sqs.own(&format!("{attribute}{value}"));
                let made = sqs.create(&name, attributes.clone()).await;
                assert_eq!(made.attributes().await[attribute], value);
                queue.set_attributes(attributes).await;
                assert_eq!(queue.attributes().await[attribute], value);
            }

            let beyond = [min - 1, max + 1, 1 << 40].map(|number| number.to_string());
            let not_numbers = ["", "ten", "100.5"].map(String::from);
            for value in beyond.into_iter().chain(not_numbers) {
                let attributes = json!({attribute: value});
                let refusal = try_create(&sqs, "never", attributes.clone()).await;
                refusal.fails(BAD_VALUE).naming(&[attribute, &value]);
                let refusal = try_set(&queue, attributes).await;
                refusal.fails(BAD_VALUE).naming(&[attribute, &value]);
            }
        }
        assert!(!exists(&sqs, "never").await);
    }
}

#[tokio::test]
async fn the_limits_of_the_node_narrow_the_retention() {
    let node = open_node(&["--max-message-ttl", "7200"]).await;
    let queue = Sqs::open(&node).create("jobs", json!({})).await;
    assert_eq!(queue.attributes().await["MessageRetentionPeriod"], "7200");

    let refusal = try_set(&queue, json!({"MessageRetentionPeriod": "7201"})).await;
    refusal.fails(BAD_VALUE).naming(&["60 to 7200"]);
}

#[tokio::test]
async fn a_change_merges_and_is_made_whole_or_not_at_all() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let attributes = json!({"VisibilityTimeout": "45", "DelaySeconds": "7"});
        let queue = sqs.create(&sqs.own("jobs"), attributes).await;
        let mut expected = queue.attributes().await;

        for (attribute, value, error_type) in [
            ("Colour", "red", BAD_NAME),
            ("QueueArn", "arn", BAD_NAME),
            ("CreatedTimestamp", "1", BAD_NAME),
            ("ApproximateNumberOfMessages", "0", BAD_NAME),
            ("VisibilityTimeout", "43201", BAD_VALUE),
            ("RedrivePolicy", "{}", INVALID),
        ] {
            let refusal = try_set(&queue, json!({"DelaySeconds": "1", attribute: value})).await;
            refusal.fails(error_type).naming(&[attribute]);
        }
        try_set(&queue, json!({})).await.fails(MISSING);
        assert_eq!(queue.attributes().await, expected);

        let created_s = seconds(&expected, "CreatedTimestamp");
        until("a change is made in a later second", async || {
            queue.set_attributes(json!({"DelaySeconds": "8"})).await;
            seconds(&queue.attributes().await, "LastModifiedTimestamp") > created_s
        })
        .await;
        let changed = queue.attributes().await;
        expected["DelaySeconds"] = "8".into();
        expected["LastModifiedTimestamp"] = changed["LastModifiedTimestamp"].clone();
        assert_eq!(changed, expected);
    }
}

#[tokio::test]
async fn a_change_rules_the_next_send_and_a_new_retention_reaches_stored_messages() {
    let node = open_node(&[]).await;
    let rest = Caller::of(&node);
    for sqs in Sqs::open(&node).both() {
        let queue = sqs.create(&sqs.own("jobs"), json!({})).await;
        queue.send("stored").await;
        let listing = format!("GET /v2/queues/{}/messages", queue.name);
        let ttl = async || rest.call(&listing).await.is(200).json()["messages"][0]["ttl"].take();
        assert_eq!(ttl().await, 345_600);

        for retention_s in [600, 1_209_600] {
            let attributes = json!({"MessageRetentionPeriod": retention_s.to_string()});
            queue.set_attributes(attributes).await;
            until("the ttl follows", async || ttl().await == retention_s).await;
        }

        let attributes = json!({"DelaySeconds": "900", "MaximumMessageSize": "1024"});
        queue.set_attributes(attributes).await;
        queue.send(&"x".repeat(1024)).await;
        let too_large = json!({"MessageBody": "x".repeat(1025)});
        queue.call("SendMessage", too_large).await.fails(INVALID);
        assert_eq!(queue.counts().await, [1, 0, 1]);
    }
}

#[tokio::test]
async fn only_a_fifo_queue_has_the_fifo_attributes_and_its_type_stays() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let standard = sqs.create(&sqs.own("jobs"), json!({})).await;
        for (attribute, value) in FIFO_ONLY {
            let refusal = try_set(&standard, json!({attribute: value})).await;
            refusal.fails(BAD_NAME).naming(&[attribute]);
        }
        for (attribute, value) in [("FifoQueue", "false"), FIFO_ONLY[1], FIFO_ONLY[2]] {
            let refusal = try_create(&sqs, "never", json!({attribute: value})).await;
            refusal.fails(BAD_NAME).naming(&[attribute]);
        }

        let name = sqs.own("jobs.fifo");
        let any_case = json!({"FifoQueue": "True", "ContentBasedDeduplication": "TRUE"});
        try_create(&sqs, &name, any_case).await.ok();
        let fifo = sqs.find(&name).await;
        assert_eq!(fifo.attributes().await["ContentBasedDeduplication"], "true");

        for (attribute, value) in [
            ("FifoQueue", "false"),
            ("ContentBasedDeduplication", "yes"),
            ("DeduplicationScope", "MessageGroup"),
            ("FifoThroughputLimit", ""),
        ] {
            let refusal = try_set(&fifo, json!({attribute: value})).await;
            refusal.fails(BAD_VALUE).naming(&[attribute]);
        }
    }
}

/// Terraform sends what has changed, and polls until `All` has each of those values. It takes an
/// absent attribute for an empty one, and an absent period of reuse for 300.
#[tokio::test]
async fn what_terraform_sets_reads_back_at_once_also_after_a_restart() {
    let key_file = KeyFile::new();
    let mut node = open_node(&key_file.flags()).await;
    let assert_reads_back = async |queue: &Queue, given: &Value| {
        let read = queue.attributes().await;
        for (name, value) in given.as_object().unwrap() {
            let expected = Some(value).filter(|value| *value != "");
            assert_eq!(read.get(name), expected, "{name}");
        }
    };

    for sqs in Sqs::open(&node).both() {
        let dead = sqs.create(&sqs.own("dead.fifo"), json!({})).await;
        let created = json!({
            "FifoQueue": "true",
            "ContentBasedDeduplication": "true",
            "DeduplicationScope": "messageGroup",
            "FifoThroughputLimit": "perMessageGroupId",
            "DelaySeconds": "90",
            "MaximumMessageSize": "262144",
            "MessageRetentionPeriod": "86400",
            "ReceiveMessageWaitTimeSeconds": "10",
            "VisibilityTimeout": "0",
            "KmsMasterKeyId": "alias/aws/sqs",
            "KmsDataKeyReusePeriodSeconds": "600",
            "Policy": r#"{"Statement":[{"Effect":"Allow","Principal":"*"}]}"#,
            "RedrivePolicy": dead.redrive_policy(4).await,
            "RedriveAllowPolicy": r#"{"redrivePermission":"denyAll"}"#,
        });
        let queue = sqs.create(&sqs.own("jobs.fifo"), created.clone()).await;
        restart(&mut node).await;
        assert_reads_back(&queue, &created).await;

        for update in [
            json!({"KmsMasterKeyId": "", "SqsManagedSseEnabled": "true"}),
            json!({"KmsMasterKeyId": "other", "SqsManagedSseEnabled": "false"}),
            json!({"KmsDataKeyReusePeriodSeconds": "300"}),
            json!({"KmsMasterKeyId": "", "KmsDataKeyReusePeriodSeconds": "900"}),
            json!({"Policy": "", "RedrivePolicy": "", "RedriveAllowPolicy": ""}),
            Value::from_iter(FIFO_ONLY),
        ] {
            queue.set_attributes(update.clone()).await;
            assert_reads_back(&queue, &update).await;
        }
    }
}
