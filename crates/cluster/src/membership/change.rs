//! The changes that an operator asks for: adding and removing nodes, and moving leadership.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use crate::error::Unavailable;
use crate::proto::NodeId;

/// How long a node may take to reach the leader's last entry and still count as caught up.
pub(super) const CATCH_UP_WAIT: Duration = Duration::from_secs(1);
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// A change to the cluster. Each is safe to ask for twice.
#[derive(Debug, Clone)]
pub enum Change {
    /// Adds a learner, and makes it a voter if it has caught up. For a member, sets a new address.
    Add(NodeId, String),
    Remove(NodeId),
    /// To this voter, or to the one that is furthest ahead.
    TransferLeader(Option<NodeId>),
}

/// The leader's answer to a [`Change`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum ChangeResult {
    Done,
    /// The node is a learner so far. Ask again.
    CatchingUp {
        entries_behind: u64,
    },
    Refused(String),
}

/// Why the leader made no change.
pub(super) enum ChangeError {
    Refused(String),
    /// Ask whoever leads by then.
    Retry(Unavailable),
}

impl From<Unavailable> for ChangeError {
    fn from(error: Unavailable) -> Self {
        Self::Retry(error)
    }
}

pub(super) fn refuse<T>(reason: impl Into<String>) -> Result<T, ChangeError> {
    Err(ChangeError::Refused(reason.into()))
}

/// Polls until `condition` holds, and says whether it did in time.
pub(super) async fn eventually(within: Duration, condition: impl Fn() -> bool) -> bool {
    let poll = async {
        while !condition() {
            sleep(POLL_INTERVAL).await;
        }
    };
    timeout(within, poll).await.is_ok()
}
