//! What a subscription's next batch will need. That is reserved before anything is claimed.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use quorate_state_machine::proto::SubscriptionRecord;
use quorate_state_machine::{Fault, SubscriptionId, View};

const BATCH_SIZE_MAX: usize = 8;
/// A batch is smaller if its messages could be larger than this together.
const BATCH_BYTES_MAX: usize = 2 << 20;
/// What a stored notification adds to its message.
const NOTIFICATION_BYTES: usize = 256;
/// A connection's buffers, and its task.
const CONNECTION_BYTES: usize = 40 << 10;
/// The options are held as text, as headers and as a template.
const OPTIONS_COPIES: usize = 4;
/// A mail is held as text, encoded in up to three times that, and again as it is sent.
const MAIL_COPIES: usize = 8;
/// A step on the state thread ends once it has read this much.
const STEP_BYTES: usize = 1 << 20;

pub(crate) struct Plan {
    pub id: SubscriptionId,
    pub project: String,
    /// The limit of its claim.
    pub batch_size: usize,
    pub is_mail: bool,
    /// Shows a change of the subscriber, whose address may be long.
    pub subscriber_hash: u64,
    /// The most that the batch will hold in memory.
    pub bytes: usize,
}

impl Plan {
    /// For a backlog of `count` notifications, of which only the total size is known.
    fn new(
        id: SubscriptionId,
        subscription: SubscriptionRecord,
        count: usize,
        backlog_bytes: usize,
        message_bytes_max: usize,
    ) -> Self {
        // A claim takes the oldest first, so with this limit it leaves whatever comes after the
        // plan was made.
        let fitting = if backlog_bytes <= BATCH_BYTES_MAX {
            count
        } else {
            BATCH_BYTES_MAX / message_bytes_max
        };
        let batch_size = fitting.min(count).clamp(1, BATCH_SIZE_MAX);

        let largest_bytes = backlog_bytes.min(message_bytes_max + NOTIFICATION_BYTES);
        let bodies_bytes = backlog_bytes.min(batch_size * largest_bytes);
        let hasher = BuildHasherDefault::<DefaultHasher>::default();
        Self {
            id,
            batch_size,
            is_mail: is_mail(&subscription),
            subscriber_hash: hasher.hash_one(&subscription.subscriber),
            bytes: batch_bytes(&subscription, bodies_bytes, largest_bytes),
            project: subscription.queue.unwrap_or_default().project,
        }
    }
}

/// Plans for as many of `ids` as one step has time for. `None` is a subscription with nothing to
/// deliver.
pub(crate) fn plan_some(
    view: &View<'_>,
    ids: &[SubscriptionId],
    post_bytes_max: usize,
) -> Result<Vec<Option<Plan>>, Fault> {
    let mut plans = Vec::new();
    let mut read_bytes = 0;
    for &id in ids {
        if read_bytes >= STEP_BYTES {
            break;
        }

        let backlog = view.summary(&id.queue())?;
        let backlog = backlog.filter(|backlog| backlog.free + backlog.claimed > 0);
        let Some((backlog, subscription)) = backlog.zip(view.subscription(id)?) else {
            plans.push(None);
            continue;
        };
        read_bytes += subscription.options.len();

        // SQS has a limit of its own, and escaping can double what it stores.
        let mut message_bytes_max = post_bytes_max;
        if let Some(queue) = &subscription.queue {
            message_bytes_max = message_bytes_max.max(view.largest_sent_bytes(queue)?);
        }

        let count = (backlog.free + backlog.claimed + backlog.delayed) as usize;
        let backlog_bytes = backlog.body_bytes as usize;
        let plan = Plan::new(id, subscription, count, backlog_bytes, message_bytes_max);
        plans.push(Some(plan));
    }
    Ok(plans)
}

pub(crate) fn is_mail(subscription: &SubscriptionRecord) -> bool {
    subscription
        .subscriber
        .get(.."mailto:".len())
        .is_some_and(|scheme| scheme.eq_ignore_ascii_case("mailto:"))
}

/// What a batch holds while its notifications are sent one at a time.
pub(crate) fn batch_bytes(
    subscription: &SubscriptionRecord,
    bodies_bytes: usize,
    largest_bytes: usize,
) -> usize {
    bodies_bytes
        + OPTIONS_COPIES * subscription.options.len()
        + delivery_bytes(subscription, largest_bytes)
}

/// What each delivery under way adds to its batch.
pub(crate) fn delivery_bytes(subscription: &SubscriptionRecord, body_bytes: usize) -> usize {
    let mail_bytes = if is_mail(subscription) {
        MAIL_COPIES * body_bytes
    } else {
        0
    };
    CONNECTION_BYTES + subscription.options.len() + mail_bytes
}
