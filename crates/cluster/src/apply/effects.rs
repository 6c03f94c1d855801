//! Passes on what the commands change, as the state machine applies them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use quorate_state_machine::proto::QueueName;
use quorate_state_machine::{Effects, QueueShape, SubscriptionId};

use super::cache::StateCache;
use super::expiry_log::ExpiryLog;
use super::listeners::WaitingClaims;

const DROP_LOG_INTERVAL: Duration = Duration::from_secs(10);

pub(super) struct EffectSink {
    pub cache: Arc<StateCache>,
    waiting_claims: Arc<dyn WaitingClaims>,
    expiry_log: Arc<ExpiryLog>,
    drop_logged_at: Option<Instant>,
}

impl EffectSink {
    pub fn new(
        cache: Arc<StateCache>,
        waiting_claims: Arc<dyn WaitingClaims>,
        expiry_log: Arc<ExpiryLog>,
    ) -> Self {
        Self {
            cache,
            waiting_claims,
            expiry_log,
            drop_logged_at: None,
        }
    }

    /// True once in each [`DROP_LOG_INTERVAL`] at most.
    fn take_turn_to_log_drop(&mut self) -> bool {
        let is_due = self
            .drop_logged_at
            .is_none_or(|at| at.elapsed() >= DROP_LOG_INTERVAL);
        if is_due {
            self.drop_logged_at = Some(Instant::now());
        }
        is_due
    }
}

impl Effects for EffectSink {
    fn queue_changed_with_shape(&mut self, queue: &QueueName, ready_count: u64, shape: QueueShape) {
        self.waiting_claims.queue_changed(queue, ready_count);
        if let Some(subscription) = SubscriptionId::of_queue(queue) {
            self.cache.note_subscription(subscription, ready_count > 0);
        }
        self.cache.note_queue(queue, ready_count > 0, shape);
    }

    fn answer_kept(&mut self, key: [u64; 2]) {
        self.waiting_claims.answer_kept(key);
    }

    fn messages_expired(&mut self, queue: &QueueName, count: u64) {
        self.expiry_log.add(queue, count);
    }

    fn notification_dropped(&mut self, subscription: SubscriptionId) {
        if self.take_turn_to_log_drop() {
            tracing::warn!(
                %subscription,
                "a subscriber's backlog is full, so new notifications are dropped"
            );
        }
    }

    fn backlog_expired(&mut self, subscription: SubscriptionId, count: u64) {
        if self.take_turn_to_log_drop() {
            tracing::warn!(
                %subscription,
                count,
                "a subscription's ttl has ended, so its waiting notifications are dropped"
            );
        }
    }

    fn token_changed(&mut self, id: u64) {
        self.cache.forget_token(id);
    }

    fn encryption_used(&mut self) {
        self.cache.note_encryption_used();
    }
}
