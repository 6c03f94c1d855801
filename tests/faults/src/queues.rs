//! The queues that both the clients and the checks know by name.

use crate::history::NodeId;

/// Nobody claims from it, so it ages through checkpoints and snapshots and must be whole at the
/// end.
pub const KEPT_QUEUE: &str = "kept";
/// Has a webhook. Workers delete from it, so notifications must outlast their messages.
pub const SUBSCRIBED_QUEUE: &str = "work-a";
/// Allows one try, after which a message moves to [`DEAD_LETTER_QUEUE`].
pub const FRAGILE_QUEUE: &str = "fragile";
pub const DEAD_LETTER_QUEUE: &str = "fragile-dead";
/// Allows any number of tries, so only a rejection moves a message to [`REJECTED_QUEUE`].
pub const REJECTING_QUEUE: &str = "rejecting";
/// Nobody claims from it or redrives it, so a rejected message must stay there.
pub const REJECTED_QUEUE: &str = "rejecting-dead";
/// The queues whose histories are short enough for the linearizability search, and whose claims
/// outlast the run.
pub const SHORT_QUEUE_PREFIX: &str = "short-";

/// Whether a message may leave this queue for another.
pub fn messages_move(queue: &str) -> bool {
    source_of(queue).is_some()
}

/// For a queue with dead letters and for its dead-letter queue, gives the former.
pub fn source_of(queue: &str) -> Option<&'static str> {
    match queue {
        FRAGILE_QUEUE | DEAD_LETTER_QUEUE => Some(FRAGILE_QUEUE),
        REJECTING_QUEUE | REJECTED_QUEUE => Some(REJECTING_QUEUE),
        _ => None,
    }
}

/// The two queues that the SQS clients of all nodes share.
pub const SQS_FIFO_QUEUE: &str = "sqs-shared.fifo";
pub const SQS_STANDARD_QUEUE: &str = "sqs-shared";

/// The queue of a node's client that deletes too late.
pub fn sqs_late_queue(node: NodeId) -> String {
    format!("sqs-late-{node}.fifo")
}

pub fn is_fifo(queue: &str) -> bool {
    queue.ends_with(".fifo")
}
