//! Faults of a process and its clock.

use anyhow::Result;
use quorate_harness::Signal;

use super::choices::Choices;
use crate::cluster::Cluster;
use crate::rig::client::status;

const DAY_S: i64 = 86_400;

/// One node, or now and then a majority.
pub async fn kill(cluster: &mut Cluster, choices: &mut Choices) -> Result<()> {
    let count = choices.pick(&[1, 1, 1, cluster.majority()]);
    let first = choices.victim(cluster).await?;
    let victims = &[vec![first], cluster.others(&[first])].concat()[..count];
    cluster.kill(victims)?;
    choices.let_fault_last().await;
    victims.iter().try_for_each(|&id| cluster.start(id))
}

pub async fn pause(cluster: &mut Cluster, choices: &mut Choices) -> Result<()> {
    let victim = choices.victim(cluster).await?;
    cluster.signal(&[victim], Signal::STOP)?;
    choices.let_fault_last().await;
    cluster.signal(&[victim], Signal::CONT)
}

pub async fn restart(cluster: &mut Cluster, choices: &mut Choices) -> Result<()> {
    let victim = choices.victim(cluster).await?;
    cluster.stop_gracefully(victim).await?;
    cluster.start(victim)
}

/// The node leads with its wrong clock, and may have started with it.
pub async fn jump_clock(cluster: &mut Cluster, choices: &mut Choices) -> Result<()> {
    let offset_s = choices.pick(&[DAY_S, -DAY_S]);
    let restarts = choices.coin();
    let victim = choices.victim(cluster).await?;
    cluster
        .history
        .note(format!("set the clock of {victim} to {offset_s:+} s"));
    cluster.node(victim).set_clock(offset_s)?;
    if restarts {
        cluster.kill(&[victim])?;
        cluster.start(victim)?;
    }

    let witness = cluster.others(&[victim])[0];
    let is_skewed = |node: &serde_json::Value| {
        node["id"] == victim
            && node["clock_skew_ms"]
                .as_i64()
                .is_some_and(|ms| (ms / 1000 - offset_s).abs() < 60)
    };
    let sees_skew = async |_: &mut _| {
        status(witness).await["nodes"]
            .as_array()?
            .iter()
            .any(is_skewed)
            .then_some(())
    };
    cluster
        .until("a peer to see the wrong clock", sees_skew)
        .await?;

    let transfer = format!("cluster transfer-leader {victim} --url URL");
    cluster.administer(victim, &transfer).await?;
    choices.let_fault_last().await;
    cluster.node(victim).set_clock(0)
}
