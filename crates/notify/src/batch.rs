//! Claims a batch of one subscription's notifications, delivers it, and records the results.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::{StreamExt, stream};
use prost::Message as _;
use quorate_auth::Keyring;
use quorate_cluster::{Node, Unavailable, Weigh};
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{Claim, Envelope, Notification, Release, SubscriptionRecord};
use quorate_state_machine::{Message, Outcome, View};
use tokio::time::Instant;

use crate::budgets::FAST_TIME_MAX;
use crate::failure::{Failure, Kind};
use crate::notifier::Notifier;
use crate::plan::{self, Plan};
use crate::results::{self, Attempt};
use crate::retry::{RETRY_POLICY, RetryPolicy};
use crate::schedule::Admitted;
use crate::signature::notification_id;
use crate::subscriber::Options;

/// A batch goes out in order while the subscriber keeps up, and the rest of it at once when it does
/// not.
const IN_ORDER_TIME_MAX: Duration = Duration::from_secs(1);

/// None of these says whether more is left. If so, the batch's own change to the queue brings the
/// subscription back to the schedule.
pub(crate) enum BatchEnd {
    Tried {
        was_slow: bool,
        /// How long the next batch must wait.
        pause: Option<Duration>,
    },
    /// A try failed by this cluster's own set-up.
    SetUpFailed {
        was_slow: bool,
        plan: Plan,
    },
    NothingSent,
    /// The notifications are encrypted with a key that this node lacks.
    MissingKey,
}

/// A subscription as it is stored, with its queue's retry policy.
struct Stored {
    subscription: SubscriptionRecord,
    queue_policy: Option<String>,
    /// When each of the claimed notifications was stored.
    stored_ms: Vec<Option<u64>>,
}

impl Weigh for Stored {
    fn weight(&self) -> usize {
        self.subscription.weight() + self.queue_policy.as_ref().map_or(0, String::len)
    }
}

struct Delivery {
    /// What the subscriber knows the notification by.
    id: String,
    /// `None` if it cannot be read.
    notification: Option<Notification>,
    attempt: Attempt,
}

/// A claimed batch, ready to send.
struct Batch {
    subscription: SubscriptionRecord,
    options: Options,
    policy: RetryPolicy,
    deliveries: Vec<Delivery>,
}

pub(crate) async fn run(
    node: &Node,
    notifier: &Notifier,
    admitted: Admitted,
) -> Result<BatchEnd, Unavailable> {
    let Admitted {
        plan,
        mut reservation,
        is_fast,
    } = admitted;

    let claim = Action::Claim(claim_for(&plan, notifier));
    let claim = match node.execute(plan.id.queue(), claim).await? {
        Outcome::Claimed(Some(claim)) => claim,
        Outcome::Refused(_) => {
            tracing::warn!(
                subscription = %plan.id,
                "notifications wait for an encryption key that this node lacks"
            );
            return Ok(BatchEnd::MissingKey);
        }
        _ => return Ok(BatchEnd::NothingSent),
    };
    let Some(stored) = read_subscription(node, &plan, &claim.messages).await? else {
        return Ok(BatchEnd::NothingSent);
    };

    // The subscriber has become a mail address since the plan was made, and mail needs a far larger
    // reservation.
    if plan::is_mail(&stored.subscription) && !plan.is_mail {
        let release = Release {
            claim: Some(claim.id),
            undelivered: true,
            ..Release::default()
        };
        node.execute(plan.id.queue(), Action::Release(release))
            .await?;
        return Ok(BatchEnd::NothingSent);
    }

    // The plan allowed for the worst, and now the sizes are known.
    let sizes = || claim.messages.iter().map(|message| message.body.len());
    let largest_bytes = sizes().max().unwrap_or(0);
    let bytes = plan::batch_bytes(&stored.subscription, sizes().sum(), largest_bytes);
    reservation.bytes.resize(bytes);
    notifier.budgets.freed.notify_one();

    let encrypted = claim.messages.iter().filter(|message| message.key_id != 0);
    let work_bytes = stored.weight() + encrypted.map(Weigh::weight).sum::<usize>();
    let keyring = notifier.keyring.clone();
    let prepare = move || prepare(stored, claim.messages, &keyring);
    let Batch {
        subscription,
        options,
        policy,
        mut deliveries,
    } = notifier.pacer.run(&plan.project, work_bytes, prepare).await;

    let started = Instant::now();
    tokio::select! {
        biased;
        () = deliver(node, notifier, &subscription, options, &mut deliveries, largest_bytes) => {}
        () = notifier.budgets.move_or_stop(&plan.project, &mut reservation), if is_fast => {}
    }
    let was_slow = started.elapsed() >= FAST_TIME_MAX;

    let pauses = deliveries.iter().filter_map(|one| one.attempt.pause());
    let pause = pauses.max();
    let set_up_failed = deliveries.iter().any(|one| one.attempt.failed_by_set_up());

    let attempts = deliveries.into_iter().map(|one| one.attempt).collect();
    results::record(node, &subscription, claim.id, policy, attempts).await?;
    if set_up_failed {
        return Ok(BatchEnd::SetUpFailed { was_slow, plan });
    }
    Ok(BatchEnd::Tried { was_slow, pause })
}

fn claim_for(plan: &Plan, notifier: &Notifier) -> Claim {
    let limit = plan.batch_size as u32;
    Claim {
        limit,
        // Longer than any batch takes.
        ttl_s: (limit + 2) * notifier.timeout.as_secs() as u32 + 60,
        key_ids: notifier.keyring.key_ids(),
        // Ends a claim that a failed batch or a former leader has left.
        take_over: true,
        ..Claim::default()
    }
}

async fn read_subscription(
    node: &Node,
    plan: &Plan,
    claimed: &[Message],
) -> Result<Option<Stored>, Unavailable> {
    let id = plan.id;
    let claimed: Vec<_> = claimed.iter().map(|message| message.id).collect();
    let read = move |view: &View<'_>| {
        let Some(subscription) = view.subscription(id)? else {
            return Ok(None);
        };
        let queue = subscription.queue.clone().unwrap_or_default();
        let metadata = view.metadata(&queue)?.unwrap_or_default();
        let stored_ms = claimed
            .iter()
            .map(|&message| view.notification_stored_ms(id, message));
        Ok(Some(Stored {
            subscription,
            queue_policy: metadata.get(RETRY_POLICY).map(str::to_owned),
            stored_ms: stored_ms.collect::<Result<_, _>>()?,
        }))
    };

    // The batch's reservation covers the result already.
    Ok(node.read_more_charged(&plan.project, read).await?.value)
}

/// Parses the options, and decrypts the notifications.
fn prepare(stored: Stored, messages: Vec<Message>, keyring: &Keyring) -> Batch {
    let Stored {
        subscription,
        queue_policy,
        stored_ms,
    } = stored;
    let options = serde_json::from_str(&subscription.options)
        .ok()
        .and_then(|json| Options::parse_stored(&json).ok())
        .unwrap_or_default();
    let queue_policy = queue_policy
        .and_then(|text| serde_json::from_str(&text).ok())
        .and_then(|json| RetryPolicy::parse(&json).ok());
    let policy = RetryPolicy::choose(queue_policy, options.retry_policy);

    let queue = subscription.queue.as_ref();
    let project = queue.map_or("", |queue| &queue.project);
    // A notification that has gone since the claim was dropped by a change of the subscriber.
    let to_delivery = |(message, stored_ms): (Message, Option<u64>)| {
        Some(Delivery {
            id: notification_id(&subscription, message.id, stored_ms?),
            attempt: Attempt {
                message_id: message.id.0,
                tries: message.claim_count,
                result: None,
            },
            notification: read_notification(message, project, keyring),
        })
    };
    let deliveries = messages
        .into_iter()
        .zip(stored_ms)
        .filter_map(to_delivery)
        .collect();

    Batch {
        subscription,
        options,
        policy,
        deliveries,
    }
}

/// A hidden queue's message is an encoded notification, in which only the body is encrypted.
fn read_notification(
    mut message: Message,
    project: &str,
    keyring: &Keyring,
) -> Option<Notification> {
    let mut notification = Notification::decode(message.body).ok()?;
    message.body = notification.body;
    if !keyring.decrypt(project, &mut message) {
        return None;
    }

    // Receivers expect Zaqar's notification, which has no attributes.
    Envelope::take_from(&mut message.body);
    notification.body = message.body;
    Some(notification)
}

/// Notes each result as it comes, so that those so far are known if this is cut short.
async fn deliver(
    node: &Node,
    notifier: &Notifier,
    subscription: &SubscriptionRecord,
    options: Options,
    deliveries: &mut [Delivery],
    largest_bytes: usize,
) {
    let destination = match notifier.destination(subscription, options).await {
        Ok(destination) => destination,
        Err(failure) => {
            for delivery in deliveries {
                delivery.attempt.result = Some(Err(failure.clone()));
            }
            return;
        }
    };
    let is_stopped = AtomicBool::new(false);
    let send = async |delivery: &mut Delivery| {
        if is_stopped.load(Relaxed) {
            return;
        }

        let result = match &delivery.notification {
            Some(notification) => {
                let now_unix_ms = node.wall_time_ms();
                notifier
                    .send(&destination, notification, &delivery.id, now_unix_ms)
                    .await
            }
            None => Err(Failure::new(
                Kind::Permanent,
                "the notification cannot be read",
            )),
        };
        is_stopped.fetch_or(result.as_ref().is_err_and(Failure::stops_batch), Relaxed);
        delivery.attempt.result = Some(result);
    };

    let started = Instant::now();
    let mut rest = deliveries.iter_mut();
    while started.elapsed() < IN_ORDER_TIME_MAX {
        let Some(delivery) = rest.next() else { return };
        send(delivery).await;
    }

    // The subscriber is slow. The rest go over as many more connections as can be reserved.
    let bytes = plan::delivery_bytes(subscription, largest_bytes);
    let reserve = |_| {
        notifier
            .budgets
            .slow
            .try_reserve(&destination.project, bytes)
    };
    let more_connections: Vec<_> = (1..rest.len()).map_while(reserve).collect();
    let sends: Vec<_> = rest.map(|delivery| Box::pin(send(delivery))).collect();
    stream::iter(sends)
        .buffer_unordered(1 + more_connections.len())
        .count()
        .await;
}
