//! Scenarios of lost, damaged and full disks.

use anyhow::{Result, bail};
use futures::future::join_all;

use crate::cluster::Cluster;
use crate::faults::storage::{Damage, FILE_KINDS, damage, is_disk_refusal};
use crate::faults::{Choices, Fault};
use crate::history::Op;

const BULK_QUEUE: &str = "bulk";
const BULK_BYTES: usize = 200_000;
/// More than the disks hold.
const BULK_POSTS_MAX: usize = 2000;

pub async fn power_loss(cluster: &mut Cluster, choices: &mut Choices) -> Result<()> {
    Fault::PowerLossAll.inject(cluster, choices).await?;
    Fault::PowerLossOne.inject(cluster, choices).await
}

pub async fn damaged_files(cluster: &mut Cluster, choices: &mut Choices) -> Result<()> {
    for extension in FILE_KINDS {
        for harm in [Damage::FlipBit, Damage::Truncate] {
            damage(cluster, choices, extension, harm).await?;
            cluster.recover().await?;
        }
    }
    Ok(())
}

/// No node may stop, and none is restarted.
pub async fn fill_by_posting(cluster: &mut Cluster) -> Result<()> {
    let mut session = cluster.workload.session();
    let node = cluster.members[0];
    let mut stored = 0;
    for attempt in 0.. {
        let outcome = session.post(node, BULK_QUEUE, 1, BULK_BYTES).await;
        stored += usize::from(outcome.succeeded());
        match is_disk_refusal(&outcome) {
            true if stored == 0 => bail!("an empty disk counts as full"),
            true => break,
            false if attempt == BULK_POSTS_MAX => {
                bail!("no post was refused for want of space; the last: {outcome:?}")
            }
            false => {}
        }
    }

    cluster.history.note(format!("full after {stored} posts"));
    let drained = cluster.until("a worker to drain the queue", async |cluster| {
        let messages = session.claim(node, BULK_QUEUE, 20, 5).await;
        // One by one, a busy machine would not finish within the claim.
        join_all(messages.iter().map(async |message| {
            let mut session = cluster.workload.session();
            session.delete(node, BULK_QUEUE, message).await
        }))
        .await;
        messages.is_empty().then_some(())?;
        let left = session.call(node, BULK_QUEUE, Op::List).await;
        (left.succeeded() && left.messages().is_empty()).then_some(())
    });
    drained.await?;
    cluster.history.note("drained");
    cluster.recover().await
}
