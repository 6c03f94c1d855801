//! The settings of `quorate serve`. Their doc comments are the command line's help.

use std::collections::BTreeMap;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Error, bail, ensure};
use clap::{Args, value_parser};
use quorate_cluster::{NodeId, ReplyBudget};

use super::logging::LogSettings;
use super::security::{self, TlsSettings};
use crate::values::parse_peer;

#[derive(Args)]
pub struct ServeSettings {
    /// A TOML file of settings; flags and variables win over it
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Where to serve the API
    #[arg(
        long,
        value_name = "HOST:PORT",
        default_value = "127.0.0.1:8888",
        value_parser = parse_listen
    )]
    pub listen: SocketAddr,
    /// Where to keep this node's data
    #[arg(long, value_name = "DIR", default_value = "./quorate-data")]
    pub data_dir: PathBuf,
    /// Threads that serve requests [default: one fewer than the cores, and at least one]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=1024))]
    pub threads: Option<u16>,
    #[command(flatten)]
    pub log: LogSettings,
    #[command(flatten)]
    pub cluster: ClusterSettings,
    #[command(flatten)]
    pub auth: quorate_auth::Settings,
    #[command(flatten)]
    pub tls: TlsSettings,
    #[command(flatten)]
    pub api: quorate_rest::Settings,
    #[command(flatten)]
    pub sqs: quorate_sqs::Settings,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Cluster")]
pub struct ClusterSettings {
    /// This node's number in its cluster
    #[arg(
        long,
        value_name = "N",
        default_value_t = 1,
        value_parser = value_parser!(u64).range(1..)
    )]
    pub node_id: NodeId,
    /// The nodes that found the cluster, this one included, and where their peers reach them
    #[arg(long, value_name = "ID=HOST:PORT,...", value_delimiter = ',', value_parser = parse_peer)]
    pub peers: Vec<(NodeId, String)>,
    /// Where to listen for other nodes [default: this node's address in --peers; a lone node has no
    /// peer port]
    #[arg(long, value_name = "HOST:PORT", value_parser = parse_listen)]
    pub peer_listen: Option<SocketAddr>,
    /// Never found a cluster; wait for `quorate cluster add`
    #[arg(long)]
    pub join: bool,
    /// How long a leader may be silent; a new one is elected within twice this
    #[arg(
        long,
        value_name = "MS",
        default_value_t = 750,
        value_parser = value_parser!(u64).range(100..=60_000)
    )]
    pub election_timeout_ms: u64,
    /// How long a request waits for a leader and a majority before it gets 503
    #[arg(
        long,
        value_name = "MS",
        default_value_t = 5000,
        value_parser = value_parser!(u64).range(100..=600_000)
    )]
    pub request_timeout_ms: u64,
    /// How long a stopping node goes on serving after /readyz fails [default: 1500 in a cluster, 0
    /// alone]
    #[arg(long, value_name = "MS", value_parser = value_parser!(u64).range(..=600_000))]
    pub shutdown_delay_ms: Option<u64>,
    /// Writes that may wait on this node before more get 503
    #[arg(
        long,
        value_name = "BYTES",
        default_value_t = 96 << 20,
        value_parser = value_parser!(u32).range(65536..)
    )]
    pub max_pending_bytes: u32,
    /// Log written between checkpoints, and so replayed at most after a crash
    #[arg(
        long,
        value_name = "BYTES",
        default_value_t = 128 << 20,
        value_parser = value_parser!(u64).range(4096..=1 << 40)
    )]
    pub checkpoint_bytes: u64,
    /// Log kept for a node that is behind; further behind, it gets a snapshot
    #[arg(
        long,
        value_name = "BYTES",
        default_value_t = 256 << 20,
        value_parser = value_parser!(u64).range(..=1 << 40)
    )]
    pub log_retain_bytes: u64,
    /// With less free, this node refuses writes that grow the state; all do once no majority has
    /// room [default: 1 GiB, or two thirds of a smaller disk]
    #[arg(long, value_name = "BYTES")]
    pub disk_reserve_bytes: Option<u64>,
}

/// Looks up the host, and prefers an IPv4 address.
fn parse_listen(text: &str) -> Result<SocketAddr, String> {
    let addresses = text
        .trim()
        .to_socket_addrs()
        .map_err(|error| format!("give HOST:PORT, such as 127.0.0.1:8888 ({error})"))?;
    addresses
        .min_by_key(SocketAddr::is_ipv6)
        .ok_or_else(|| "the host has no address".into())
}

impl ClusterSettings {
    /// `None` for a lone node without a peer port.
    pub fn peer_listen(&self) -> anyhow::Result<Option<SocketAddr>> {
        if let Some(address) = self.peer_listen {
            return Ok(Some(address));
        }

        match self.peers.iter().find(|(id, _)| *id == self.node_id) {
            Some((_, own)) => {
                let address = parse_listen(own)
                    .map_err(Error::msg)
                    .with_context(|| format!("cannot listen on {own}; set --peer-listen"))?;
                Ok(Some(address))
            }
            None if self.join => {
                bail!("--join needs --peer-listen, so that the cluster can reach this node")
            }
            None => Ok(None),
        }
    }

    /// `--peers`, checked, and with this node in it. A lone node's address may be empty.
    fn peers(&self) -> anyhow::Result<BTreeMap<NodeId, String>> {
        let mut peers = BTreeMap::new();
        for (id, address) in &self.peers {
            ensure!(
                peers.values().all(|known| known != address),
                "--peers has the address {address} twice"
            );
            ensure!(
                peers.insert(*id, address.clone()).is_none(),
                "--peers has node {id} twice"
            );
        }

        if !peers.contains_key(&self.node_id) {
            ensure!(
                peers.is_empty() || self.join,
                "--peers does not name this node, {}; check --node-id, or use --join",
                self.node_id
            );
            let own = self.peer_listen.map(|address| address.to_string());
            peers.insert(self.node_id, own.unwrap_or_default());
        }
        Ok(peers)
    }
}

impl ServeSettings {
    pub fn cluster_config(
        &self,
        peer_listen: Option<SocketAddr>,
    ) -> anyhow::Result<quorate_cluster::Config> {
        let cluster = &self.cluster;
        Ok(quorate_cluster::Config {
            node_id: cluster.node_id,
            data_dir: self.data_dir.clone(),
            peers: cluster.peers()?,
            peer_tls: security::for_peers(peer_listen, &self.tls)?,
            has_encryption_key: self.auth.encryption_key_file.is_some(),
            join: cluster.join,
            replies: ReplyBudget::new(self.api.http.max_buffered_bytes as usize),
            election_timeout: Duration::from_millis(cluster.election_timeout_ms),
            request_timeout: Duration::from_millis(cluster.request_timeout_ms),
            pending_bytes_max: cluster.max_pending_bytes as usize,
            checkpoint_bytes: cluster.checkpoint_bytes,
            log_retain_bytes: cluster.log_retain_bytes,
            disk_reserve_bytes: cluster.disk_reserve_bytes,
        })
    }
}
