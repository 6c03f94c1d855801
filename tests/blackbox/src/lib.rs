//! Tests of real `quorate` processes, from the outside. They use only what a user has: the API, the
//! command line, the log and the data directory. So they hold across any change within the server.
//!
//! There are five suites in `tests/`: `api`, `workers`, `sqs`, `security` and `cluster`. Each is
//! one program, which is linked once, and its `main.rs` says what is in it. Each test has the
//! harness start nodes of its own, so all can run at once. This file has what the suites share.

use std::ops::Range;

use serde_json::Value;

/// Flags that let messages and claims live for a second or two.
pub const SHORT_LIVES: [&str; 6] = [
    "--min-message-ttl",
    "1",
    "--min-claim-ttl",
    "1",
    "--min-claim-grace",
    "0",
];

/// An object's keys, sorted.
pub fn keys(object: &Value) -> Vec<&str> {
    let fields = object.as_object().unwrap();
    let mut keys: Vec<_> = fields.keys().map(String::as_str).collect();
    keys.sort_unstable();
    keys
}

/// Message bodies that show their order.
pub fn numbers(range: Range<u64>) -> Vec<Value> {
    range.map(Value::from).collect()
}
