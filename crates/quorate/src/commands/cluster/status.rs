//! `quorate cluster status`: a verdict, and then each node as one of them sees it.

use std::time::Duration;

use anyhow::bail;
use quorate_client::Client;
use quorate_cluster::{ClusterStatus, NodeStatus, upgrade_advice};
use serde::Serialize;

use super::verdict::{CLOCK_SKEW_MS_MAX, State, Verdict};
use crate::output::{self, ExitStatus, ReaderGone, or_dash, printable};
use crate::remote::Remote;

const PATH: &str = "/admin/cluster";
const EXIT_NEEDS_MENDING: i32 = 3;
const EXIT_NOT_SERVING: i32 = 4;
const SECOND_OPINION_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Serialize)]
struct Report<'a> {
    #[serde(flatten)]
    status: &'a ClusterStatus,
    verdict: &'a Verdict,
}

pub async fn run(remote: &Remote, json: bool, check: bool) -> anyhow::Result<()> {
    let status = fetch_best(remote).await?;
    let verdict = Verdict::of(&status);
    let printed = match json {
        true => output::json(&Report {
            status: &status,
            verdict: &verdict,
        }),
        false if check && status.cluster_id.is_none() => output::line(&verdict),
        false => show(&status, &verdict),
    };

    let code = match verdict.state {
        _ if !check => return printed,
        State::Healthy => return printed,
        State::Degraded | State::AtRisk => EXIT_NEEDS_MENDING,
        State::Full | State::Unavailable => EXIT_NOT_SERVING,
    };
    match printed {
        // A reader that takes only the first line must not turn the verdict into success.
        Err(error) if !error.is::<ReaderGone>() => Err(error),
        _ => Err(anyhow::Error::msg(ExitStatus(code))),
    }
}

pub async fn fetch(client: &mut Client) -> anyhow::Result<ClusterStatus> {
    Ok(client.get(PATH).send_with_failover().await?.parse()?)
}

/// A node that is cut off sees an outage where the others serve, so then they are asked too.
async fn fetch_best(remote: &Remote) -> anyhow::Result<ClusterStatus> {
    let sees_outage = |status: &ClusterStatus| Verdict::of(status).state == State::Unavailable;
    let mut client = remote.client()?;
    let first = fetch(&mut client).await?;
    if !sees_outage(&first) {
        return Ok(first);
    }

    for _ in 1..remote.url.len() {
        client.fail_over();
        let request = client.get(PATH).timeout(SECOND_OPINION_TIMEOUT);
        if let Ok(reply) = request.send_checked().await
            && let Ok(other) = reply.parse()
            && !sees_outage(&other)
        {
            return Ok(other);
        }
    }
    Ok(first)
}

fn show(status: &ClusterStatus, verdict: &Verdict) -> anyhow::Result<()> {
    let Some(cluster_id) = &status.cluster_id else {
        bail!(
            "node {} has not joined a cluster; its /readyz says why",
            status.node_id
        );
    };
    output::line(verdict)?;

    let cluster_id = printable(cluster_id);
    output::line(format_args!(
        "Cluster {cluster_id}, term {}, as node {} sees it",
        status.term, status.node_id
    ))?;

    let row = |node: &NodeStatus| {
        let role = format!("{:?}", node.role).to_lowercase();
        let address = Some(&node.address).filter(|address| !address.is_empty());
        [
            node.id.to_string(),
            or_dash(address),
            role,
            or_dash(node.applied_index),
            or_dash(node.lag),
            or_dash(node.release.as_ref()),
            health(node),
        ]
    };
    output::table(
        [
            "ID", "ADDRESS", "ROLE", "APPLIED", "LAG", "RELEASE", "HEALTH",
        ],
        status.nodes.iter().map(row),
    )?;

    match status.version {
        Some(version) => show_version(status, version),
        None => Ok(()),
    }
}

fn show_version(status: &ClusterStatus, version: u32) -> anyhow::Result<()> {
    let known_versions = status.nodes.iter().filter_map(|node| node.version_max);
    match known_versions.max() {
        Some(newest) if newest > version => {
            let advice = upgrade_advice(&status.nodes_below(newest));
            output::line(format_args!(
                "Version {version} is on. Version {newest} is waiting: {advice}."
            ))
        }
        _ => output::line(format_args!("Version {version} is on.")),
    }
}

fn health(node: &NodeStatus) -> String {
    match (&node.problem, &node.disk_problem) {
        (Some(problem), _) => problem.clone(),
        (_, Some(problem)) => format!("disk {problem}"),
        _ if node.disk_low => "disk nearly full".into(),
        _ if node.clock_skew_ms.abs() > CLOCK_SKEW_MS_MAX => {
            format!("clock differs by {:+} s", node.clock_skew_ms / 1000)
        }
        _ => "ok".into(),
    }
}
