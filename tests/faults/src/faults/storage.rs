//! Faults of a disk.

use std::fs::File;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};
use rand::RngExt;
use rustix::process::Signal;

use super::links::isolation;
use super::{Dice, members};
use crate::cluster::{Cluster, is_ready, sleep_ms, status};
use crate::history::{NodeId, Op, Outcome};
use crate::workload::KEPT_QUEUE;

#[derive(Debug, Clone, Copy)]
pub enum Harm {
    FlipBit,
    Truncate,
}

/// The extensions of the log's segments and of RocksDB's tables.
pub const FILE_KINDS: [&str; 2] = ["log", "sst"];

fn cut_power(cluster: &mut Cluster, ids: &[NodeId]) -> Result<()> {
    cluster.kill(ids)?;
    ids.iter()
        .try_for_each(|&id| cluster.node(id).disk.lose_power())?;
    ids.iter().try_for_each(|&id| cluster.start(id))
}

pub async fn power_loss_on_all(cluster: &mut Cluster) -> Result<()> {
    sleep_ms(300).await;
    cut_power(cluster, &cluster.members.clone())?;
    // A cluster that has lost writes may not last until the audit.
    cluster.list(cluster.members[0], KEPT_QUEUE).await
}

/// Leaves one node as the only witness of some writes, and then cuts its power. A minority misses
/// those writes, and goes on with the witness while all others that have them are paused.
pub async fn power_loss_on_one(cluster: &mut Cluster, dice: &mut Dice) -> Result<()> {
    let (_, followers) = dice.roles(cluster).await?;
    let behind = &followers[..cluster.members.len() - cluster.majority()];
    let ahead = cluster.others(behind);
    cluster.cut(&isolation(cluster, behind))?;
    cluster.signal(behind, Signal::STOP)?;
    cluster.served_by(ahead.len(), &ahead).await?;

    let witness = dice.pick(&ahead);
    let survivors = [behind, &[witness]].concat();
    let paused = cluster.others(&survivors);
    cluster.signal(&paused, Signal::STOP)?;
    cut_power(cluster, &[witness])?;
    cluster.cut(&isolation(cluster, &paused))?;
    cluster.signal(behind, Signal::CONT)?;
    if survivors.len() >= cluster.majority() {
        cluster.served_by(1, &[witness]).await?;
    }
    cluster.signal(&paused, Signal::CONT)
}

/// Something else takes a node's disk space, or nearly all of it. That node must refuse posts, and
/// the others must take them.
pub async fn fill(cluster: &mut Cluster, dice: &mut Dice) -> Result<()> {
    let bytes_left = dice.pick(&[0, 64 << 20]);
    let victim = dice.victim(cluster).await?;
    cluster
        .history
        .note(format!("leave {bytes_left} bytes on the disk of {victim}"));
    cluster.node(victim).disk.fill(bytes_left)?;
    // With no room at all the node may stop, but it must start again without repair.
    let doomed = (bytes_left == 0).then_some(victim);
    let refusal = cluster.poll(
        "a post to be refused for want of space",
        doomed,
        async |cluster| {
            let outcome = cluster
                .workload
                .session()
                .post(victim, KEPT_QUEUE, 1, 0)
                .await;
            (is_disk_refusal(&outcome) || doomed.is_some() && matches!(outcome, Outcome::NotSent))
                .then_some(())
        },
    );
    refusal.await?;

    // Until the others have heard of it, a post would pass whatever they then make of it.
    let others = cluster.others(&[victim]);
    let heard = cluster.poll(
        "the others to hear of the full disk",
        doomed,
        async |cluster| {
            if doomed.is_some_and(|id| cluster.node(id).exited().is_some()) {
                return Some(());
            }
            for &id in &others {
                let view = status(id).await;
                let node = view["nodes"]
                    .as_array()?
                    .iter()
                    .find(|node| node["id"] == victim)?;
                (node["disk_low"] == true).then_some(())?;
            }
            Some(())
        },
    );
    heard.await?;
    dice.linger().await;
    cluster
        .served_without(victim, doomed.is_some())
        .await
        .context("while the disk is full")?;
    let is_unready = async |_: &mut _| (!is_ready(victim).await).then_some(());
    cluster
        .poll("the full node to fail /readyz", doomed, is_unready)
        .await?;

    if doomed.is_some() {
        cluster.node(victim).kill();
    }
    cluster.node(victim).disk.free()?;
    doomed.map_or(Ok(()), |id| cluster.start(id))
}

pub fn is_disk_refusal(outcome: &Outcome) -> bool {
    matches!(outcome, Outcome::Unavailable(reason) if reason.contains("nearly full"))
}

pub async fn damage_any(cluster: &mut Cluster, dice: &mut Dice) -> Result<()> {
    let (extension, harm) = (
        dice.pick(&FILE_KINDS),
        dice.pick(&[Harm::FlipBit, Harm::Truncate]),
    );
    damage(cluster, dice, extension, harm).await
}

/// The node must stop and say how to replace it, or else hold the same state as the others.
pub async fn damage(
    cluster: &mut Cluster,
    dice: &mut Dice,
    extension: &str,
    harm: Harm,
) -> Result<()> {
    let victim = dice.victim(cluster).await?;
    let (_, path) = loop {
        let has_one =
            async |cluster: &mut Cluster| cluster.node(victim).disk.files(extension).ok()?.pop();
        cluster.until("a file to damage", has_one).await?;
        cluster.kill(&[victim])?;
        match cluster
            .node(victim)
            .disk
            .files(extension)?
            .into_iter()
            .next()
        {
            Some(longest) => break longest,
            None => cluster.start(victim)?,
        }
    };
    // A segment ends in zeros that are yet to be overwritten, and harm to those would test nothing.
    let length = std::fs::read(&path)?
        .iter()
        .rposition(|&byte| byte != 0)
        .unwrap_or(0) as u64
        + 1;
    let (file, offset) = (
        File::options().read(true).write(true).open(&path)?,
        dice.0.random_range(0..length),
    );
    cluster.history.note(format!(
        "{harm:?} at {offset} of {length} in {}",
        path.display()
    ));
    match harm {
        Harm::Truncate => file.set_len(offset)?,
        Harm::FlipBit => {
            let mut byte = [0];
            file.read_exact_at(&mut byte, offset)?;
            file.write_all_at(&[byte[0] ^ (1 << dice.0.random_range(0..8))], offset)?;
        }
    }
    drop(file);
    cluster.start(victim)?;

    let stopped = cluster.poll(
        "the damaged node to stop or to match the others",
        Some(victim),
        async |cluster| {
            if cluster.node(victim).exited().is_some() {
                return Some(Ok(true));
            }
            is_ready(victim).await.then_some(())?;
            cluster
                .workload
                .session()
                .call(victim, KEPT_QUEUE, Op::List)
                .await;
            let _still = cluster.workload.hold().await;
            cluster
                .replicas_match()
                .await
                .map(|all| all.then_some(false))
                .transpose()
        },
    );
    if stopped.await?? {
        let advice = cluster.node(victim).last_words();
        cluster.start_empty(victim)?;
        return members::follow(cluster, victim, &advice).await;
    }
    // The damage is where nothing has read yet, and would stop the node in the middle of some later
    // fault.
    cluster.history.note(format!("{victim} matches the others"));
    cluster.node(victim).kill();
    cluster.remove(victim).await?;
    cluster.start_empty(victim)?;
    cluster.add(victim).await
}
