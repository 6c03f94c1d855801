//! CreateQueue, GetQueueUrl, PurgeQueue and DeleteQueue, with URLs, ARNs and quotas.

use super::*;

#[tokio::test]
async fn a_name_has_up_to_80_plain_characters_and_ends_in_fifo_exactly_if_the_queue_is() {
    let node = open_node(&[]).await;
    let fifo = || json!({"FifoQueue": "true"});
    let longest = "q".repeat(80);
    let longest_fifo = format!("{}.fifo", "q".repeat(75));

    for sqs in Sqs::open(&node).both() {
        for name in ["a", "A", "Az09_-", &longest, "a.fifo", &longest_fifo] {
            let queue = sqs.create(name, json!({})).await;
            assert_eq!(sqs.find(name).await.url, queue.url);
        }

        let too_long = format!("q{longest}");
        for name in ["", "a b", "a.b", "a/b", "é", "a.FIFO", &too_long] {
            let refusal = try_create(&sqs, name, json!({})).await;
            refusal.fails(INVALID).naming(&["1 to 80"]);
        }
        let too_long = format!("q{longest_fifo}");
        for name in ["plain", ".fifo", "a.b.fifo", "a.FIFO", &too_long] {
            let refusal = try_create(&sqs, name, fifo()).await;
            refusal.fails(INVALID).naming(&[".fifo"]);
        }
        for attributes in [json!({}), json!({"FifoQueue": "false"})] {
            let refusal = try_create(&sqs, "b.fifo", attributes).await;
            refusal.fails(INVALID).naming(&["FifoQueue"]);
        }
        let refusal = sqs.call("CreateQueue", json!({})).await;
        refusal.fails(MISSING).naming(&["QueueName"]);

        let listed = sqs.call("ListQueues", json!({})).await.ok();
        assert_eq!(listed["QueueUrls"].as_array().unwrap().len(), 6);
    }
}

#[tokio::test]
async fn creating_a_queue_again_succeeds_unless_a_given_attribute_differs() {
    let key_file = KeyFile::new();
    let node = open_node(&key_file.flags()).await;
    for sqs in Sqs::open(&node).both() {
        let dead = sqs.create(&sqs.own("dead.fifo"), json!({})).await;
        let name = sqs.own("jobs.fifo");
        let given = json!({
            "VisibilityTimeout": "600",
            "RedrivePolicy": dead.redrive_policy(3).await,
            "Policy": r#"{"Version":"2012-10-17","Statement":[{"Effect":"Allow"}]}"#,
        });
        let queue = sqs.create(&name, given.clone()).await;
        let ids = json!({"MessageGroupId": "g", "MessageDeduplicationId": "d"});
        queue.send_with("kept", ids).await;
        let before = queue.attributes().await;

        let respelt_rule = json!({"maxReceiveCount": "3", "deadLetterTargetArn": dead.arn().await});
        for same in [
            given,
            json!({}),
            json!({"DelaySeconds": "0", "MessageRetentionPeriod": "345600"}),
            json!({"RedrivePolicy": format!("{respelt_rule:#}")}),
            json!({"Policy": r#"{"Statement": [{"Effect": "Allow"}], "Version": "2012-10-17"}"#}),
        ] {
            assert_eq!(sqs.create(&name, same).await.url, queue.url);
        }

        for (attribute, other) in [
            ("VisibilityTimeout", "30"),
            ("DelaySeconds", "1"),
            ("ReceiveMessageWaitTimeSeconds", "1"),
            ("MessageRetentionPeriod", "60"),
            ("MaximumMessageSize", "1024"),
            ("SqsManagedSseEnabled", "true"),
            ("KmsMasterKeyId", "key"),
            ("KmsDataKeyReusePeriodSeconds", "60"),
            ("Policy", ""),
            ("RedrivePolicy", &dead.redrive_policy(4).await),
            ("RedriveAllowPolicy", r#"{"redrivePermission":"denyAll"}"#),
            ("ContentBasedDeduplication", "true"),
            ("DeduplicationScope", "messageGroup"),
            ("FifoThroughputLimit", "perMessageGroupId"),
        ] {
            let attributes = json!({"FifoQueue": "true", attribute: other});
            let refusal = try_create(&sqs, &name, attributes).await;
            refusal.fails("QueueNameExists").naming(&[attribute]);
        }
        assert_eq!(queue.attributes().await, before);
    }
}

#[tokio::test]
async fn each_action_refuses_a_missing_queue_and_none_makes_it() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let queue = sqs.create(&sqs.own("gone"), json!({})).await;
        queue.call("DeleteQueue", json!({})).await.ok();

        let delay = json!({"Attributes": {"DelaySeconds": "1"}});
        for (action, input) in [
            ("DeleteQueue", json!({})),
            ("PurgeQueue", json!({})),
            ("GetQueueAttributes", json!({"AttributeNames": ["All"]})),
            ("SetQueueAttributes", delay),
            ("ListDeadLetterSourceQueues", json!({})),
            ("TagQueue", json!({"Tags": {"a": "b"}})),
            ("UntagQueue", json!({"TagKeys": ["a"]})),
            ("ListQueueTags", json!({})),
            ("AddPermission", permission("a")),
            ("RemovePermission", json!({"Label": "a"})),
        ] {
            let refusal = sqs.call(action, input.clone()).await;
            refusal.fails(MISSING).naming(&["QueueUrl"]);
            queue.call(action, input).await.fails("QueueDoesNotExist");
            // That comes before whatever else is wrong.
            let without_input = queue.call(action, json!({})).await;
            without_input.fails("QueueDoesNotExist");
        }
        assert!(!exists(&sqs, &queue.name).await);
        assert!(!exists(&sqs, "no such/name").await);
    }
}

#[tokio::test]
async fn a_deleted_name_can_be_used_at_once_and_nothing_of_the_old_queue_is_left() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let name = sqs.own("jobs");
        let old = sqs.create(&name, json!({"VisibilityTimeout": "5"})).await;
        old.call("TagQueue", json!({"Tags": {"a": "b"}})).await.ok();
        old.call("AddPermission", permission("a")).await.ok();
        old.call("PurgeQueue", json!({})).await.ok();
        old.send("old").await;
        assert_eq!(old.call("DeleteQueue", json!({})).await.ok(), json!({}));

        let new = sqs.create(&name, json!({})).await;
        assert_eq!(new.attributes().await["VisibilityTimeout"], "30");
        assert_eq!(new.counts().await, [0, 0, 0]);
        assert_eq!(document(&new, "Policy").await, Value::Null);
        assert_eq!(tags_of(&new).await, Value::Null);
        new.call("PurgeQueue", json!({})).await.ok();
    }
}

#[tokio::test]
async fn a_purge_takes_every_message_and_deduplication_id_and_cannot_be_repeated_at_once() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let attributes = json!({"VisibilityTimeout": "600"});
        let queue = sqs.create(&sqs.own("jobs"), attributes).await;
        queue
            .call("TagQueue", json!({"Tags": {"a": "b"}}))
            .await
            .ok();
        queue.send("held").await;
        queue.receive_one().await;
        queue.send("free").await;
        queue.send_with("late", json!({"DelaySeconds": 900})).await;
        assert_eq!(queue.counts().await, [1, 1, 1]);

        queue.call("PurgeQueue", json!({})).await.ok();
        assert_eq!(queue.counts().await, [0, 0, 0]);
        assert_eq!(queue.attributes().await["VisibilityTimeout"], "600");
        assert_eq!(tags_of(&queue).await, json!({"a": "b"}));

        queue.send("later").await;
        let again = queue.call("PurgeQueue", json!({})).await;
        again.fails("PurgeQueueInProgress").naming(&["60 seconds"]);
        assert_eq!(queue.receive_one().await["Body"], "later");

        let fifo = sqs.create(&sqs.own("jobs.fifo"), json!({})).await;
        let ids = || json!({"MessageGroupId": "g", "MessageDeduplicationId": "d"});
        fifo.send_with("first", ids()).await;
        fifo.call("PurgeQueue", json!({})).await.ok();
        fifo.send_with("second", ids()).await;
        assert_eq!(bodies(&fifo.receive(json!({})).await), ["second"]);
    }
}

#[tokio::test]
async fn urls_have_the_requests_host_and_arns_its_region_but_there_is_one_store() {
    let node = open_node(&[]).await;
    for mut sqs in Sqs::open(&node).both() {
        let name = sqs.own("jobs");
        let queue = sqs.create(&name, json!({})).await;
        let path = format!("/000000000000/{name}");
        assert_eq!(queue.url, format!("http://{}{path}", sqs.address));

        let request = sqs.request("GetQueueUrl", json!({"QueueName": name}));
        let output = sqs.send(request.header("host", "mq.example:81")).await.ok();
        assert_eq!(output["QueueUrl"], format!("http://mq.example:81{path}"));

        sqs.region = "eu-north-1".to_owned();
        let arn = format!("arn:aws:sqs:eu-north-1:000000000000:{name}");
        for url in [name, format!("https://elsewhere.example{path}")] {
            let input = json!({"QueueUrl": url, "AttributeNames": ["QueueArn"]});
            let output = sqs.call("GetQueueAttributes", input).await.ok();
            assert_eq!(output, json!({"Attributes": {"QueueArn": arn}}));
        }
    }
}

#[tokio::test]
async fn urls_begin_with_the_public_url_and_each_project_has_its_own_account() {
    let node = closed_node(&["--public-url", "https://mq.example"]).await;
    for sqs in Sqs::with_role(&node, "shop", "full").await.both() {
        let queue = sqs.create("jobs", json!({})).await;
        assert_eq!(queue.url, "https://mq.example/362489073725/jobs");
        assert_eq!(queue.arn().await, "arn:aws:sqs:us-east-1:362489073725:jobs");

        let owned_by = |account| json!({"QueueName": "jobs", "QueueOwnerAWSAccountId": account});
        let output = sqs.call("GetQueueUrl", owned_by("362489073725")).await.ok();
        assert_eq!(output["QueueUrl"], queue.url);
        let refusal = sqs.call("GetQueueUrl", owned_by("111122223333")).await;
        refusal.fails("QueueDoesNotExist").naming(&["111122223333"]);
    }
}

#[tokio::test]
async fn the_quotas_count_queues_and_their_tags_and_policies() {
    let node = open_node(&["--project-max-queues", "2", "--project-max-bytes", "10000"]).await;
    let large_tags = (0..50).map(|number| (number.to_string(), "v".repeat(256)));
    let large_tags = Value::from_iter(large_tags);
    let large_policy = json!({"Id": "i".repeat(15_000)}).to_string();

    for sqs in Sqs::open(&node).both() {
        let first = sqs.create("first", json!({})).await;
        let input = json!({"QueueName": "second", "tags": large_tags});
        let refusal = sqs.call("CreateQueue", input).await;
        refusal.fails("OverLimit").naming(&["10000"]);
        let refusal = first.call("TagQueue", json!({"Tags": large_tags})).await;
        refusal.fails("OverLimit").naming(&["10000"]);
        let refusal = try_set(&first, json!({"Policy": large_policy})).await;
        refusal.fails("OverLimit").naming(&["10000"]);

        let second = sqs.create("second", json!({})).await;
        let refusal = try_create(&sqs, "third", json!({})).await;
        refusal.fails("OverLimit").naming(&["2 queues"]);
        sqs.create("second", json!({})).await;

        // What a deleted queue took is free again.
        let policy = json!({"Policy": json!({"Id": "i".repeat(6000)}).to_string()});
        second.set_attributes(policy.clone()).await;
        try_set(&first, policy.clone()).await.fails("OverLimit");
        second.call("DeleteQueue", json!({})).await.ok();
        until("the policy fits", async || {
            try_set(&first, policy.clone()).await.status() == 200
        })
        .await;
        first.set_attributes(json!({"Policy": ""})).await;
    }
}
