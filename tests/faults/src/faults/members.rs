//! Nodes that come, go, and have to be replaced.

use anyhow::{Result, ensure};

use super::choices::Choices;
use crate::cluster::Cluster;
use crate::history::NodeId;
use crate::rig::client::{get, status};
use crate::rig::hosts::HOSTS;

/// Keeps the cluster between three and five nodes.
pub async fn change(cluster: &mut Cluster, choices: &mut Choices) -> Result<()> {
    let grows = choices.coin() || cluster.members.len() <= 3;
    match HOSTS.into_iter().find(|id| !cluster.members.contains(id)) {
        Some(id) if grows => {
            cluster.start_empty(id)?;
            cluster.add(id).await
        }
        _ => {
            let victim = choices.victim(cluster).await?;
            cluster.remove(victim).await
        }
    }
}

/// A node comes back with an empty directory and its old command line.
pub async fn wipe(cluster: &mut Cluster, choices: &mut Choices) -> Result<()> {
    let victim = choices.victim(cluster).await?;
    cluster.kill(&[victim])?;
    cluster.node(victim).disk.wipe()?;
    cluster.start(victim)?;

    let advice = cluster.until("the wiped node to say how to replace it", async |_| {
        let (_, answer) = get(victim, "/readyz").await?;
        answer["description"]
            .as_str()
            .filter(|text| text.contains("cluster remove"))
            .map(str::to_owned)
    });
    let advice = advice.await?;
    let view = status(victim).await;
    ensure!(
        view["node_id"] == victim && view["cluster_id"].is_null(),
        "the wiped node is in a cluster: {view}"
    );
    follow(cluster, victim, &advice).await
}

/// Runs the commands that a node gave for its own replacement.
pub async fn follow(cluster: &mut Cluster, id: NodeId, advice: &str) -> Result<()> {
    let quoted = advice
        .split('`')
        .filter_map(|text| text.strip_prefix("quorate "));
    let commands: Vec<_> = quoted
        .filter(|command| command.starts_with("cluster "))
        .collect();
    ensure!(
        !commands.is_empty(),
        "node {id} does not say how to replace it: {advice}"
    );

    for command in commands {
        cluster.administer(id, command).await?;
    }
    Ok(())
}
