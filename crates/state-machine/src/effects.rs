//! How the node hears of changes, for example to wake a waiting claim.

use crate::cost::QueueShape;
use crate::ids::SubscriptionId;
use crate::proto::QueueName;

/// Hears of changes as they are applied. Nothing it does can alter the state.
pub trait Effects {
    /// A queue was saved or deleted. Separate claims could take `claimable_count` messages from it,
    /// and `shape` tells what commands on it will cost. A deleted queue counts as an empty one.
    fn queue_changed_with_shape(
        &mut self,
        queue: &QueueName,
        claimable_count: u64,
        shape: QueueShape,
    ) {
        _ = shape;
        self.queue_changed(queue, claimable_count);
    }

    /// The same notice without the shape. Implement one or the other: only the default
    /// [`queue_changed_with_shape`](Self::queue_changed_with_shape) calls this.
    fn queue_changed(&mut self, _queue: &QueueName, _claimable_count: u64) {}

    /// An answer was stored under this idempotency key.
    fn answer_kept(&mut self, _key: [u64; 2]) {}

    /// This many of the queue's messages were dropped, because their ttl had run out.
    fn messages_expired(&mut self, _queue: &QueueName, _count: u64) {}

    /// The subscription's backlog was full.
    fn notification_dropped(&mut self, _subscription: SubscriptionId) {}

    /// The subscription's ttl ended while this many notifications waited.
    fn backlog_expired(&mut self, _subscription: SubscriptionId, _count: u64) {}

    /// The token was made or removed.
    fn token_changed(&mut self, _id: u64) {}

    /// A queue's metadata asks for encryption.
    fn encryption_used(&mut self) {}
}

/// For a caller that wants to hear nothing.
impl Effects for () {}
