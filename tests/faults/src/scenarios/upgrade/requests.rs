//! Requests that must succeed, and that stay out of the history.

use anyhow::{Context, Result};
use http::{HeaderValue, Method};
use serde_json::Value;

use crate::history::NodeId;
use crate::rig::client::{PROJECT, client};

/// Gives the reply's JSON, or null. Any failure is an error, since the node is up.
pub async fn call(node: NodeId, method: Method, path: &str, body: Option<Value>) -> Result<Value> {
    call_in(PROJECT, node, method, path, body).await
}

/// The same in any project.
pub async fn call_in(
    project: &'static str,
    node: NodeId,
    method: Method,
    path: &str,
    body: Option<Value>,
) -> Result<Value> {
    let mut client = client(node);
    let mut request = client
        .request(method.clone(), path)
        .header("x-project-id", HeaderValue::from_static(project));
    if let Some(body) = body {
        request = request.json(&body);
    }
    let reply = request.send().await.and_then(|reply| reply.into_success());
    Ok(reply
        .with_context(|| format!("{method} {path} on node {node}"))?
        .parse()
        .unwrap_or_default())
}

pub async fn post_to(node: NodeId, queue: &str, body: Value) -> Result<()> {
    let path = format!("{queue}/messages");
    call(node, Method::POST, &path, Some(body)).await.map(drop)
}
