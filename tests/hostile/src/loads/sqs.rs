//! Loads of SQS requests.

use std::cell::Cell;
use std::iter::repeat_n;

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use super::claims;
use crate::bodies;
use crate::http::Request;
use crate::run::Run;
use crate::sqs::{Queue, attempt_batch};

const BATCH_MAX: usize = 10;
const ATTRIBUTES_MAX: usize = 10;
/// Of one message, and of a batch.
const BYTES_MAX: usize = 1 << 20;
/// Of a group, a deduplication id or an attempt id.
const ID_CHARS_MAX: usize = 128;
const ATTRIBUTE_NAME_CHARS_MAX: usize = 256;
/// Nearly the longest body that a node reads.
const FORM_BYTES_MAX: usize = 4 << 20;

/// Full batches of two-byte letters, which JSON writes in six bytes each, as boto3 does.
pub async fn escaped_batches(run: &Run) -> Result<()> {
    let queue = Queue::standard(run).await?;
    let entry = |id| {
        let letter = |_| format!("\\u{:04x}", rand::random_range(0x100..0x800));
        let text: String = (0..scaled(run, BYTES_MAX) / BATCH_MAX / 2)
            .map(letter)
            .collect();
        format!(r#"{{"Id":"{id}","MessageBody":"{text}"}}"#)
    };
    let entries: Vec<_> = (0..BATCH_MAX).map(entry).collect();
    let input = format!(
        r#"{{"QueueUrl":"{}","Entries":[{}]}}"#,
        queue.name(),
        entries.join(",")
    );

    let batch = queue.json_text("batch", "SendMessageBatch", input);
    run.repeat(large_client_count(run), async |session| {
        attempt_batch(session, &batch).await
    })
    .await
}

/// The fullest batch that is valid, and the longest form of empty parameters, which is not.
pub async fn forms(run: &Run) -> Result<()> {
    let queue = Queue::standard(run).await?;
    let batch = fullest_batch(scaled(run, BYTES_MAX));
    let batch = queue.form("batch", "SendMessageBatch", &batch);
    let parameters: String = (0..scaled(run, FORM_BYTES_MAX) / 8)
        .map(|number| format!("{number:06x}=&"))
        .collect();
    let mut too_many = queue.form("too many parameters", "SendMessage", &parameters);
    too_many.served = 400;

    run.repeat(large_client_count(run), async |session| {
        let request = [&batch, &too_many][session.number % 2];
        attempt_batch(session, request).await
    })
    .await
}

/// A form with all the attributes that a batch can have, and every byte of text escaped.
fn fullest_batch(batch_bytes: usize) -> String {
    let escaped = |bytes| {
        let text = bodies::text(bytes);
        String::from_iter(text.bytes().map(|byte| format!("%{byte:02X}")))
    };
    // The body takes one share, and so does each attribute.
    let share = batch_bytes / BATCH_MAX / (ATTRIBUTES_MAX + 1);
    let value_bytes = share - ATTRIBUTE_NAME_CHARS_MAX - "String".len();

    let mut parameters = Vec::new();
    for id in 1..=BATCH_MAX {
        let entry = format!("SendMessageBatchRequestEntry.{id}");
        parameters.push(format!("{entry}.Id={id}"));
        parameters.push(format!("{entry}.MessageBody={}", escaped(share)));

        for number in 1..=ATTRIBUTES_MAX {
            let attribute = format!("{entry}.MessageAttribute.{number}");
            parameters.extend([
                format!("{attribute}.Name={}", escaped(ATTRIBUTE_NAME_CHARS_MAX)),
                format!("{attribute}.Value.DataType=String"),
                format!("{attribute}.Value.StringValue={}", escaped(value_bytes)),
            ]);
        }
    }
    parameters.join("&")
}

/// The largest messages, of a character that XML writes in five bytes. They are visible again at
/// once, so every receive gets as many as a reply may hold.
pub async fn slow_receives(run: &Run) -> Result<()> {
    let queue = Queue::standard(run).await?;
    let message = json!({"MessageBody": "&".repeat(scaled(run, BYTES_MAX))});
    let send = queue.json("send", "SendMessage", message);
    run.set_up(repeat_n(send, run.sized(BATCH_MAX, 1))).await?;

    let parameters = format!("MaxNumberOfMessages={BATCH_MAX}&VisibilityTimeout=0");
    let receive = queue.form("receive", "ReceiveMessage", &parameters);
    run.flood(run.sized(run.client_count(), 2), &[receive.read_slowly()])
        .await
}

pub async fn long_polls(run: &Run, count: usize) -> Result<()> {
    let queue = Queue::standard(run).await?;
    let input = json!({"WaitTimeSeconds": claims::wait_s(run)});
    let receive = queue.json("wait", "ReceiveMessage", input);
    claims::wait_beside_new_clients(run, count, receive).await
}

/// Each message has a new group and a new deduplication id, and each receive a new attempt id. A
/// node keeps every id for five minutes.
pub async fn deduplication_ids(run: &Run) -> Result<()> {
    let queue = Queue::fifo(run).await?;
    let entry = || json!({"MessageGroupId": new_id(), "MessageDeduplicationId": new_id()});
    let receive = || json!({"ReceiveRequestAttemptId": new_id()});
    send_and_receive(run, &queue, entry, receive).await
}

/// Half of the messages each have a new tenant. The others share a few, which become noisy.
pub async fn tenants(run: &Run) -> Result<()> {
    let queue = Queue::standard(run).await?;
    let entry = || match rand::random_range(0..6) {
        noisy @ 0..3 => json!({"MessageGroupId": noisy.to_string()}),
        _ => json!({"MessageGroupId": new_id()}),
    };
    send_and_receive(run, &queue, entry, || json!({})).await
}

/// Each client sends a batch of tiny messages, and receives one. Nothing is deleted, and the
/// timeouts are short, so that the timers have work too. The functions give a load's own fields.
async fn send_and_receive(
    run: &Run,
    queue: &Queue,
    entry_fields: impl Fn() -> Value,
    receive_fields: impl Fn() -> Value,
) -> Result<()> {
    let batch = || -> Request {
        let entry = |id: usize| {
            let mut entry = entry_fields();
            entry["Id"] = json!(id.to_string());
            entry["MessageBody"] = json!("1");
            entry
        };
        let entries: Vec<_> = (0..BATCH_MAX).map(entry).collect();
        queue.json("batch", "SendMessageBatch", json!({"Entries": entries}))
    };
    run.set_up([batch()]).await?;

    let received = Cell::new(0);
    run.repeat(run.client_count(), async |session| {
        attempt_batch(session, &batch()).await?;

        let mut input = receive_fields();
        input["MaxNumberOfMessages"] = json!(BATCH_MAX);
        input["VisibilityTimeout"] = json!(1);
        let receive = queue.json("receive", "ReceiveMessage", input);
        if let Some(reply) = session.attempt(&receive).await {
            received.set(received.get() + reply.text.matches("ReceiptHandle").count());
        }
        Ok(())
    })
    .await?;

    ensure!(received.get() > 0, "no receive got a message");
    run.figure(format!("{} messages received", received.get()));
    Ok(())
}

fn new_id() -> String {
    bodies::text(ID_CHARS_MAX)
}

/// A debug build takes so long over megabytes of escapes that it would starve the other loads.
fn scaled(run: &Run, bytes: usize) -> usize {
    run.sized(bytes, bytes / 8)
}

/// Unread requests wait in the kernel. A thousand of these would use up its memory for TCP, and it
/// would then stall connections whatever the nodes do.
fn large_client_count(run: &Run) -> usize {
    run.sized(run.client_count() / 4, 2)
}
