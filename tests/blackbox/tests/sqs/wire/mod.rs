//! What SQS looks like on the wire, whatever the state of a queue.
//!
//! - `recognition`, `protocols`, `addresses`, `errors`: which requests are SQS's, and their form.
//! - `messages`, `attributes`, `batches`: the parameters and results of the message actions.
//! - `quirks`: what particular clients send and expect.
//! - `bad_input`, `stalls`, `overload`, `records`: the port's bounds, its 503s, log and metrics.

mod addresses;
mod attributes;
mod bad_input;
mod batches;
mod errors;
mod messages;
mod overload;
mod protocols;
mod quirks;
mod recognition;
mod records;
mod stalls;

use quorate_harness::Node;
use serde_json::{Value, json};

use crate::support::*;

const FORM: &str = "application/x-www-form-urlencoded";
const MIB: usize = 1 << 20;
const MD5_OF_HELLO: &str = "5d41402abc4b2a76b9719d911017c592";

/// A new queue for each protocol, the JSON one first.
async fn queues(node: &Node, name: &str) -> [Queue; 2] {
    let [in_json, in_query] = Sqs::open(node).both();
    [
        in_json.create(&in_json.own(name), json!({})).await,
        in_query.create(&in_query.own(name), json!({})).await,
    ]
}

/// Sends a message that says "hello", with these other parameters.
async fn try_send(queue: &Queue, mut input: Value) -> SqsAnswer {
    input["MessageBody"] = "hello".into();
    queue.call("SendMessage", input).await
}

/// The value of a message attribute.
fn typed(data_type: &str, value: &str) -> Value {
    if data_type.starts_with("Binary") {
        return json!({"DataType": data_type, "BinaryValue": value});
    }
    json!({"DataType": data_type, "StringValue": value})
}

/// The names in an object, sorted. An absent object has none.
fn names(object: &Value) -> Vec<&str> {
    let keys = object.as_object().into_iter().flat_map(|map| map.keys());
    let mut names: Vec<&str> = keys.map(String::as_str).collect();
    names.sort_unstable();
    names
}

fn is_uuid(text: &str) -> bool {
    let is_hex = |byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f' | b'-');
    text.split('-').map(str::len).eq([8, 4, 4, 4, 12]) && text.bytes().all(is_hex)
}

fn path_of(queue: &Queue) -> String {
    format!("/000000000000/{}", queue.name)
}

async fn wait_for_waiters(node: &Node, count: u64) {
    let caller = Caller::of(node);
    until("the receives are waiting", async || {
        caller.metric("quorate_waiting_claims").await == count
    })
    .await;
}
