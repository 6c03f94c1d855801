//! A node's settings.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use tokio::time::Instant;
use tonic::codegen::http::uri::Authority;

use crate::proto::NodeId;
use crate::reply_budget::ReplyBudget;

/// What a node is started with.
#[derive(Debug, Clone)]
pub struct Config {
    pub node_id: NodeId,
    pub data_dir: PathBuf,
    /// The founders of the cluster and their addresses, this node included. A lone node without a
    /// peer port has an empty address. Once the cluster exists, its own membership is what counts,
    /// and these addresses are only tried for members that do not answer at theirs.
    pub peers: BTreeMap<NodeId, String>,
    /// Without it, whoever reaches the peer port is taken for a node.
    pub peer_tls: Option<quorate_tls::PeerTls>,
    pub has_encryption_key: bool,
    /// Wait to be added to a cluster, and never found one.
    pub join: bool,
    /// How long followers keep to a silent leader. An election follows within as long again.
    pub election_timeout: Duration,
    /// How long a request may wait for a leader and a majority.
    pub request_timeout: Duration,
    /// The commands that may wait on this node, in bytes.
    pub pending_bytes_max: usize,
    /// The memory that replies may take.
    pub replies: ReplyBudget,
    /// How much log is written between checkpoints.
    pub checkpoint_bytes: u64,
    /// How much checkpointed log is kept for a node that is behind.
    pub log_retain_bytes: u64,
    /// With less free, the disk is nearly full. `None` chooses by the size of the disk.
    pub disk_reserve_bytes: Option<u64>,
}

impl Config {
    /// Where peers reach this node, as far as it knows; empty if it does not.
    pub(crate) fn own_address(&self) -> &str {
        self.peers.get(&self.node_id).map_or("", String::as_str)
    }

    /// The deadline of a request that starts at this moment.
    pub(crate) fn deadline(&self) -> Instant {
        Instant::now() + self.request_timeout
    }

    /// Whether a request that works in steps should take another. Stopping early gives a certain
    /// answer, where a last step that ran out of time would not.
    pub(crate) fn has_time_for_a_step(&self, deadline: Instant) -> bool {
        Instant::now() + self.request_timeout / 4 < deadline
    }
}

/// Checks that peers could dial `address`.
pub fn check_peer_address(address: &str) -> Result<(), String> {
    let authority = address.parse::<Authority>().ok().filter(|authority| {
        !address.contains('@')
            && !authority.host().is_empty()
            && authority.port_u16().is_some_and(|port| port != 0)
    });
    let authority = authority.ok_or_else(|| format!("{address:?} is not of the form HOST:PORT"))?;

    let host = authority.host().trim_matches(['[', ']']);
    if host.parse::<IpAddr>().is_ok_and(|ip| ip.is_unspecified()) {
        return Err(format!(
            "peers cannot dial {address}; give a host name or an address that they can reach"
        ));
    }
    Ok(())
}
