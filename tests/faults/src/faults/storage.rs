//! Faults of a disk.

use std::fs::File;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};
use quorate_harness::Signal;
use rand::RngExt;

use super::choices::Choices;
use super::members;
use super::network::isolation;
use crate::cluster::{Cluster, sleep_ms};
use crate::history::{NodeId, Op, Outcome};
use crate::queues::KEPT_QUEUE;
use crate::rig::client::{is_ready, status};

#[derive(Debug, Clone, Copy)]
pub enum Damage {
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
pub async fn power_loss_on_one(cluster: &mut Cluster, choices: &mut Choices) -> Result<()> {
    let (_, followers) = choices.roles(cluster).await?;
    let behind = &followers[..cluster.members.len() - cluster.majority()];
    let ahead = cluster.others(behind);
    cluster.cut(&isolation(cluster, behind))?;
    cluster.signal(behind, Signal::STOP)?;
    cluster.served_by(ahead.len(), &ahead).await?;

    let witness = choices.pick(&ahead);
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
pub async fn fill(cluster: &mut Cluster, choices: &mut Choices) -> Result<()> {
    let bytes_left = choices.pick(&[0, 64 << 20]);
    let victim = choices.victim(cluster).await?;
    cluster
        .history
        .note(format!("leave {bytes_left} bytes on the disk of {victim}"));
    cluster.node(victim).disk.fill(bytes_left)?;

    // With no space at all the node may stop, but it must start again without repair.
    let expected_exit = (bytes_left == 0).then_some(victim);
    let is_refused = async |cluster: &mut Cluster| {
        let mut session = cluster.workload.session();
        let outcome = session.post(victim, KEPT_QUEUE, 1, 0).await;
        let has_stopped = expected_exit.is_some() && matches!(outcome, Outcome::NotSent);
        (is_disk_refusal(&outcome) || has_stopped).then_some(())
    };
    cluster
        .poll(
            "a post to be refused for want of space",
            expected_exit,
            is_refused,
        )
        .await?;

    // Until the others have heard of it, a post would pass whatever they then make of it.
    let others = cluster.others(&[victim]);
    let have_heard = async |cluster: &mut Cluster| {
        if expected_exit.is_some_and(|id| cluster.node(id).exited().is_some()) {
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
    };
    cluster
        .poll(
            "the others to hear of the full disk",
            expected_exit,
            have_heard,
        )
        .await?;

    choices.let_fault_last().await;
    cluster
        .served_without(victim, expected_exit.is_some())
        .await
        .context("while the disk is full")?;
    let is_unready = async |_: &mut _| (!is_ready(victim).await).then_some(());
    cluster
        .poll("the full node to fail /readyz", expected_exit, is_unready)
        .await?;

    if expected_exit.is_some() {
        cluster.node(victim).kill();
    }
    cluster.node(victim).disk.free()?;
    expected_exit.map_or(Ok(()), |id| cluster.start(id))
}

pub fn is_disk_refusal(outcome: &Outcome) -> bool {
    matches!(outcome, Outcome::Unavailable(reason) if reason.contains("nearly full"))
}

pub async fn damage_any(cluster: &mut Cluster, choices: &mut Choices) -> Result<()> {
    let extension = choices.pick(&FILE_KINDS);
    let harm = choices.pick(&[Damage::FlipBit, Damage::Truncate]);
    damage(cluster, choices, extension, harm).await
}

/// The node must stop and say how to replace it, or else hold the same state as the others.
pub async fn damage(
    cluster: &mut Cluster,
    choices: &mut Choices,
    extension: &str,
    harm: Damage,
) -> Result<()> {
    let victim = choices.victim(cluster).await?;
    let (_, path) = loop {
        let has_one =
            async |cluster: &mut Cluster| cluster.node(victim).disk.files(extension).ok()?.pop();
        cluster.until("a file to damage", has_one).await?;
        cluster.kill(&[victim])?;
        let files = cluster.node(victim).disk.files(extension)?;
        match files.into_iter().next() {
            Some(longest) => break longest,
            None => cluster.start(victim)?,
        }
    };

    // A segment ends in zeros that are yet to be overwritten, and harm to those would test nothing.
    let last_used = std::fs::read(&path)?.iter().rposition(|&byte| byte != 0);
    let length = last_used.unwrap_or(0) as u64 + 1;
    let file = File::options().read(true).write(true).open(&path)?;
    let offset = choices.rng.random_range(0..length);
    cluster.history.note(format!(
        "{harm:?} at {offset} of {length} in {}",
        path.display()
    ));
    match harm {
        Damage::Truncate => file.set_len(offset)?,
        Damage::FlipBit => {
            let mut byte = [0];
            file.read_exact_at(&mut byte, offset)?;
            file.write_all_at(&[byte[0] ^ (1 << choices.rng.random_range(0..8))], offset)?;
        }
    }
    drop(file);
    cluster.start(victim)?;

    let has_stopped = async |cluster: &mut Cluster| {
        if cluster.node(victim).exited().is_some() {
            return Some(Ok(true));
        }
        is_ready(victim).await.then_some(())?;
        let mut session = cluster.workload.session();
        session.call(victim, KEPT_QUEUE, Op::List).await;
        let _paused = cluster.workload.pause().await;
        cluster
            .replicas_match()
            .await
            .map(|all| all.then_some(false))
            .transpose()
    };
    let what = "the damaged node to stop or to match the others";
    if cluster.poll(what, Some(victim), has_stopped).await?? {
        let advice = cluster.node(victim).last_log_line();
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
