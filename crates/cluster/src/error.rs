//! Why a request could not be served, and why a node stops.

use quorate_storage::StorageError;

use crate::proto::NodeId;

/// The request may be tried again, here or on another node.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Unavailable {
    #[error(
        "this node cannot reach a leader with a majority, or is still catching up with it; \
         nothing was changed"
    )]
    NoLeader,
    #[error("the cluster did not confirm the write in time; it may or may not have happened")]
    OutcomeUnknown,
    #[error("this node has too many requests waiting; nothing was changed")]
    Overloaded,
    #[error(
        "there are more queues, or more expired or skipped messages, to pass than one request has \
         time for; nothing was changed"
    )]
    QueueBusy,
    #[error(
        "the disk of node {0} is nearly full, so nothing was stored; claims and deletes still work"
    )]
    DiskLow(NodeId),
    /// Why a node is not ready, while the others serve.
    #[error("the disk of node {node_id} is {problem}")]
    SickDisk { node_id: NodeId, problem: String },
    #[error("this node is not a member of a cluster: {0}")]
    NotAMember(String),
    /// Unlike the others, this one will not pass.
    #[error("the token has been revoked, or has expired")]
    TokenRevoked,
    /// The request needs commands that are not switched on yet. `nodes` are the members that do not
    /// know them.
    #[error(
        "this request needs version {version}, which is not on yet: {}; nothing was changed",
        upgrade_advice(.nodes)
    )]
    NeedsUpgrade { version: u32, nodes: Vec<NodeId> },
    #[error("this node is stopping")]
    Stopping,
    #[error("this node cannot copy its state: {0}")]
    CannotCopy(String),
}

impl Unavailable {
    /// Whether the request may have taken effect all the same.
    pub fn may_have_happened(&self) -> bool {
        matches!(self, Self::OutcomeUnknown)
    }
}

/// What keeps a new version from being switched on, given the members that do not know it.
pub fn upgrade_advice(nodes: &[NodeId]) -> String {
    let names: Vec<String> = nodes.iter().map(NodeId::to_string).collect();
    match names.as_slice() {
        [] => "it is switched on once every node answers the leader".into(),
        [only] => format!("upgrade node {only}"),
        _ => format!("upgrade nodes {}", names.join(", ")),
    }
}

/// The node cannot start, or cannot go on.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Storage(#[from] StorageError),
    #[error("{0}")]
    ForeignDirectory(String),
    #[error("{0}")]
    Internal(String),
}

impl Failure {
    /// The failure, and what the operator should do about it.
    pub fn explain(&self, node_id: NodeId, address: &str) -> String {
        let replace = replacement_steps(node_id, address);
        match self {
            Self::Storage(error) if error.is_damage() => format!(
                "{error}. Move the directory away, start this node again with --join, and \
                 {replace}. If the cluster has no other node, use `quorate restore`"
            ),
            _ => self.to_string(),
        }
    }
}

/// Tells the operator how to replace a node. It completes a sentence.
pub(crate) fn replacement_steps(node_id: NodeId, address: &str) -> String {
    let address = address_or_placeholder(address);
    format!(
        "run `quorate cluster remove {node_id} --url URL` and then \
         `quorate cluster add {node_id}={address} --url URL`, where URL is that of a healthy node"
    )
}

/// A node's address as advice shows it, even if the node has none.
pub(crate) fn address_or_placeholder(address: &str) -> &str {
    if address.is_empty() {
        "HOST:PORT"
    } else {
        address
    }
}
