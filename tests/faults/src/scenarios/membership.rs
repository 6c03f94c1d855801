//! Changes of membership that other faults interrupt.

use std::time::Duration;

use anyhow::Result;
use rand::RngExt;
use serde_json::json;

use crate::cluster::{Cluster, sleep_ms};
use crate::faults::links::isolation;
use crate::faults::{Dice, Kind};
use crate::history::NodeId;
use crate::rig::client;
use crate::rig::network::peer_address;

/// The audit then finds one cluster, of exactly the expected voters.
pub async fn amid_faults(cluster: &mut Cluster, dice: &mut Dice) -> Result<()> {
    Kind::Wipe.inject(cluster, dice).await?;

    cluster.start_empty(4)?;
    cluster
        .until("node 4 to start", async |_| {
            crate::cluster::get(4, "/healthz").await
        })
        .await?;
    let (leader, followers) = dice.roles(cluster).await?;
    begin(cluster, dice, followers[0], 4, true).await;
    cluster.kill(&[leader])?;
    cluster.network.heal()?;
    cluster.start(leader)?;
    cluster.add(4).await?;
    cluster.recover().await?;

    let (leader, followers) = dice.roles(cluster).await?;
    begin(cluster, dice, followers[0], followers[1], false).await;
    cluster.cut(&isolation(cluster, &[leader]))?;
    dice.linger().await;
    cluster.network.heal()?;
    let path = format!("/admin/cluster/nodes/{}", followers[1]);
    let removed = async |_: &mut _| {
        client(followers[0])
            .delete(&path)
            .send()
            .await
            .ok()?
            .into_success()
            .ok()
    };
    cluster.until("the removal to finish", removed).await?;
    cluster.retire(followers[1]);
    Ok(())
}

/// Asks `via` to add or remove `subject`, and returns while slow links keep the change half done.
async fn begin(cluster: &Cluster, dice: &mut Dice, via: NodeId, subject: NodeId, adds: bool) {
    cluster.history.note(format!(
        "begin to {} {subject}",
        if adds { "add" } else { "remove" }
    ));
    cluster
        .network
        .delay(&cluster.members, Duration::from_millis(20));
    let (mut client, path) = (client(via), format!("/admin/cluster/nodes/{subject}"));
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
    sleep_ms(dice.0.random_range(150..350)).await;
}
