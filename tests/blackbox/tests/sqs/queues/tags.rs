//! TagQueue, UntagQueue and ListQueueTags.

use super::*;

async fn tag(queue: &Queue, tags: Value) -> SqsAnswer {
    queue.call("TagQueue", json!({"Tags": tags})).await
}

async fn untag(queue: &Queue, keys: &[&str]) -> SqsAnswer {
    queue.call("UntagQueue", json!({"TagKeys": keys})).await
}

fn numbered(count: usize) -> Value {
    Value::from_iter((0..count).map(|number| (format!("key{number}"), "")))
}

#[tokio::test]
async fn tags_are_added_overwritten_and_removed_by_their_exact_keys() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let name = sqs.own("jobs");
        let input = json!({"QueueName": name, "tags": {"team": "a", "empty": ""}});
        sqs.call("CreateQueue", input).await.ok();
        let queue = sqs.find(&name).await;
        assert_eq!(tags_of(&queue).await, json!({"team": "a", "empty": ""}));

        let markup = "</Value> & \"é\"\r\n";
        let more = json!({"team": "b", "Team": "c", markup: markup});
        tag(&queue, more.clone()).await.ok();
        untag(&queue, &["empty", "TEAM", "absent"]).await.ok();
        assert_eq!(tags_of(&queue).await, more);

        untag(&queue, &["team", "Team", markup]).await.ok();
        assert_eq!(queue.call("ListQueueTags", json!({})).await.ok(), json!({}));
    }
}

#[tokio::test]
async fn a_queue_has_50_tags_with_keys_of_128_characters_and_values_of_256() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let queue = sqs.create(&sqs.own("jobs"), json!({})).await;
        for (tags, words) in [
            (numbered(51), "Too many tags"),
            (json!({"": "v"}), "1 and 128"),
            (json!({"k".repeat(129): "v"}), "1 and 128"),
            (json!({"k": "v".repeat(257)}), "256"),
            (json!({"k": "\u{1}"}), "#x1"),
        ] {
            let input = json!({"QueueName": "never", "tags": tags});
            let refusal = sqs.call("CreateQueue", input).await;
            refusal.fails(INVALID).naming(&[words]);
            tag(&queue, tags).await.fails(INVALID).naming(&[words]);
        }
        tag(&queue, json!({})).await.fails(MISSING);
        untag(&queue, &[]).await.fails(INVALID);
        assert!(!exists(&sqs, "never").await);
        assert_eq!(tags_of(&queue).await, Value::Null);

        // The largest that there can be, since each of these characters has four bytes.
        let key = |number| format!("{number:02}{}", "🐈".repeat(126));
        let mut largest = Value::from_iter((0..50).map(|number| (key(number), "🐈".repeat(256))));
        tag(&queue, largest.clone()).await.ok();
        tag(&queue, numbered(1)).await.fails(INVALID);
        tag(&queue, json!({key(0): "new"})).await.ok();
        largest[key(0)] = "new".into();
        assert_eq!(tags_of(&queue).await, largest);
    }
}
