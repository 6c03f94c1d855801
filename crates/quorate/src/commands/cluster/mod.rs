//! `quorate cluster`: shows and changes a cluster's members and its leader.

mod status;
mod verdict;

use std::time::{Duration, Instant};

use anyhow::ensure;
use clap::Subcommand;
use http::StatusCode;
use quorate_client::Client;
use quorate_cluster::NodeId;
use serde::{Deserialize, Serialize};

use crate::output::{self, Progress, or_dash};
use crate::remote::Remote;
use crate::values::parse_peer;

#[derive(Subcommand)]
pub enum Command {
    /// Say whether the cluster is healthy and what to do, and show its nodes
    #[command(after_help = "Example:\n  quorate cluster status --url http://127.0.0.1:8881")]
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// Exit with 3 if the cluster is degraded or at risk, and 4 if it is full or unavailable
        #[arg(long)]
        check: bool,
        #[command(flatten)]
        remote: Remote,
    },
    /// Add a running node: as a learner, and as a voter once it has caught up
    #[command(after_help = "Example:\n  quorate serve --node-id 4 --join \
            --peer-listen 127.0.0.1:9884 --listen 127.0.0.1:8884 --data-dir d4 &\n  \
            quorate cluster add 4=127.0.0.1:9884 --url http://127.0.0.1:8881")]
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

#[derive(Serialize)]
struct NewMember<'a> {
    address: &'a str,
}

#[derive(Deserialize)]
struct CatchingUp {
    entries_behind: u64,
}

#[derive(Serialize)]
struct NewLeader {
    node_id: Option<NodeId>,
}

pub async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Status {
            json,
            check,
            remote,
        } => status::run(&remote, json, check).await,
        Command::Add {
            node: (node_id, address),
            timeout,
            remote,
        } => {
            let time_max = Duration::from_secs(timeout.into());
            add(&mut remote.client()?, node_id, &address, time_max).await
        }
        Command::Remove { node_id, remote } => remove(&mut remote.client()?, node_id).await,
        Command::TransferLeader { node_id, remote } => {
            transfer_leader(&mut remote.client()?, node_id).await
        }
    }
}

/// Asks until the node is a voter.
async fn add(
    client: &mut Client,
    node_id: NodeId,
    address: &str,
    time_max: Duration,
) -> anyhow::Result<()> {
    let path = format!("/admin/cluster/nodes/{node_id}");
    let started = Instant::now();

    let mut progress = Progress::default();
    loop {
        let request = client.put(&path).json_body(&NewMember { address });
        let reply = request.send_with_failover().await?;
        if reply.status != StatusCode::ACCEPTED {
            break;
        }

        ensure!(
            started.elapsed() < time_max,
            "node {node_id} is still a learner; run this again to go on waiting, or remove the node"
        );
        let CatchingUp { entries_behind } = reply.parse()?;
        progress.show(format_args!(
            "node {node_id} is a learner, {entries_behind} entries behind"
        ));
    }
    drop(progress);

    output::line(format_args!("Node {node_id} is a voter."))
}

async fn remove(client: &mut Client, node_id: NodeId) -> anyhow::Result<()> {
    let status = status::fetch(client).await?;
    let members: Vec<_> = status.nodes.iter().map(|node| node.id).collect();
    ensure!(
        members.is_empty() || members.contains(&node_id),
        "node {node_id} is not one of the members, {members:?}"
    );

    let request = client.delete(format!("/admin/cluster/nodes/{node_id}"));
    request.send_with_failover().await?;
    output::line(format_args!(
        "Node {node_id} is removed. Stop it; its data directory is of no more use.\n\
         But if you are replacing it, leave the new node {node_id} running with --join, and run \
         `quorate cluster add {node_id}=HOST:PEER_PORT`."
    ))
}

async fn transfer_leader(client: &mut Client, node_id: Option<NodeId>) -> anyhow::Result<()> {
    let request = client
        .post("/admin/cluster/leader")
        .json_body(&NewLeader { node_id });
    request.send_with_failover().await?;

    // A ready node knows the new leader.
    client.get("/readyz").send_with_failover().await?;
    let leader = status::fetch(client).await?.leader;
    output::line(format_args!("Node {} leads.", or_dash(leader)))
}
