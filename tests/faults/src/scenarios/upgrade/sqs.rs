//! SQS on the queues of the old release: refused while any node is old, and served afterwards.

use anyhow::{Context, Result, ensure};
use http::{Method, StatusCode};
use quorate_client::sigv4::Keys;
use serde_json::{Value, json};

use super::requests::call_in;
use crate::history::NodeId;
use crate::rig::client::client;

/// The one project that SQS reaches on an open node.
const PROJECT: &str = "default";
const TTL_S: u64 = 12 * 3600;

/// Has a claimed message, a delayed one and two that are ready.
const STANDARD: &str = "old-standard";
/// Has two messages of one group. Its name meant nothing to the old release.
const FIFO: &str = "old-grouped.fifo";

pub async fn store(node: NodeId) -> Result<()> {
    let bodies = [
        json!("claimed"),
        json!("delayed"),
        json!("text"),
        json!({"n": 1}),
    ];
    let messages = bodies.map(|body| json!({"ttl": TTL_S, "body": body}));
    post(
        node,
        &format!("{STANDARD}/messages"),
        json!({"messages": messages}),
    )
    .await?;

    let claims = format!("{STANDARD}/claims?limit=1");
    post(node, &claims, json!({"ttl": TTL_S})).await?;
    let claimed = post(node, &claims, json!({"ttl": TTL_S})).await?;
    let href = claimed["messages"][0]["href"].as_str();
    let (_, claim) = href
        .and_then(|href| href.split_once("claim_id="))
        .context("there was nothing to claim")?;
    let release = format!("/v2/queues/{STANDARD}/claims/{claim}?delay=900");
    call_in(PROJECT, node, Method::DELETE, &release, None).await?;

    let messages =
        ["first", "second"].map(|body| json!({"ttl": TTL_S, "body": body, "group": "g"}));
    post(
        node,
        &format!("{FIFO}/messages"),
        json!({"messages": messages}),
    )
    .await?;
    Ok(())
}

/// An old node could not apply these actions, so the new `node` must give this `advice` instead.
pub async fn check_refused(node: NodeId, advice: &str) -> Result<()> {
    let before = contents(node).await?;
    let batch = json!([{"Id": "a", "MessageBody": "refused"}]);
    let requests = [
        ("CreateQueue", json!({"QueueName": "refused"})),
        (
            "SendMessage",
            json!({"QueueUrl": STANDARD, "MessageBody": "refused"}),
        ),
        (
            "SendMessageBatch",
            json!({"QueueUrl": STANDARD, "Entries": batch}),
        ),
        ("ReceiveMessage", json!({"QueueUrl": STANDARD})),
        (
            "ReceiveMessage",
            json!({"QueueUrl": FIFO, "WaitTimeSeconds": 1}),
        ),
        (
            "SetQueueAttributes",
            json!({"QueueUrl": STANDARD, "Attributes": {"DelaySeconds": "5"}}),
        ),
        (
            "TagQueue",
            json!({"QueueUrl": STANDARD, "Tags": {"team": "a"}}),
        ),
        ("PurgeQueue", json!({"QueueUrl": STANDARD})),
    ];

    let mut client = client(node);
    for (action, input) in requests {
        let reply = client.sqs(&Keys::any(), action, &input).send().await?;
        let error: Value = reply.parse()?;
        let message = error["message"].as_str().unwrap_or_default();
        ensure!(
            reply.status == StatusCode::SERVICE_UNAVAILABLE
                && reply.header("retry-after").is_some()
                && message.contains(&format!("{advice};")),
            "{action} should be told to {advice}, but node {node} gave {} {error}",
            reply.status
        );
    }

    let after = contents(node).await?;
    ensure!(
        after == before,
        "refused actions turned {before} into {after}"
    );
    // A read needs no new command.
    expect_counts(node, STANDARD, [2, 1, 1]).await
}

/// For when the new version is on. It uses the old messages up.
pub async fn check_served(node: NodeId) -> Result<()> {
    expect_counts(node, STANDARD, [2, 1, 1]).await?;
    let change = json!({"QueueUrl": STANDARD, "Attributes": {"VisibilityTimeout": "600"}});
    call(node, "SetQueueAttributes", change).await?;
    call(
        node,
        "SendMessage",
        json!({"QueueUrl": STANDARD, "MessageBody": "new"}),
    )
    .await?;

    let handles = receive(node, STANDARD, 10, &["text", r#"{"n":1}"#, "new"]).await?;
    expect_counts(node, STANDARD, [0, 4, 1]).await?;
    let free = json!({"QueueUrl": STANDARD, "ReceiptHandle": handles[0], "VisibilityTimeout": 0});
    call(node, "ChangeMessageVisibility", free).await?;
    receive(node, STANDARD, 10, &["text"]).await?;
    delete(node, STANDARD, &handles).await?;
    expect_counts(node, STANDARD, [0, 1, 1]).await?;

    check_old_group(node).await
}

/// A message that SQS sends, once or twice, joins the end of the old release's group.
async fn check_old_group(node: NodeId) -> Result<()> {
    let send = json!({
        "QueueUrl": FIFO,
        "MessageBody": "third",
        "MessageGroupId": "g",
        "MessageDeduplicationId": "once",
    });
    for _ in 0..2 {
        call(node, "SendMessage", send.clone()).await?;
    }

    let handles = receive(node, FIFO, 1, &["first"]).await?;
    receive(node, FIFO, 10, &[]).await?;
    delete(node, FIFO, &handles).await?;
    let handles = receive(node, FIFO, 10, &["second", "third"]).await?;
    delete(node, FIFO, &handles).await?;
    expect_counts(node, FIFO, [0, 0, 0]).await
}

/// Must get these bodies. Gives their handles.
async fn receive(node: NodeId, queue: &str, limit: u32, expected: &[&str]) -> Result<Vec<Value>> {
    let input = json!({"QueueUrl": queue, "MaxNumberOfMessages": limit});
    let output = call(node, "ReceiveMessage", input).await?;
    let messages = output["Messages"].as_array().cloned().unwrap_or_default();
    let each = |field: &str| Vec::from_iter(messages.iter().map(|one| one[field].clone()));

    ensure!(
        each("Body") == expected,
        "a receive from {queue} should get {expected:?}, but got {output}"
    );
    Ok(each("ReceiptHandle"))
}

async fn delete(node: NodeId, queue: &str, handles: &[Value]) -> Result<()> {
    for handle in handles {
        let input = json!({"QueueUrl": queue, "ReceiptHandle": handle});
        call(node, "DeleteMessage", input).await?;
    }
    Ok(())
}

/// Of the visible messages, those in flight and the delayed ones.
async fn expect_counts(node: NodeId, queue: &str, expected: [u64; 3]) -> Result<()> {
    let input = json!({"QueueUrl": queue, "AttributeNames": ["All"]});
    let output = call(node, "GetQueueAttributes", input).await?;
    let counts = ["", "NotVisible", "Delayed"].map(|kind| {
        let count = &output["Attributes"][format!("ApproximateNumberOfMessages{kind}")];
        count.as_str()?.parse().ok()
    });

    ensure!(
        counts == expected.map(Some),
        "{queue} should count {expected:?}, but has {output}"
    );
    Ok(())
}

/// The project's queues, with their metadata and messages, as REST shows them.
async fn contents(node: NodeId) -> Result<Value> {
    let get = async |path: &str| call_in(PROJECT, node, Method::GET, path, None).await;
    let mut contents = vec![get("/v2/queues?detailed=true").await?];

    for queue in [STANDARD, FIFO] {
        let everything = "echo=true&include_claimed=true&include_delayed=true";
        let page = get(&format!("/v2/queues/{queue}/messages?{everything}")).await?;
        let messages = page["messages"].as_array().into_iter().flatten();
        contents.extend(messages.map(|one| json!([one["href"], one["body"], one["claim_count"]])));
    }
    Ok(contents.into())
}

async fn post(node: NodeId, below_queues: &str, body: Value) -> Result<Value> {
    let path = format!("/v2/queues/{below_queues}");
    call_in(PROJECT, node, Method::POST, &path, Some(body)).await
}

/// An SQS action that must succeed.
async fn call(node: NodeId, action: &str, input: Value) -> Result<Value> {
    let reply = client(node)
        .sqs(&Keys::any(), action, &input)
        .send()
        .await?;
    let output = reply.parse()?;
    ensure!(
        reply.status == StatusCode::OK,
        "{action} {input} on node {node} got {} {output}",
        reply.status
    );
    Ok(output)
}
