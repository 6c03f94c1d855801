//! Why a request could not be served, and why a node stops.

use std::sync::Arc;

use quorate_storage::StorageError;
use tokio::sync::watch;

use crate::NodeId;

/// The request may be tried again, here or on another node.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Unavailable {
    #[error(
        "this node cannot reach a leader with a majority, or is still catching up with it; nothing was changed"
    )]
    NoLeader,
    #[error("the cluster did not confirm the write in time; it may or may not have happened")]
    OutcomeUnknown,
    #[error("this node has too many requests waiting; nothing was changed")]
    Overloaded,
    #[error(
        "the queue has more expired or skipped messages to pass than one request has time for; nothing was changed"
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
    #[error("this request needs version {version}, which is not on yet: {}; nothing was changed", upgrade_advice(.nodes))]
    NeedsUpgrade { version: u32, nodes: Vec<NodeId> },
    #[error("this node is stopping")]
    Stopping,
    #[error("this node cannot copy its state: {0}")]
    CannotCopy(String),
}

impl Unavailable {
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
                "{error}. Move the directory away, start this node again with --join, and {replace}. \
                 If the cluster has no other node, use `quorate restore`"
            ),
            _ => self.to_string(),
        }
    }
}

pub(crate) fn replacement_steps(node_id: NodeId, address: &str) -> String {
    let address = if address.is_empty() {
        "HOST:PORT"
    } else {
        address
    };
    format!(
        "run `quorate cluster remove {node_id} --url URL` and then `quorate cluster add {node_id}={address} --url URL`, \
         where URL is that of a healthy node"
    )
}

/// Raft may notice that a thread has gone before that thread has said why.
pub(crate) const CAUSE_WAIT: std::time::Duration = std::time::Duration::from_millis(500);

/// Carries the first failure, from any thread, to whoever runs the node.
#[derive(Clone, Default)]
pub(crate) struct Halt(watch::Sender<Option<Arc<Failure>>>);

impl Halt {
    pub fn fail(&self, failure: impl Into<Failure>) {
        self.0.send_if_modified(|first| {
            let is_first = first.is_none();
            first.get_or_insert_with(|| Arc::new(failure.into()));
            is_first
        });
    }

    pub async fn wait(&self) -> Arc<Failure> {
        let mut receiver = self.0.subscribe();
        let failure = receiver
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|failure| failure.clone());
        failure.expect("`self` keeps the channel open")
    }

    /// Waits until every clone is gone, and so until the threads have ended.
    #[cfg(test)]
    pub async fn wait_for_clones(self) {
        let mut receiver = self.0.subscribe();
        drop(self);
        while receiver.changed().await.is_ok() {}
    }

    /// Runs a thread that the node cannot do without.
    pub fn spawn_thread(&self, name: &'static str, work: impl FnOnce() + Send + 'static) {
        let halt = self.clone();
        let spawned = std::thread::Builder::new()
            .name(name.into())
            .spawn(move || {
                if std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).is_err() {
                    halt.fail(Failure::Internal(format!("the {name} thread panicked")));
                }
            });
        if let Err(error) = spawned {
            self.fail(Failure::Internal(format!(
                "cannot start the {name} thread: {error}"
            )));
        }
    }

    /// Runs a task that the node cannot do without.
    pub fn spawn(
        &self,
        name: &'static str,
        work: impl Future<Output = Result<(), Failure>> + Send + 'static,
    ) {
        let (halt, task) = (self.clone(), tokio::spawn(work));
        tokio::spawn(async move {
            match task.await {
                Ok(Ok(())) => {}
                Ok(Err(failure)) => halt.fail(failure),
                Err(_) => halt.fail(Failure::Internal(format!("the {name} task panicked"))),
            }
        });
    }
}
