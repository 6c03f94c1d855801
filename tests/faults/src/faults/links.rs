//! Faults of the network between the nodes.

use std::time::Duration;

use anyhow::Result;
use rand::RngExt;

use super::Dice;
use crate::cluster::{Cluster, sleep_ms};
use crate::history::NodeId;
use crate::rig::network::{Cut, between};
use crate::workload::KEPT_QUEUE;

pub fn isolation(cluster: &Cluster, ids: &[NodeId]) -> Vec<Cut> {
    between(ids, &cluster.others(ids), Cut::Both)
}

async fn endure(cluster: &Cluster, dice: &mut Dice, cuts: &[Cut]) -> Result<()> {
    cluster.cut(cuts)?;
    dice.linger().await;
    Ok(())
}

/// With as many followers as still leaves a majority on the other side.
pub async fn isolate_leader(cluster: &mut Cluster, dice: &mut Dice) -> Result<()> {
    let (leader, followers) = dice.roles(cluster).await?;
    let minority = [&[leader], &followers[cluster.majority()..]].concat();
    endure(cluster, dice, &isolation(cluster, &minority)).await
}

pub async fn isolate_follower(cluster: &mut Cluster, dice: &mut Dice) -> Result<()> {
    let (_, followers) = dice.roles(cluster).await?;
    endure(cluster, dice, &isolation(cluster, &followers[..1])).await
}

pub async fn one_way(cluster: &mut Cluster, dice: &mut Dice) -> Result<()> {
    let (cut, is_outbound) = (dice.pick(&[Cut::Packets, Cut::Calls]), dice.coin());
    let (one, all) = (&[dice.victim(cluster).await?], &cluster.members);
    endure(
        cluster,
        dice,
        &if is_outbound {
            between(one, all, cut)
        } else {
            between(all, one, cut)
        },
    )
    .await
}

/// The leader reaches only one follower, which reaches everyone.
pub async fn partial(cluster: &mut Cluster, dice: &mut Dice) -> Result<()> {
    let (leader, followers) = dice.roles(cluster).await?;
    endure(
        cluster,
        dice,
        &between(&[leader], &followers[1..], Cut::Both),
    )
    .await
}

/// Of one node or all, and changing as it goes.
pub async fn delay(cluster: &mut Cluster, dice: &mut Dice) -> Result<()> {
    let slow = if dice.coin() {
        vec![dice.victim(cluster).await?]
    } else {
        cluster.members.clone()
    };
    for longest_ms in [60, 300] {
        let delay = Duration::from_millis(dice.0.random_range(10..longest_ms));
        cluster.history.note(format!("delay {slow:?} by {delay:?}"));
        cluster.network.delay(&slow, delay);
        dice.linger().await;
    }
    Ok(())
}

/// A follower's connections break while its writes are held up on their way, so the leader gets
/// them twice.
pub async fn reset(cluster: &mut Cluster, dice: &mut Dice) -> Result<()> {
    const HELD_UP_MS: u64 = 800;
    let (_, followers) = dice.roles(cluster).await?;
    let (victim, mut session) = (followers[0], cluster.workload.session());
    cluster
        .history
        .note(format!("hold up and reset the calls of {victim}"));
    cluster
        .network
        .delay(&[victim], Duration::from_millis(HELD_UP_MS));
    let break_connections = async {
        sleep_ms(60).await;
        cluster.network.delay(&[], Duration::ZERO);
        cluster.network.reset_calls(victim);
        sleep_ms(HELD_UP_MS).await;
    };
    tokio::join!(session.post(victim, KEPT_QUEUE, 1, 0), break_connections);
    Ok(())
}
