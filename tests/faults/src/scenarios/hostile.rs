//! The short form of the `hostile` benchmark: the costliest legal requests, all at once, beside the
//! checked load. Each node is killed if it passes the memory cap, which fails the trial like any
//! other death.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures::future::join_all;
use http::HeaderValue;
use quorate_hostile::{Report, Size, Target, run_together};

use crate::cluster::{Cluster, sleep_ms};
use crate::rig::client::{client, status};
use crate::rig::hosts::{SUITE_IP, api_address};

const DURATION: Duration = Duration::from_secs(6);
/// A leader takes up sweeps and deliveries only once it serves.
const AFTER_RESTART_MS: u64 = 2000;

pub async fn loads_and_restart(cluster: &mut Cluster) -> Result<()> {
    let term = highest_term(cluster).await?;
    // The reports keep the loads' subscribers listening, so that the restarted nodes have them to
    // call.
    let reports = run_loads(cluster).await?;
    reports
        .iter()
        .for_each(|report| cluster.history.note(report.to_string()));
    cluster.check_running(None)?;
    let term_after = highest_term(cluster).await?;
    ensure!(
        term_after == term,
        "there was an election: the term went from {term} to {term_after}"
    );

    let misses: Vec<_> = reports
        .iter()
        .filter(|report| !report.passed())
        .map(Report::to_string)
        .collect();
    ensure!(misses.is_empty(), "{}", misses.join("\n"));
    let peak_bytes = highest_peak_bytes(cluster);

    // After a kill, each node replays what the loads wrote since its last checkpoint.
    let members = cluster.members.clone();
    cluster.kill(&members)?;
    members.iter().try_for_each(|&id| cluster.start(id))?;
    cluster.recover().await.context("after the restart")?;
    sleep_ms(AFTER_RESTART_MS).await;
    cluster.check_running(None).context("after the restart")?;
    println!(
        "  peak {} MB, and {} MB after a restart",
        peak_bytes / 1_000_000,
        highest_peak_bytes(cluster) / 1_000_000
    );

    delete_queues(cluster).await
}

/// Gives up as soon as a node dies. The loads bound their own time.
async fn run_loads(cluster: &mut Cluster) -> Result<Vec<Report>> {
    let target = Target {
        nodes: cluster
            .members
            .iter()
            .map(|&id| api_address(id).parse())
            .collect::<Result<_, _>>()?,
        subscriber_address: SUITE_IP.parse()?,
        size: Size::Short,
        duration: DURATION,
    };
    cluster.history.note("start the hostile loads");

    let mut loads = std::pin::pin!(run_together(&target));
    loop {
        tokio::select! {
            reports = &mut loads => return Ok(reports),
            () = sleep_ms(100) => cluster.check_running(None)?,
        }
    }
}

async fn highest_term(cluster: &Cluster) -> Result<u64> {
    let views = join_all(cluster.members.iter().map(|&id| status(id))).await;
    views.iter().try_fold(0, |highest, view| {
        Ok(highest.max(view["term"].as_u64().context("a node gave no status")?))
    })
}

fn highest_peak_bytes(cluster: &mut Cluster) -> u64 {
    cluster
        .members
        .clone()
        .into_iter()
        .filter_map(|id| cluster.node(id).peak_bytes())
        .max()
        .unwrap_or(0)
}

/// Their backlogs of notifications would keep the log busy, and the audit needs it still to compare
/// the replicas.
async fn delete_queues(cluster: &mut Cluster) -> Result<()> {
    let mut client = client(cluster.members[0]).without_header("x-project-id");
    let deleted = cluster.until("the loads' queues to be deleted", async |_| {
        let reply = client.get("/metrics").send().await.ok()?;
        let reply = reply.into_success().ok()?;
        let metrics = String::from_utf8_lossy(&reply.body);
        let queues: Vec<_> = metrics.lines().filter_map(queue_in_series).collect();
        // The checked load has queues too, so a page without any is from a node that could not
        // tell.
        queues.first()?;

        let deletes = queues
            .iter()
            .filter(|(project, queue)| is_of_a_load(project) || is_of_a_load(queue))
            .map(|(project, queue)| {
                let mut client = client.clone();
                async move {
                    let project = HeaderValue::from_str(project).ok()?;
                    let delete = client.delete(format!("/v2/queues/{queue}"));
                    delete.header("x-project-id", project).send().await.ok()
                }
            });
        join_all(deletes).await.is_empty().then_some(())
    });
    deleted.await
}

/// A load of REST names its project so, and a load of SQS its queue.
fn is_of_a_load(name: &str) -> bool {
    name.starts_with("hostile-")
}

/// The project and the queue of a line of `/metrics`, which is the one place that lists the queues
/// of all projects.
fn queue_in_series(line: &str) -> Option<(&str, &str)> {
    let labels = line.strip_prefix("quorate_queue_free_messages{")?;
    let label = |name: &str| {
        let (_, value) = labels.split_once(&format!("{name}=\""))?;
        value.split('"').next()
    };
    Some((label("project")?, label("queue")?))
}
