//! `quorate cluster`.

use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use clap::Subcommand;
use http::StatusCode;
use quorate_client::Client;
use quorate_cluster::{ClusterStatus, NodeId, NodeStatus, upgrade_advice};
use serde_json::{Value, json};

use crate::output::{self, Progress, or_dash};
use crate::remote::Remote;
use crate::serve_settings::parse_peer;

#[derive(Subcommand)]
pub enum Command {
    /// Show the nodes, their roles and how far behind each is
    #[command(after_help = "Example:\n  quorate cluster status --url http://127.0.0.1:8881")]
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        remote: Remote,
    },
    /// Add a running node: as a learner, and as a voter once it has caught up
    #[command(
        after_help = "Example:\n  quorate serve --node-id 4 --join --peer-listen 127.0.0.1:9884 --listen 127.0.0.1:8884 --data-dir d4 &\n  \
        quorate cluster add 4=127.0.0.1:9884 --url http://127.0.0.1:8881"
    )]
    Add {
        /// The node, and where its peers reach it. For a member, this sets a new address
        #[arg(value_name = "ID=HOST:PORT", value_parser = parse_peer)]
        node: (NodeId, String),
        /// How long to wait for the node to catch up
        #[arg(long, value_name = "SECONDS", default_value_t = 3600)]
        timeout: u32,
        #[command(flatten)]
        remote: Remote,
    },
    /// Remove a node, unless that would cost the quorum
    #[command(after_help = "Example:\n  quorate cluster remove 4 --url http://127.0.0.1:8881")]
    Remove {
        #[arg(value_name = "ID")]
        node_id: NodeId,
        #[command(flatten)]
        remote: Remote,
    },
    /// Make another node the leader
    #[command(
        after_help = "Example:\n  quorate cluster transfer-leader 2 --url http://127.0.0.1:8881"
    )]
    TransferLeader {
        /// The new leader [default: the voter that is furthest ahead]
        #[arg(value_name = "ID")]
        node_id: Option<NodeId>,
        #[command(flatten)]
        remote: Remote,
    },
}

pub async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Status { json: true, remote } => {
            output::json(&status(&mut remote.client()?).await?)
        }
        Command::Status {
            json: false,
            remote,
        } => show(&status(&mut remote.client()?).await?),
        Command::Add {
            node: (node_id, address),
            timeout,
            remote,
        } => {
            add(
                &mut remote.client()?,
                node_id,
                &address,
                Duration::from_secs(timeout.into()),
            )
            .await
        }
        Command::Remove { node_id, remote } => {
            let mut client = remote.client()?;
            let members: Vec<_> = status(&mut client)
                .await?
                .nodes
                .iter()
                .map(|node| node.id)
                .collect();
            ensure!(
                members.is_empty() || members.contains(&node_id),
                "node {node_id} is not one of the members, {members:?}"
            );
            client
                .delete(format!("/admin/cluster/nodes/{node_id}"))
                .send_with_failover()
                .await?;
            output::line(format_args!(
                "Node {node_id} is removed. Stop it; its data directory is of no more use."
            ))
        }
        Command::TransferLeader { node_id, remote } => {
            let mut client = remote.client()?;
            client
                .post("/admin/cluster/leader")
                .json(&json!({"node_id": node_id}))
                .send_with_failover()
                .await?;
            // A ready node knows the new leader.
            client.get("/readyz").send_with_failover().await?;
            output::line(format_args!(
                "Node {} leads.",
                or_dash(status(&mut client).await?.leader)
            ))
        }
    }
}

pub async fn ready(remote: &Remote) -> anyhow::Result<()> {
    remote
        .client()?
        .get("/readyz")
        .send()
        .await?
        .into_success()?;
    output::line("ready")
}

async fn status(client: &mut Client) -> anyhow::Result<ClusterStatus> {
    Ok(client
        .get("/admin/cluster")
        .send_with_failover()
        .await?
        .parse()?)
}

fn show(status: &ClusterStatus) -> anyhow::Result<()> {
    let Some(cluster_id) = &status.cluster_id else {
        bail!(
            "node {} has not joined a cluster; its /readyz says why",
            status.node_id
        );
    };
    let cluster_id = output::printable(cluster_id);
    output::line(format_args!(
        "Cluster {cluster_id}, term {}, as node {} sees it",
        status.term, status.node_id
    ))?;
    let row = |node: &NodeStatus| {
        let (role, address) = (
            format!("{:?}", node.role).to_lowercase(),
            Some(&node.address).filter(|address| !address.is_empty()),
        );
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
    status
        .version
        .map_or(Ok(()), |version| show_version(status, version))
}

fn show_version(status: &ClusterStatus, version: u32) -> anyhow::Result<()> {
    match status
        .nodes
        .iter()
        .filter_map(|node| node.version_max)
        .max()
    {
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
        _ if node.clock_skew_ms.abs() > 2000 => {
            format!("clock differs by {:+} s", node.clock_skew_ms / 1000)
        }
        _ => "ok".into(),
    }
}

async fn add(
    client: &mut Client,
    node_id: NodeId,
    address: &str,
    patience: Duration,
) -> anyhow::Result<()> {
    let (started, mut progress) = (Instant::now(), Progress::default());
    loop {
        let request = client
            .put(format!("/admin/cluster/nodes/{node_id}"))
            .json(&json!({"address": address}));
        let reply = request.send_with_failover().await?;
        if reply.status != StatusCode::ACCEPTED {
            drop(progress);
            return output::line(format_args!("Node {node_id} is a voter."));
        }
        ensure!(
            started.elapsed() < patience,
            "node {node_id} is still a learner; run this again to go on waiting, or remove the node"
        );
        progress.show(format_args!(
            "node {node_id} is a learner, {} entries behind",
            reply.parse::<Value>()?["entries_behind"]
        ));
    }
}
