//! Asks a node how it is.

use std::time::Duration;

use http::HeaderValue;
use quorate_client::Client;
use serde_json::Value;

pub const CLIENT_ID: &str = "3381af92-2b9e-11e3-b191-71861300734c";
/// A paused node accepts connections and never answers.
const READINESS_TIMEOUT: Duration = Duration::from_secs(10);

/// A client that sends [`CLIENT_ID`].
pub fn client(url: &str) -> Client {
    let client = Client::new(vec![url.parse().unwrap()]);
    client.with_header("client-id", HeaderValue::from_static(CLIENT_ID))
}

/// Whether the client's node passes `/readyz`.
pub async fn is_ready(client: &mut Client) -> bool {
    let request = client.get("/readyz").timeout(READINESS_TIMEOUT);
    request.send().await.is_ok_and(|reply| reply.status == 200)
}

/// The JSON at `path`, or `None` unless the node answers with success.
pub async fn get_json(client: &mut Client, path: &str) -> Option<Value> {
    let reply = client.get(path).send().await.ok()?;
    Some(reply.into_success().ok()?.parse().unwrap())
}
