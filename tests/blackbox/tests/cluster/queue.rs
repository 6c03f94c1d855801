//! Short ways to use the queue `jobs`. Each panics on any answer but success.

pub use quorate_blackbox::{SHORT_LIVES, numbers};
use quorate_client::{Client, Reply};
use rand::distr::{Alphanumeric, SampleString};
use serde_json::{Value, json};

pub const QUEUE: &str = "/v2/queues/jobs";

/// Makes the log short enough that a node that was away needs a snapshot.
pub const SHORT_LOG: [&str; 4] = ["--checkpoint-bytes", "65536", "--log-retain-bytes", "65536"];
/// Keeps a starved test machine from causing elections and timeouts in tests that are about
/// something else.
pub const PATIENT: [&str; 4] = [
    "--request-timeout-ms",
    "18000",
    "--election-timeout-ms",
    "2000",
];

pub async fn try_post(
    client: &mut Client,
    ttl: u32,
    bodies: impl IntoIterator<Item = Value>,
) -> Reply {
    let messages: Vec<_> = bodies
        .into_iter()
        .map(|body| json!({"ttl": ttl, "body": body}))
        .collect();
    client
        .post(format!("{QUEUE}/messages"))
        .json(&json!({"messages": messages}))
        .send()
        .await
        .unwrap()
}

/// Gives the messages' paths.
pub async fn post(client: &mut Client, bodies: impl IntoIterator<Item = Value>) -> Vec<String> {
    let reply = try_post(client, 3600, bodies).await;
    let reply: Value = reply.into_success().unwrap().parse().unwrap();
    serde_json::from_value(reply["resources"].clone()).unwrap()
}

pub async fn post_numbers(client: &mut Client, numbers: std::ops::Range<u64>) {
    for chunk in Vec::from_iter(numbers).chunks(500) {
        post(client, chunk.iter().map(|&number| json!(number))).await;
    }
}

/// Text that does not compress.
pub fn noise(bytes: usize) -> Value {
    Alphanumeric.sample_string(&mut rand::rng(), bytes).into()
}

pub async fn claim(client: &mut Client, limit: u32, ttl: u32) -> Vec<Value> {
    let request = client
        .post(format!("{QUEUE}/claims?limit={limit}"))
        .json(&json!({"ttl": ttl}));
    let reply = request.send().await.unwrap().into_success().unwrap();
    if reply.status == 204 {
        return Vec::new();
    }
    let claimed: Value = reply.parse().unwrap();
    claimed["messages"].as_array().unwrap().clone()
}

pub fn href(message: &Value) -> &str {
    message["href"].as_str().unwrap()
}

pub fn bulk_delete_path(messages: &[Value]) -> String {
    let ids: Vec<_> = messages
        .iter()
        .map(|message| message["id"].as_str().unwrap())
        .collect();
    let (_, claim_id) = href(&messages[0]).rsplit_once('=').unwrap();
    format!(
        "{QUEUE}/messages?ids={}&claim_ids={claim_id}",
        ids.join(",")
    )
}

/// Deletes a message, a claim or several messages, which must give 204.
pub async fn delete(client: &mut Client, path: &str) {
    let reply = client.delete(path).send().await.unwrap();
    assert_eq!(reply.status, 204, "DELETE {path}");
}

/// Claims and deletes until nothing is ready, and gives the bodies.
pub async fn drain(client: &mut Client) -> Vec<Value> {
    let mut bodies = Vec::new();
    loop {
        let messages = claim(client, 100, 300).await;
        if messages.is_empty() {
            return bodies;
        }
        delete(client, &bulk_delete_path(&messages)).await;
        bodies.extend(messages.into_iter().map(|message| message["body"].clone()));
    }
}

pub async fn stats(client: &mut Client) -> Value {
    let request = client.get(format!("{QUEUE}/stats"));
    let reply = request.send().await.unwrap().into_success().unwrap();
    reply.parse::<Value>().unwrap()["messages"].clone()
}
