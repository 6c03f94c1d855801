//! Changes of membership that other faults interrupt.

use std::time::Duration;

use anyhow::Result;
use rand::RngExt;
use serde_json::json;

use crate::cluster::{Cluster, sleep_ms};
use crate::faults::network::isolation;
use crate::faults::{Choices, Fault};
use crate::history::NodeId;
use crate::rig::client::{client, get};
use crate::rig::hosts::peer_address;

/// The audit then finds one cluster, of exactly the expected voters.
pub async fn amid_faults(cluster: &mut Cluster, choices: &mut Choices) -> Result<()> {
    Fault::Wipe.inject(cluster, choices).await?;

    cluster.start_empty(4)?;
    cluster
        .until("node 4 to start", async |_| get(4, "/healthz").await)
        .await?;
    let (leader, followers) = choices.roles(cluster).await?;
    begin(cluster, choices, followers[0], 4, true).await;
    cluster.kill(&[leader])?;
    cluster.network.heal()?;
    cluster.start(leader)?;
    cluster.add(4).await?;
    cluster.recover().await?;

    let (leader, followers) = choices.roles(cluster).await?;
    begin(cluster, choices, followers[0], followers[1], false).await;
    cluster.cut(&isolation(cluster, &[leader]))?;
    choices.let_fault_last().await;
    cluster.network.heal()?;
    let path = format!("/admin/cluster/nodes/{}", followers[1]);
    let removed = async |_: &mut _| {
        let reply = client(followers[0]).delete(&path).send().await.ok()?;
        reply.into_success().ok()
    };
    cluster.until("the removal to finish", removed).await?;
    cluster.discard(followers[1]);
    Ok(())
}

/// Asks `via` to add or remove `subject`, and returns while a slow network keeps the change half
/// done.
async fn begin(cluster: &Cluster, choices: &mut Choices, via: NodeId, subject: NodeId, adds: bool) {
    let verb = if adds { "add" } else { "remove" };
    cluster.history.note(format!("begin to {verb} {subject}"));
    cluster
        .network
        .delay(&cluster.members, Duration::from_millis(20));

    let mut client = client(via);
    let path = format!("/admin/cluster/nodes/{subject}");
    tokio::spawn(async move {
        let request = if adds {
            client
                .put(path)
                .json(&json!({"address": peer_address(subject)}))
        } else {
            client.delete(path)
        };
        request.send().await
    });
    sleep_ms(choices.rng.random_range(150..350)).await;
}
