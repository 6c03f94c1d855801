//! Faults of the network between the nodes.

use std::time::Duration;

use anyhow::Result;
use rand::RngExt;

use super::choices::Choices;
use crate::cluster::{Cluster, sleep_ms};
use crate::history::NodeId;
use crate::queues::KEPT_QUEUE;
use crate::rig::network::{Cut, between};

/// The cuts between these nodes and all other members.
pub fn isolation(cluster: &Cluster, ids: &[NodeId]) -> Vec<Cut> {
    between(ids, &cluster.others(ids), Cut::Both)
}

async fn cut_for_a_while(cluster: &Cluster, choices: &mut Choices, cuts: &[Cut]) -> Result<()> {
    cluster.cut(cuts)?;
    choices.let_fault_last().await;
    Ok(())
}

/// With as many followers as still leaves a majority on the other side.
pub async fn isolate_leader(cluster: &mut Cluster, choices: &mut Choices) -> Result<()> {
    let (leader, followers) = choices.roles(cluster).await?;
    let minority = [&[leader], &followers[cluster.majority()..]].concat();
    cut_for_a_while(cluster, choices, &isolation(cluster, &minority)).await
}

pub async fn isolate_follower(cluster: &mut Cluster, choices: &mut Choices) -> Result<()> {
    let (_, followers) = choices.roles(cluster).await?;
    cut_for_a_while(cluster, choices, &isolation(cluster, &followers[..1])).await
}

pub async fn one_way(cluster: &mut Cluster, choices: &mut Choices) -> Result<()> {
    let cut = choices.pick(&[Cut::Packets, Cut::Calls]);
    let is_outbound = choices.coin();
    let one = &[choices.victim(cluster).await?];
    let all = &cluster.members;
    let cuts = if is_outbound {
        between(one, all, cut)
    } else {
        between(all, one, cut)
    };
    cut_for_a_while(cluster, choices, &cuts).await
}

/// The leader reaches only one follower, which reaches everyone.
pub async fn partial(cluster: &mut Cluster, choices: &mut Choices) -> Result<()> {
    let (leader, followers) = choices.roles(cluster).await?;
    let cuts = between(&[leader], &followers[1..], Cut::Both);
    cut_for_a_while(cluster, choices, &cuts).await
}

/// Of one node or all, and changing as it goes.
pub async fn delay(cluster: &mut Cluster, choices: &mut Choices) -> Result<()> {
    let slow = if choices.coin() {
        vec![choices.victim(cluster).await?]
    } else {
        cluster.members.clone()
    };
    for longest_ms in [60, 300] {
        let delay = Duration::from_millis(choices.rng.random_range(10..longest_ms));
        cluster.history.note(format!("delay {slow:?} by {delay:?}"));
        cluster.network.delay(&slow, delay);
        choices.let_fault_last().await;
    }
    Ok(())
}

/// A follower's connections break while its writes are held up on their way, so the leader gets
/// them twice.
pub async fn reset(cluster: &mut Cluster, choices: &mut Choices) -> Result<()> {
    const HELD_UP_MS: u64 = 800;
    let (_, followers) = choices.roles(cluster).await?;
    let victim = followers[0];
    let mut session = cluster.workload.session();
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
