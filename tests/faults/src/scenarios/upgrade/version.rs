//! Which version of the commands is on, as an operator sees it.

use anyhow::{Result, ensure};
use http::{Method, StatusCode};
use serde_json::{Value, json};

use super::requests::call;
use super::sqs;
use crate::cluster::Cluster;
use crate::history::NodeId;
use crate::rig::client::{client, status};
use crate::rig::hosts::api_address;
use crate::rig::node::Release::{New, Old};

pub const NEW: u32 = quorate_state_machine::VERSION;
const REFUSED_QUEUE: &str = "/v2/queues/refused";

/// Each new node must say that the old version is on, and which nodes hold it back.
pub async fn check_held_back(cluster: &mut Cluster, old_version: u32) -> Result<()> {
    let old = cluster.running(Old);
    let names: Vec<_> = old.iter().map(NodeId::to_string).collect();
    let advice = format!(
        "upgrade {} {}",
        if old.len() == 1 { "node" } else { "nodes" },
        names.join(", ")
    );
    let mut expected = format!("Version {old_version} is on.");
    if old_version < NEW {
        expected += &format!(" Version {NEW} is waiting: {advice}.");
    }

    let is_known = |node: &Value| {
        let is_old = old.iter().any(|&id| node["id"] == id);
        node["version_max"] == if is_old { old_version } else { NEW }
    };
    for id in cluster.running(New) {
        let known = cluster.until("a new node to know what each node runs", async |_| {
            let view = status(id).await;
            view["nodes"]
                .as_array()?
                .iter()
                .all(is_known)
                .then_some(view)
        });
        let view = known.await?;
        ensure!(
            view["version"] == old_version,
            "version {old_version} should be on, but node {id} shows {view}"
        );
        check_status_line(cluster, id, &expected).await?;
        if old_version < 2 {
            check_new_token_requests_are_refused(id, &advice).await?;
            check_priority_is_refused(id, &advice).await?;
            sqs::check_refused(id, &advice).await?;
        }

        // An operator's own copy may be the last to be replaced.
        cluster
            .run(Old, &format!("cluster status --url {}", api_address(id)))
            .await?;
    }
    Ok(())
}

pub async fn await_new(cluster: &mut Cluster) -> Result<()> {
    cluster.await_newest_version().await?;
    check_status_line(
        cluster,
        cluster.members[0],
        &format!("Version {NEW} is on."),
    )
    .await
}

/// An old node would apply the post without its priority, so a new one must not take it.
async fn check_priority_is_refused(id: NodeId, advice: &str) -> Result<()> {
    let mut client = client(id);
    let post = json!({"messages": [{"body": "urgent", "priority": 9}]});
    let reply = client
        .post(format!("{REFUSED_QUEUE}/messages"))
        .json(&post)
        .send()
        .await?;

    let error: Value = reply.parse()?;
    let description = error["description"].as_str().unwrap_or_default();
    ensure!(
        reply.status == StatusCode::SERVICE_UNAVAILABLE
            && description.contains(&format!("{advice};"))
            && error["may_have_happened"] == false,
        "a post with a priority should be told to {advice}, but node {id} gave {} {error}",
        reply.status
    );

    let stats = call(id, Method::GET, &format!("{REFUSED_QUEUE}/stats"), None).await?;
    ensure!(
        stats["messages"]["total"] == 0,
        "the refused post left {stats}"
    );
    Ok(())
}

/// An old node would store a token without the mark of its keys, refuse a monitor's token, and
/// revoke without the cascade.
async fn check_new_token_requests_are_refused(id: NodeId, advice: &str) -> Result<()> {
    let mut client = client(id);
    let mut replies = Vec::new();
    for token in [
        json!({"role": "full", "sqs": true}),
        json!({"role": "monitor"}),
    ] {
        let reply = client.post("/admin/tokens").json(&token).send().await?;
        replies.push((token.to_string(), reply));
    }
    let cascade = "/admin/tokens/00000000000000ab?cascade=true";
    replies.push((cascade.into(), client.delete(cascade).send().await?));

    for (request, reply) in replies {
        let error: Value = reply.parse()?;
        let description = error["description"].as_str().unwrap_or_default();
        ensure!(
            reply.status == StatusCode::SERVICE_UNAVAILABLE
                && description.contains(&format!("{advice};")),
            "{request} should be told to {advice}, but node {id} gave {}",
            reply.status
        );
    }
    Ok(())
}

async fn check_status_line(cluster: &Cluster, id: NodeId, expected: &str) -> Result<()> {
    let printed = cluster
        .run(New, &format!("cluster status --url {}", api_address(id)))
        .await?;
    ensure!(
        printed.lines().last() == Some(expected),
        "the status should end with {expected:?}, but is:\n{printed}"
    );
    Ok(())
}
