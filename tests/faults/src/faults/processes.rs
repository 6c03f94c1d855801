//! Faults of a process and its clock.

use anyhow::Result;
use rustix::process::Signal;

use super::Dice;
use crate::cluster::{Cluster, status};

const DAY_S: i64 = 86_400;

/// One node, or now and then a majority.
pub async fn kill(cluster: &mut Cluster, dice: &mut Dice) -> Result<()> {
    let count = dice.pick(&[1, 1, 1, cluster.majority()]);
    let first = dice.victim(cluster).await?;
    let victims = &[vec![first], cluster.others(&[first])].concat()[..count];
    cluster.kill(victims)?;
    dice.linger().await;
    victims.iter().try_for_each(|&id| cluster.start(id))
}

pub async fn pause(cluster: &mut Cluster, dice: &mut Dice) -> Result<()> {
    let victim = dice.victim(cluster).await?;
    cluster.signal(&[victim], Signal::STOP)?;
    dice.linger().await;
    cluster.signal(&[victim], Signal::CONT)
}

pub async fn restart(cluster: &mut Cluster, dice: &mut Dice) -> Result<()> {
    let victim = dice.victim(cluster).await?;
    cluster.stop_gracefully(victim).await?;
    cluster.start(victim)
}

/// The node leads with its wrong clock, and may have started with it.
pub async fn jump_clock(cluster: &mut Cluster, dice: &mut Dice) -> Result<()> {
    let (offset_s, restarts) = (dice.pick(&[DAY_S, -DAY_S]), dice.coin());
    let victim = dice.victim(cluster).await?;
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
    cluster
        .administer(
            victim,
            &format!("cluster transfer-leader {victim} --url URL"),
        )
        .await?;
    dice.linger().await;
    cluster.node(victim).set_clock(0)
}
