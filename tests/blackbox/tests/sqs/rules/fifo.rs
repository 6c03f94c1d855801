//! FIFO queues: their ids, deduplication, the order of groups, and repeated attempts.

use super::*;

const SHA256_OF_ABC: &str = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
const MD5_OF_ABC: &str = "900150983cd24fb0d6963f7d28e17f72";

#[tokio::test]
async fn ids_have_up_to_128_visible_ascii_characters() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let queue = create(&sqs, "jobs.fifo", json!({})).await;
        for bad in ["with space", "é", "\u{7f}", &"x".repeat(129)] {
            for name in ["MessageGroupId", "MessageDeduplicationId"] {
                let mut input = json!({"MessageBody": "a", "MessageGroupId": "g", "MessageDeduplicationId": "d"});
                input[name] = bad.into();
                let answer = queue.call("SendMessage", input).await;
                answer.fails(INVALID).naming(&[name]);
            }

            let input = json!({"ReceiveRequestAttemptId": bad});
            let answer = queue.call("ReceiveMessage", input).await;
            answer.fails(INVALID).naming(&["ReceiveRequestAttemptId"]);
        }

        let longest: String = ('!'..='~').cycle().take(128).collect();
        send_with_ids(&queue, "a", &longest, &longest).await;
        let messages = attempt(&queue, &longest).await;
        assert_eq!(bodies(&messages), ["a"]);
        assert_eq!(attribute(&messages[0], "MessageGroupId"), longest);
        assert_eq!(attribute(&messages[0], "MessageDeduplicationId"), longest);
    }
}

#[tokio::test]
async fn a_missing_id_fails_a_send_and_a_whole_batch() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let queue = create(&sqs, "jobs.fifo", json!({})).await;
        for (missing, error) in [
            ("MessageGroupId", MISSING),
            ("MessageDeduplicationId", INVALID),
        ] {
            let good =
                json!({"MessageBody": "a", "MessageGroupId": "g", "MessageDeduplicationId": "d"});
            let mut bad = good.clone();
            bad.as_object_mut().unwrap().remove(missing);
            let answer = queue.call("SendMessage", bad.clone()).await;
            answer.fails(error).naming(&[missing]);

            let mut entries = json!([good, bad]);
            entries[0]["Id"] = "good".into();
            entries[1]["Id"] = "bad".into();
            let answer = queue
                .call("SendMessageBatch", json!({"Entries": entries}))
                .await;
            answer.fails(INVALID).naming(&[missing]);
        }
        assert_eq!(queue.counts().await, [0, 0, 0]);
    }
}

#[tokio::test]
async fn a_message_has_no_delay_of_its_own_and_zero_means_the_queues() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let queue = create_fifo(&sqs, "jobs.fifo").await;
        queue.set_attributes(json!({"DelaySeconds": "900"})).await;

        let input = json!({"MessageBody": "a", "MessageGroupId": "g", "DelaySeconds": 1});
        let answer = queue.call("SendMessage", input).await;
        answer.fails(INVALID).naming(&["DelaySeconds"]);

        let input = json!({"MessageGroupId": "g", "DelaySeconds": 0});
        queue.send_with("a", input).await;
        assert_eq!(queue.counts().await, [0, 0, 1]);
    }
}

#[tokio::test]
async fn a_duplicate_gets_the_first_ones_ids_and_its_own_digests() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let queue = create(&sqs, "jobs.fifo", json!({})).await;
        let first = send_with_ids(&queue, "first", "g", "once").await;
        let assert_duplicate = async || {
            let input = json!({
                "MessageGroupId": "another",
                "MessageDeduplicationId": "once",
                "MessageAttributes":
                    {"timestamp": {"DataType": "Number", "StringValue": "1493147359900"}},
            });
            let expected = json!({
                "MessageId": first["MessageId"],
                "SequenceNumber": first["SequenceNumber"],
                "MD5OfMessageBody": MD5_OF_ABC,
                "MD5OfMessageAttributes": "235c5c510d26fb653d073faed50ae77c",
            });
            assert_eq!(queue.send_with("abc", input).await, expected);
        };

        assert_duplicate().await;
        let messages = take(&queue, 10).await;
        assert_eq!(bodies(&messages), ["first"]);
        assert_eq!(messages[0]["MessageId"], first["MessageId"]);

        queue.delete(&messages[0]).await;
        assert_duplicate().await;
        assert_eq!(queue.counts().await, [0, 0, 0]);

        queue.call("PurgeQueue", json!({})).await.ok();
        let after_purge = send_with_ids(&queue, "anew", "g", "once").await;
        assert_ne!(after_purge["MessageId"], first["MessageId"]);
        assert_eq!(bodies(&take(&queue, 10).await), ["anew"]);
    }
}

#[tokio::test]
async fn deduplication_keeps_to_its_scope_and_holds_within_a_batch() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        for (scope, expected) in [("queue", &["a1"][..]), ("messageGroup", &["a1", "b1"])] {
            let attributes = json!({"DeduplicationScope": scope});
            let queue = create(&sqs, &format!("{scope}.fifo"), attributes).await;
            let entries = ["a1", "b1", "a2"].map(|body| {
                json!({
                    "Id": body,
                    "MessageBody": body,
                    "MessageGroupId": body[..1],
                    "MessageDeduplicationId": "same",
                })
            });

            let output = queue
                .call("SendMessageBatch", json!({"Entries": entries}))
                .await
                .ok();
            let sent = &output["Successful"];
            assert_eq!(text(&sent[2]["MessageId"]), sent[0]["MessageId"]);
            assert_eq!(bodies(&take(&queue, 10).await), expected);
        }
    }
}

#[tokio::test]
async fn content_based_ids_are_of_the_body_alone_and_yield_to_a_given_id() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let queue = create_fifo(&sqs, "jobs.fifo").await;
        send_grouped(&queue, &["abc"]).await;
        let attributes = json!({"n": {"DataType": "String", "StringValue": "v"}});
        let input = json!({"MessageGroupId": "a", "MessageAttributes": attributes});
        queue.send_with("abc", input).await;
        send_with_ids(&queue, "other", "a", SHA256_OF_ABC).await;
        send_with_ids(&queue, "abc", "a", "given").await;

        let messages = take(&queue, 10).await;
        let ids = messages
            .iter()
            .map(|one| attribute(one, "MessageDeduplicationId"));
        assert_eq!(Vec::from_iter(ids), [SHA256_OF_ABC, "given"]);
    }
}

#[tokio::test]
async fn a_receive_takes_one_group_after_another_in_order_of_sequence() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let queue = create_fifo(&sqs, "jobs.fifo").await;
        let mut numbers = Vec::new();
        for body in ["a1", "b1", "a2", "b2", "a3"] {
            let sent = queue
                .send_with(body, json!({"MessageGroupId": body[..1]}))
                .await;
            numbers.push(text(&sent["SequenceNumber"]).parse::<u128>().unwrap());
        }
        assert!(numbers.is_sorted_by(|earlier, later| earlier < later));

        let messages = receive_and_time_out(&queue).await;
        assert_eq!(bodies(&messages), ["a1", "a2", "a3", "b1", "b2"]);
        for (message, index) in messages.iter().zip([0, 2, 4, 1, 3]) {
            assert_eq!(
                attribute(message, "SequenceNumber"),
                numbers[index].to_string()
            );
        }

        // A group that has timed out starts again from its first message.
        assert_eq!(bodies(&take(&queue, 4).await), ["a1", "a2", "a3", "b1"]);
    }
}

#[tokio::test]
async fn a_held_message_blocks_only_those_behind_it() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let queue = create_fifo(&sqs, "jobs.fifo").await;
        send_grouped(&queue, &["a1", "a2", "a3", "a4", "b1"]).await;
        let held = take(&queue, 3).await;
        assert_eq!(bodies(&take(&queue, 10).await), ["b1"]);

        queue.change_visibility(&held[2], 0).await;
        assert!(take(&queue, 10).await.is_empty());
        queue.change_visibility(&held[0], 0).await;
        let freed = take(&queue, 10).await;
        assert_eq!(bodies(&freed), ["a1"]);

        queue.delete(&freed[0]).await;
        assert!(take(&queue, 10).await.is_empty());
        queue.delete(&held[1]).await;
        assert_eq!(bodies(&take(&queue, 10).await), ["a3", "a4"]);
    }
}

#[tokio::test]
async fn an_attempt_is_repeated_until_one_of_its_messages_is_touched() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let queue = create_fifo(&sqs, "jobs.fifo").await;
        // An empty answer is not remembered.
        assert!(attempt(&queue, "one").await.is_empty());
        send_grouped(&queue, &["a1", "a2"]).await;

        let input = json!({
            "ReceiveRequestAttemptId": "one",
            "VisibilityTimeout": 1,
            "AttributeNames": ["All"],
        });
        let first = queue.receive(input).await;
        assert_eq!(bodies(&first), ["a1", "a2"]);

        // The repeat starts the timers again, with its own timeout.
        assert_eq!(attempt(&queue, "one").await, first);
        let waited = queue.receive(json!({"WaitTimeSeconds": 2})).await;
        assert!(waited.is_empty());
        assert!(attempt(&queue, "another").await.is_empty());

        queue.change_visibility(&first[1], 600).await;
        assert!(attempt(&queue, "one").await.is_empty());

        send_grouped(&queue, &["b1", "b2"]).await;
        let second = attempt(&queue, "two").await;
        assert_eq!(bodies(&second), ["b1", "b2"]);
        queue.delete(&second[0]).await;
        assert!(attempt(&queue, "two").await.is_empty());
    }
}
