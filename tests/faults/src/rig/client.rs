//! Requests to a node that stay out of the history.

use std::time::Duration;

use http::HeaderValue;
use quorate_client::Client;
use serde_json::Value;

use super::hosts::api_address;
use crate::history::NodeId;

pub const PROJECT: &str = "faults";
const CLIENT_ID: &str = "fa017500-0000-4000-8000-000000000000";

pub fn client(node: NodeId) -> Client {
    let url = api_address(node).parse().expect("an address is a URL");
    Client::new(vec![url])
        .with_header("client-id", HeaderValue::from_static(CLIENT_ID))
        .with_header("x-project-id", HeaderValue::from_static(PROJECT))
}

/// The status and the JSON of the reply, if there is one.
pub async fn get(node: NodeId, path: &str) -> Option<(u16, Value)> {
    let reply = client(node)
        .get(path)
        .timeout(Duration::from_secs(10))
        .send()
        .await
        .ok()?;
    Some((reply.status.as_u16(), reply.parse().ok()?))
}

pub async fn is_ready(node: NodeId) -> bool {
    quorate_harness::is_ready(&mut client(node)).await
}

/// The node's view of the cluster, or null.
pub async fn status(node: NodeId) -> Value {
    get(node, "/admin/cluster")
        .await
        .map(|(_, status)| status)
        .unwrap_or_default()
}
