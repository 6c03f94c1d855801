//! What becomes of messages: who gets them, in what order, and what a receipt handle can do.
//!
//! A message that must stay hidden has a timeout of ten minutes, and one that must come back is
//! waited for. So a busy machine fails no test. The state machine's stories have the exact times.

mod dead_letters;
mod durability;
#[cfg(target_os = "linux")]
#[allow(dead_code)]
#[path = "../../common/fake_clock.rs"]
mod fake_clock;
mod fifo;
mod long_polls;
#[cfg(target_os = "linux")]
mod minutes;
mod tenants;
mod visibility;

use serde_json::{Value, json};

use crate::support::*;

/// Whatever it gives out stays hidden for the rest of the test.
async fn create(sqs: &Sqs, name: &str, mut attributes: Value) -> Queue {
    attributes["VisibilityTimeout"] = "600".into();
    sqs.create(&sqs.own(name), attributes).await
}

async fn create_fifo(sqs: &Sqs, name: &str) -> Queue {
    create(sqs, name, json!({"ContentBasedDeduplication": "true"})).await
}

/// Each body's first letter is its group.
async fn send_grouped(queue: &Queue, bodies: &[&str]) {
    for body in bodies {
        let group = json!({"MessageGroupId": body[..1]});
        queue.send_with(body, group).await;
    }
}

async fn send_with_ids(queue: &Queue, body: &str, group: &str, id: &str) -> Value {
    let ids = json!({"MessageGroupId": group, "MessageDeduplicationId": id});
    queue.send_with(body, ids).await
}

/// Up to `limit` of the messages that are ready now, with all their attributes.
async fn take(queue: &Queue, limit: u32) -> Vec<Value> {
    let input = json!({
        "MaxNumberOfMessages": limit,
        "AttributeNames": ["All"],
        "MessageAttributeNames": ["All"],
    });
    queue.receive(input).await
}

async fn attempt(queue: &Queue, id: &str) -> Vec<Value> {
    let input = json!({"ReceiveRequestAttemptId": id, "AttributeNames": ["All"]});
    queue.receive(input).await
}

/// Receives the ready messages for a second, and gives them once that has passed.
async fn receive_and_time_out(queue: &Queue) -> Vec<Value> {
    let before = queue.counts().await;
    let input = json!({"VisibilityTimeout": 1, "AttributeNames": ["All"]});
    let messages = queue.receive(input).await;
    until("the timeout ends", async || queue.counts().await == before).await;
    messages
}

async fn try_delete(queue: &Queue, handle: &str) -> SqsAnswer {
    let input = json!({"ReceiptHandle": handle});
    queue.call("DeleteMessage", input).await
}

async fn try_change(queue: &Queue, handle: &str, timeout_s: u32) -> SqsAnswer {
    let input = json!({"ReceiptHandle": handle, "VisibilityTimeout": timeout_s});
    queue.call("ChangeMessageVisibility", input).await
}

#[track_caller]
fn attribute<'a>(message: &'a Value, name: &str) -> &'a str {
    text(&message["Attributes"][name])
}
