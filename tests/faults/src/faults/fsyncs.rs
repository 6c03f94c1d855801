//! Disks whose fsyncs fail, hang or are slow.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use quorate_harness::Signal;

use super::choices::Choices;
use crate::cluster::Cluster;
use crate::history::NodeId;
use crate::rig::client::get;
use crate::rig::tracer::Tracer;

/// Longer than the suite waits for anything.
const HANG: Duration = Duration::from_secs(3600);
/// With the schedule's election timeout of 400 ms, a candidate's fsync and a voter's do not fit
/// into one election. A post can still be answered within the request timeout.
const SLOW_FSYNC: Duration = Duration::from_millis(250);

/// The node must stop and say why. It then starts from what had reached the disk.
pub async fn fail(cluster: &mut Cluster, choices: &mut Choices) -> Result<()> {
    let victim = choices.victim(cluster).await?;
    cluster.history.note(format!("fail the fsyncs of {victim}"));
    let tracer = Tracer::fail_fsyncs(cluster.node(victim).pid()?)?;
    let status = cluster.exit_of(victim).await?;
    drop(tracer);

    let words = cluster.node(victim).last_log_line();
    ensure!(
        status.code().is_some_and(|code| code != 0) && words.contains("Input/output error"),
        "node {victim} ended with {status} and does not blame its disk: {words}"
    );
    cluster.node(victim).disk.lose_power()?;
    cluster.start(victim)
}

/// The node must blame its disk, and the others must serve without it. Its fsync then returns, or
/// it loses power.
pub async fn hang(cluster: &mut Cluster, choices: &mut Choices) -> Result<()> {
    let loses_power = choices.coin();
    let victim = choices.victim(cluster).await?;
    let tracer = delay(cluster, victim, HANG).await?;

    let blames_disk = async |_: &mut _| {
        let (status, answer) = get(victim, "/readyz").await?;
        (status == 503 && answer["description"].as_str()?.contains("hung")).then_some(())
    };
    cluster
        .until("/readyz to say that the disk is hung", blames_disk)
        .await?;
    cluster.served_without(victim, false).await?;
    choices.let_fault_last().await;

    if !loses_power {
        return Ok(());
    }
    // A thread that strace holds up cannot end until strace does.
    cluster.signal(&[victim], Signal::KILL)?;
    drop(tracer);
    cluster.node(victim).kill();
    cluster.node(victim).disk.lose_power()?;
    cluster.start(victim)
}

/// Every disk is slow, and the leader dies. The others must elect another, and take a post.
pub async fn slow_down(cluster: &mut Cluster, choices: &mut Choices) -> Result<()> {
    let mut tracers = BTreeMap::new();
    for id in cluster.members.clone() {
        tracers.insert(id, delay(cluster, id, SLOW_FSYNC).await?);
    }
    choices.let_fault_last().await;

    let leader = cluster.leader().await?;
    // strace complains if a thread that it holds up is killed.
    tracers.remove(&leader);
    cluster.kill(&[leader])?;
    cluster
        .served_by(1, &cluster.others(&[leader]))
        .await
        .context("with slow disks, after the leader's death")?;
    drop(tracers);
    cluster.start(leader)
}

async fn delay(cluster: &mut Cluster, id: NodeId, delay: Duration) -> Result<Tracer> {
    cluster
        .history
        .note(format!("delay the fsyncs of {id} by {delay:?}"));
    let tracer = Tracer::delay_fsyncs(cluster.node(id).pid()?, delay)?;
    cluster
        .until("strace to attach", async |_| {
            tracer.is_attached().then_some(())
        })
        .await?;
    Ok(tracer)
}
