//! The sixteen actions on queues, each in both protocols. Who may call them is in `roles.rs`.

mod attributes;
mod concurrency;
mod dead_letter_rules;
mod encryption;
mod lifecycle;
mod listings;
mod move_tasks;
mod policies;
mod tags;

use serde_json::{Value, json};

use crate::support::*;

const BAD_NAME: &str = "InvalidAttributeName";
const BAD_VALUE: &str = "InvalidAttributeValue";

async fn try_create(sqs: &Sqs, name: &str, attributes: Value) -> SqsAnswer {
    let input = json!({"QueueName": name, "Attributes": attributes});
    sqs.call("CreateQueue", input).await
}

async fn try_set(queue: &Queue, attributes: Value) -> SqsAnswer {
    let input = json!({"Attributes": attributes});
    queue.call("SetQueueAttributes", input).await
}

async fn exists(sqs: &Sqs, name: &str) -> bool {
    let answer = sqs.call("GetQueueUrl", json!({"QueueName": name})).await;
    if answer.status() == 200 {
        return true;
    }
    answer.fails("QueueDoesNotExist");
    false
}

/// An attribute that is JSON text. Null if it is unset.
async fn document(queue: &Queue, attribute: &str) -> Value {
    let attributes = queue.attributes().await;
    let json = attributes.get(attribute).map_or("null", text);
    serde_json::from_str(json).unwrap()
}

async fn tags_of(queue: &Queue) -> Value {
    queue.call("ListQueueTags", json!({})).await.ok()["Tags"].take()
}

fn permission(label: &str) -> Value {
    json!({"Label": label, "AWSAccountIds": ["111122223333"], "Actions": ["SendMessage"]})
}

fn now_unix_ms() -> u64 {
    jiff::Timestamp::now().as_millisecond() as u64
}
