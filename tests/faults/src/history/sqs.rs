//! The requests of the SQS clients, and the answers of those that succeed.

use serde::Serialize;

use super::Token;

#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    Send {
        entries: Vec<Entry>,
    },
    Receive {
        limit: usize,
        visibility_s: u64,
        wait_s: u64,
        /// The `ReceiveRequestAttemptId`, which the tries of one receive share.
        attempt: Option<u64>,
    },
    Delete {
        receipts: Vec<Receipt>,
    },
    Change {
        receipts: Vec<Receipt>,
        visibility_s: u64,
    },
    /// Asks how many messages the queue has, hidden ones included.
    Count,
}

/// A message to send. In a FIFO queue its token is also its deduplication id.
#[derive(Debug, Clone, Copy, Serialize)]
pub struct Entry {
    pub token: Token,
    /// In a standard queue this names a tenant.
    pub group: Option<u64>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Receipt {
    pub token: Token,
    pub handle: String,
}

#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Answer {
    /// What a send stored or a receive took.
    Messages(Vec<Message>),
    /// Whether each receipt of a delete or a change was accepted.
    Accepted(Vec<bool>),
    Count(u64),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Message {
    pub id: String,
    /// `None` if the body is not one that the suite writes.
    pub token: Option<Token>,
    /// Only in a FIFO queue.
    pub sequence_number: Option<u128>,
    /// Only from a receive.
    pub handle: Option<String>,
}

impl Message {
    pub fn receipt(&self) -> Option<Receipt> {
        Some(Receipt {
            token: self.token?,
            handle: self.handle.clone()?,
        })
    }
}
