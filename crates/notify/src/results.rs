//! Records what came of a batch: in the replicated state, the log and the metrics.

use std::sync::LazyLock;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::{IntCounter, IntCounterVec, register_int_counter, register_int_counter_vec};
use quorate_cluster::{Node, Unavailable};
use quorate_state_machine::SubscriptionId;
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{ClaimId, FinishDeliveries, SubscriptionRecord};
use tokio::time::Instant;

use crate::failure::{Failure, Kind};
use crate::retry::RetryPolicy;

/// A whole subscription rests no longer, so that a new address is soon tried.
const PAUSE_MAX_S: u64 = 60;
/// One mistake in the set-up can stop thousands of subscriptions.
const SET_UP_WARNING_INTERVAL: Duration = Duration::from_secs(10);

static LAST_SET_UP_WARNING: Mutex<Option<Instant>> = Mutex::new(None);

static TRIES: LazyLock<IntCounterVec> = LazyLock::new(|| {
    let help = "Tries at notifying a subscriber, by what came of them.";
    register_int_counter_vec!("quorate_notifications_total", help, &["result"])
        .expect("registered once")
});

static SET_UP_FAILURES: LazyLock<IntCounter> = LazyLock::new(|| {
    let help = "Tries at notifying a subscriber that failed by this cluster's own set-up.";
    register_int_counter!("quorate_notification_setup_failures_total", help)
        .expect("registered once")
});

/// A series that is there from the start shows its first rise.
pub(crate) fn register_metrics() {
    for result in ["delivered", "retried", "given_up"] {
        TRIES.with_label_values(&[result]);
    }
    LazyLock::force(&SET_UP_FAILURES);
}

/// One try at one notification.
pub(crate) struct Attempt {
    pub message_id: u64,
    /// With this one.
    pub tries: u32,
    /// `None` until the try has ended.
    pub result: Option<Result<(), Failure>>,
}

impl Attempt {
    pub fn failed_by_set_up(&self) -> bool {
        matches!(&self.result, Some(Err(failure)) if failure.kind == Kind::SetUp)
    }

    /// How long the subscription should rest after this.
    pub fn pause(&self) -> Option<Duration> {
        let failure = self.result.as_ref()?.as_ref().err()?;
        let pause_s: u64 = match failure.kind {
            Kind::Throttled { wait_s } => wait_s.into(),
            Kind::Temporary | Kind::Permanent | Kind::SetUp => return None,
        };
        Some(Duration::from_secs(pause_s.clamp(1, PAUSE_MAX_S)))
    }
}

/// Deletes the notifications that are delivered or given up, and releases the others.
pub(crate) async fn record(
    node: &Node,
    subscription: &SubscriptionRecord,
    claim: ClaimId,
    policy: RetryPolicy,
    attempts: Vec<Attempt>,
) -> Result<(), Unavailable> {
    let mut finish = FinishDeliveries {
        claim: Some(claim),
        subscriber: subscription.subscriber.clone(),
        ..FinishDeliveries::default()
    };
    for attempt in attempts {
        note(&mut finish, subscription, policy, attempt);
    }

    let queue = SubscriptionId(subscription.id).queue();
    if node.expects_version(2) {
        let action = Action::FinishDeliveries(finish.clone());
        match node.execute(queue.clone(), action).await {
            Err(Unavailable::NeedsUpgrade { .. }) => {}
            result => return result.map(drop),
        }
    }

    if !finish.finished.is_empty() {
        let delete = Action::Delete(finish.to_delete());
        node.execute(queue.clone(), delete).await?;
    }
    if !finish.untried.is_empty() || !finish.retry_delays_s.is_empty() {
        let release = Action::Release(finish.to_release());
        node.execute(queue, release).await?;
    }
    Ok(())
}

fn note(
    finish: &mut FinishDeliveries,
    subscription: &SubscriptionRecord,
    policy: RetryPolicy,
    attempt: Attempt,
) {
    let Attempt {
        message_id, tries, ..
    } = attempt;
    let failure = match attempt.result {
        // A try that was cut short is not the subscriber's failure, so it does not count.
        None => return finish.untried.push(message_id),
        Some(Ok(())) => {
            TRIES.with_label_values(&["delivered"]).inc();
            finish.any_delivered = true;
            return finish.finished.push(message_id);
        }
        Some(Err(failure)) => failure,
    };

    let id = SubscriptionId(subscription.id);
    let cause = failure.text.as_str();
    let detail = failure.detail.as_deref();
    let delay_s = match failure.kind {
        Kind::Temporary => policy.delay_s(tries),
        Kind::Throttled { wait_s } => policy.delay_s(tries).map(|delay_s| delay_s.max(wait_s)),
        Kind::Permanent => None,
        Kind::SetUp => {
            TRIES.with_label_values(&["retried"]).inc();
            tracing::debug!(subscription = %id, cause, detail, "a notification waits");
            report_set_up_failure(id, &failure);
            finish.error = Some(failure.text);
            return finish.untried.push(message_id);
        }
    };

    if let Some(delay_s) = delay_s {
        TRIES.with_label_values(&["retried"]).inc();
        tracing::debug!(
            subscription = %id,
            tries,
            cause,
            detail,
            "a notification will be tried again"
        );
        finish.retry_delays_s.insert(message_id, delay_s);
        finish.error = Some(failure.text);
    } else {
        TRIES.with_label_values(&["given_up"]).inc();
        let queue = subscription.queue.clone().unwrap_or_default();
        tracing::warn!(
            subscription = %id,
            project = queue.project,
            queue = queue.name,
            tries,
            cause,
            detail,
            "gave up on a notification"
        );
        finish.finished.push(message_id);
        finish.error = Some(format!("gave up: {cause}"));
    }
}

fn report_set_up_failure(id: SubscriptionId, failure: &Failure) {
    SET_UP_FAILURES.inc();

    let mut last_warning = LAST_SET_UP_WARNING.lock();
    if last_warning.is_none_or(|at| at.elapsed() >= SET_UP_WARNING_INTERVAL) {
        *last_warning = Some(Instant::now());
        tracing::warn!(
            subscription = %id,
            cause = failure.text,
            detail = failure.detail,
            "notifications wait until the set-up is mended"
        );
    }
}
