//! The steps of the upgrade.

use std::ops::Range;

use anyhow::{Context, Result, bail, ensure};
use serde_json::json;

use super::old_data::OldData;
use super::old_jobs::OldJobs;
use super::{restore, sqs, version};
use crate::audit::audit;
use crate::cluster::{Cluster, sleep_ms};
use crate::history::{Event, NodeId, Time};
use crate::rig::client::{client, status};
use crate::rig::node::Release::{self, New, Old};

/// Long enough for a leader to ask the others twice what they run, and so to switch a version on by
/// mistake.
const LEAD_MS: u64 = 2000;
const FILLER_QUEUE: &str = "/v2/queues/filler";
const FILLER_BYTES: usize = 200_000;

struct Upgrade<'a> {
    cluster: &'a mut Cluster,
    /// The newest version of the commands that the old release knows.
    old_version: u32,
    /// When each node was down, and so may have failed its clients.
    outages: Vec<(NodeId, Range<Time>)>,
}

/// Includes the audit.
pub async fn play(cluster: &mut Cluster) -> Result<()> {
    let old_version = cluster
        .setup
        .old_version
        .context("the scenario needs --old-binary and --old-version")?;

    // The suite's first posts may have come before a node listened.
    let outages = cluster
        .members
        .iter()
        .map(|&id| (id, 0..cluster.history.now()))
        .collect();
    let mut data = OldData::store(cluster, 1)
        .await
        .context("storing data under the old release")?;
    let jobs = OldJobs::store(1)
        .await
        .context("storing jobs under the old release")?;
    sqs::store(1)
        .await
        .context("storing queues for SQS under the old release")?;
    let backup = restore::back_up(cluster, 1).await?;
    let mut upgrade = Upgrade {
        cluster,
        old_version,
        outages,
    };

    // In both snapshots the two nodes that stay up run one release, so it does not matter which of
    // them sends.
    upgrade
        .restart_by_snapshot(1, New)
        .await
        .context("with a snapshot from the old release to the new")?;
    upgrade.lead(2).await?;
    upgrade.lead(1).await?;
    data.check(1)
        .await
        .context("on a new node, after a snapshot from an old one")?;
    jobs.check(1)
        .await
        .context("on a new node, beside old ones")?;
    data.add_to_backlog(1).await?;

    upgrade.restart(2, New).await?;
    upgrade.lead(2).await?;
    upgrade
        .roll_back_after_crash(1)
        .await
        .context("rolling back")?;
    upgrade.lead(1).await?;
    upgrade.restart(1, New).await?;

    upgrade
        .restart_by_snapshot(3, Old)
        .await
        .context("with a snapshot from the new release to the old")?;
    upgrade.lead(3).await?;
    data.check(3)
        .await
        .context("on an old node, after a snapshot from a new one")?;

    upgrade.restart(3, New).await?;
    version::await_new(upgrade.cluster).await?;
    data.add_to_backlog(2).await?;
    upgrade.lead(3).await?;
    if old_version < version::NEW {
        upgrade.try_late_roll_back(2).await?;
    }
    for id in upgrade.cluster.members.clone() {
        let context = || format!("on node {id}, after the upgrade");
        data.check(id).await.with_context(context)?;
        jobs.check(id).await.with_context(context)?;
    }
    sqs::check_served(2)
        .await
        .context("with SQS, after the upgrade")?;
    jobs.redrive(1).await?;
    data.receive_backlog(upgrade.cluster).await?;
    data.finish_claim(1).await?;

    audit(upgrade.cluster).await?;
    upgrade.check_clients()?;
    restore::check(cluster, &backup, data, &jobs)
        .await
        .context("restoring the old release's backup")
}

impl Upgrade<'_> {
    async fn restart(&mut self, id: NodeId, release: Release) -> Result<()> {
        let down_from = self.cluster.history.now();
        self.cluster.stop_gracefully(id).await?;
        self.bring_back(id, release, down_from).await
    }

    /// After a crash the old release has to replay a log that the new one wrote.
    async fn roll_back_after_crash(&mut self, id: NodeId) -> Result<()> {
        let down_from = self.cluster.history.now();
        self.cluster.kill(&[id])?;
        self.bring_back(id, Old, down_from).await
    }

    /// Keeps the node away until the others have purged the log that it lacks.
    async fn restart_by_snapshot(&mut self, id: NodeId, release: Release) -> Result<()> {
        let down_from = self.cluster.history.now();
        self.cluster.stop_gracefully(id).await?;
        let others = self.cluster.others(&[id]);
        self.write_until_log_is_purged(&others).await?;
        let sent_before = self.snapshots_sent(&others, id).len();

        self.bring_back(id, release, down_from).await?;
        let sent = self.snapshots_sent(&others, id);
        let installed = logged_indexes(&self.cluster.node(id).output(), &["installing a snapshot"]);
        ensure!(
            sent.len() > sent_before && installed.iter().any(|index| sent.contains(index)),
            "the others sent snapshots at {sent:?}, and node {id} installed those at {installed:?}"
        );
        Ok(())
    }

    /// Writes until none of these nodes has the end of the present log any more.
    async fn write_until_log_is_purged(&mut self, ids: &[NodeId]) -> Result<()> {
        let leader = self
            .cluster
            .until("a leader", async |_| {
                status(ids[0]).await["leader"].as_u64()
            })
            .await?;
        let end = status(ids[0]).await["log_last_index"]
            .as_u64()
            .context("the log is empty")?;
        self.cluster
            .history
            .note(format!("outrun index {end}, under leader {leader}"));

        let mut client = client(ids[0]);
        let post = json!({"messages": [{"body": "x".repeat(FILLER_BYTES)}]});
        let purged = self.cluster.until("the log to be purged", async |_| {
            let posted = client
                .post(format!("{FILLER_QUEUE}/messages"))
                .json(&post)
                .send()
                .await;
            if let Err(error) = posted.and_then(|reply| reply.into_success()) {
                return Some(Err(error));
            }
            for &id in ids {
                // With a margin, since this node may have been a little behind the one that left.
                status(id).await["log_first_index"]
                    .as_u64()
                    .filter(|&first| first > end + 10)?;
            }
            Some(Ok(()))
        });
        purged.await??;
        client.delete(FILLER_QUEUE).send().await?.into_success()?;
        Ok(())
    }

    fn snapshots_sent(&mut self, senders: &[NodeId], receiver: NodeId) -> Vec<u64> {
        let words = ["sending a snapshot", &format!("node={receiver} ")];
        senders
            .iter()
            .flat_map(|&id| logged_indexes(&self.cluster.node(id).output(), &words))
            .collect()
    }

    /// Once the new version is on, the old release must refuse a directory, say why, and leave it
    /// unharmed.
    async fn try_late_roll_back(&mut self, id: NodeId) -> Result<()> {
        let down_from = self.cluster.history.now();
        self.cluster.stop_gracefully(id).await?;
        self.cluster.node(id).release = Old;
        self.cluster.start(id)?;

        let status = self.cluster.exit_of(id).await?;
        let words = self.cluster.node(id).last_log_line();
        let is_clear = words.contains(&format!("version {}", version::NEW))
            && words.contains("upgrade this node");
        ensure!(
            status.code() == Some(1) && is_clear,
            "the old release ended with {status} and said: {words}"
        );
        self.bring_back(id, New, down_from).await
    }

    async fn bring_back(&mut self, id: NodeId, release: Release, down_from: Time) -> Result<()> {
        self.cluster.node(id).release = release;
        self.cluster.start(id)?;
        self.cluster.served_by(1, &[id]).await?;
        self.outages
            .push((id, down_from..self.cluster.history.now()));
        Ok(())
    }

    /// Has the node lead under load. All must then hold one state, and the version must be the old
    /// one if any node is.
    async fn lead(&mut self, id: NodeId) -> Result<()> {
        self.cluster
            .administer(id, &format!("cluster transfer-leader {id} --url URL"))
            .await?;
        sleep_ms(LEAD_MS).await;
        self.cluster.recover().await?;
        let leader = self.cluster.leader().await?;
        ensure!(leader == id, "node {leader} took the lead from node {id}");

        let old = self.cluster.running(Old);
        let context = || format!("while node {id} leads, and the nodes {old:?} are old");
        self.cluster
            .compare_replicas()
            .await
            .with_context(context)?;
        if !old.is_empty() {
            version::check_held_back(self.cluster, self.old_version)
                .await
                .with_context(context)?;
        }
        Ok(())
    }

    /// A request may fail only on a node that was down at the time.
    fn check_clients(&self) -> Result<()> {
        let is_excused = |event: &Event| {
            let mut outages = self.outages.iter().filter(|(id, _)| *id == event.node);
            outages.any(|(_, down)| down.start <= event.end && event.start <= down.end)
        };
        let events = self.cluster.history.events();
        let mut requests = events
            .iter()
            .filter(|event| self.cluster.members.contains(&event.node));
        match requests.find(|event| event.outcome.is_error() && !is_excused(event)) {
            Some(event) => bail!("{event} got {:?}, though that node was up", event.outcome),
            None => Ok(()),
        }
    }
}

/// The `index` field of each line of a node's log that has all these words.
fn logged_indexes(log: &str, words: &[&str]) -> Vec<u64> {
    let lines = log
        .lines()
        .filter(|line| words.iter().all(|word| line.contains(word)));
    lines
        .filter_map(|line| {
            line.split(' ')
                .find_map(|field| field.strip_prefix("index="))?
                .parse()
                .ok()
        })
        .collect()
}
