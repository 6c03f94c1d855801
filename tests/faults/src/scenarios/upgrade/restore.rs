//! A backup that the old release makes and the new one restores.

use anyhow::Result;

use super::old_data::{KEY_WINDOW_S, OldData};
use super::old_jobs::OldJobs;
use super::{sqs, version};
use crate::cluster::Cluster;
use crate::history::NodeId;
use crate::rig::client::is_ready;
use crate::rig::hosts::api_address;
use crate::rig::node::Release::{New, Old};
use crate::rig::node::Start;
use crate::rig::sandbox::SCRATCH;

const RESTORED: NodeId = 4;

/// Gives the file's path.
pub async fn back_up(cluster: &Cluster, id: NodeId) -> Result<String> {
    let path = format!("{SCRATCH}/old.backup");
    let command = format!("backup {path} --force --url {}", api_address(id));
    cluster.run(Old, &command).await?;
    Ok(path)
}

/// Replaces the cluster by a lone node that starts from the backup.
pub async fn check(
    cluster: &mut Cluster,
    backup: &str,
    mut data: OldData,
    jobs: &OldJobs,
) -> Result<()> {
    cluster.shut_down();
    data.rewind_to_backup();

    cluster.setup.fakes_clocks = true;
    let node = cluster.create(RESTORED, Start::Alone)?;
    node.release = New;
    let data_dir = node.disk.data_dir();
    let command = format!(
        "restore {backup} --node-id {RESTORED} --data-dir {}",
        data_dir.display()
    );
    cluster.run(New, &command).await?;

    cluster.members = vec![RESTORED];
    cluster.start(RESTORED)?;
    cluster
        .until("the restored node to be ready", async |_| {
            is_ready(RESTORED).await.then_some(())
        })
        .await?;
    version::await_new(cluster).await?;

    data.check(RESTORED).await?;
    data.receive_backlog(cluster).await?;
    sqs::check_served(RESTORED).await?;

    jobs.approach_end_of_delays(cluster, RESTORED).await?;
    jobs.check(RESTORED).await?;
    jobs.redrive(RESTORED).await?;

    // The new version must also be able to remove what the old one stored and counted. A lone node
    // follows its clock.
    cluster.node(RESTORED).set_clock(2 * KEY_WINDOW_S as i64)?;
    data.await_expiry_of_keys(cluster, RESTORED).await?;
    jobs.claim_all(RESTORED).await?;
    data.finish_claim(RESTORED).await?;
    data.delete_queues(RESTORED).await?;
    cluster.stop_gracefully(RESTORED).await
}
