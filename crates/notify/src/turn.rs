//! One subscription's turn: claims a batch, delivers it, and records what came of each
//! notification.

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::time::Duration;

use futures::{StreamExt, stream};
use prometheus::{IntCounterVec, register_int_counter_vec};
use prost::Message as _;
use quorate_auth::Keyring;
use quorate_cluster::{Node, Unavailable, Weigh};
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{
    Claim, ClaimId, Delete, Guard, Notification, Release, SubscriptionRecord,
};
use quorate_state_machine::{Message, Outcome, SubscriptionId, View};
use tokio::time::Instant;

use crate::courier::Setback;
use crate::lanes::QUICK_TIME;
use crate::plan::{self, Plan};
use crate::schedule::Turn;
use crate::{Courier, Options, RETRY_POLICY, RetryPolicy};

/// A batch goes out in order while the subscriber keeps up, and the rest of it at once when it does
/// not.
const IN_ORDER_TIME_MAX: Duration = Duration::from_secs(1);

static TRIES: LazyLock<IntCounterVec> = LazyLock::new(|| {
    let help = "Tries at notifying a subscriber, by what came of them.";
    register_int_counter_vec!("quorate_notifications_total", help, &["result"])
        .expect("registered once")
});

/// A series that is there from the start shows its first rise.
pub(crate) fn register_metrics() {
    ["delivered", "retried", "given_up"]
        .iter()
        .for_each(|result| drop(TRIES.with_label_values(&[result])));
}

/// If more is left after any of these, the turn's own change to the queue is news again.
pub(crate) enum Ending {
    Delivered { was_slow: bool },
    NothingSent,
    MissingKey,
}

/// A subscription as it is stored, with its queue's retry policy.
struct Stored {
    subscription: SubscriptionRecord,
    queue_policy: Option<String>,
}

impl Weigh for Stored {
    fn weight(&self) -> usize {
        self.subscription.weight() + self.queue_policy.as_ref().map_or(0, String::len)
    }
}

struct Delivery {
    id: u64,
    tries: u32,
    /// `None` if it cannot be read.
    notification: Option<Notification>,
    /// `None` until a try has ended.
    result: Option<Result<(), Setback>>,
}

pub(crate) async fn take(
    node: &Node,
    courier: &Courier,
    turn: Turn,
) -> Result<Ending, Unavailable> {
    let Turn {
        plan,
        mut place,
        is_in_quick_lane,
    } = turn;
    let Plan {
        id, ref project, ..
    } = plan;
    // Longer than any turn; a claim left by a failed turn or a former leader is ended by the next.
    let ttl_s = (plan.batch_size as u32 + 2) * courier.timeout.as_secs() as u32 + 60;
    let key_ids = courier.keyring.key_ids();
    let claim = Claim {
        limit: plan.batch_size as u32,
        ttl_s,
        key_ids,
        take_over: true,
        ..Claim::default()
    };
    let claim = match node.execute(id.queue(), Action::Claim(claim)).await? {
        Outcome::Claimed(Some(claim)) => claim,
        Outcome::Refused(_) => {
            tracing::warn!(subscription = %id, "notifications wait for an encryption key that this node lacks");
            return Ok(Ending::MissingKey);
        }
        _ => return Ok(Ending::NothingSent),
    };
    let Some(stored) = read_subscription(node, &plan).await? else {
        return Ok(Ending::NothingSent);
    };
    // The subscriber has become a mail address since the plan was made, and mail needs far more
    // room.
    if plan::is_mail(&stored.subscription) && !plan.is_mail {
        let release = Release {
            claim: Some(claim.id),
            undelivered: true,
            ..Release::default()
        };
        return node
            .execute(id.queue(), Action::Release(release))
            .await
            .map(|_| Ending::NothingSent);
    }

    let sizes = || claim.messages.iter().map(|message| message.body.len());
    let largest_bytes = sizes().max().unwrap_or(0);
    place.bytes.resize(plan::turn_bytes(
        &stored.subscription,
        sizes().sum(),
        largest_bytes,
    ));
    courier.lanes.room_freed.notify_one();

    let sealed = claim.messages.iter().filter(|message| message.key_id != 0);
    let work_bytes = stored.weight() + sealed.map(Weigh::weight).sum::<usize>();
    let keyring = courier.keyring.clone();
    let prepare = move || prepare(stored, claim.messages, &keyring);
    let (subscription, options, policy, mut batch) =
        courier.pacer.run(project, work_bytes, prepare).await;

    let started = Instant::now();
    tokio::select! {
        biased;
        () = deliver(courier, &subscription, options, &mut batch, largest_bytes) => {}
        () = courier.lanes.move_or_stop(project, &mut place), if is_in_quick_lane => {}
    }
    let was_slow = started.elapsed() >= QUICK_TIME;
    record(node, &subscription, claim.id, policy, batch).await?;
    Ok(Ending::Delivered { was_slow })
}

async fn read_subscription(node: &Node, plan: &Plan) -> Result<Option<Stored>, Unavailable> {
    let id = plan.id;
    let read = move |view: &View<'_>| {
        let Some(subscription) = view.subscription(id)? else {
            return Ok(None);
        };
        let metadata = view
            .metadata(&subscription.queue.clone().unwrap_or_default())?
            .unwrap_or_default();
        Ok(Some(Stored {
            subscription,
            queue_policy: metadata.get(RETRY_POLICY).map(str::to_owned),
        }))
    };
    // The turn has room for the result already.
    Ok(node.read_more_charged(&plan.project, read).await?.value)
}

/// Parses the options, and decrypts the notifications.
fn prepare(
    Stored {
        subscription,
        queue_policy,
    }: Stored,
    messages: Vec<Message>,
    keyring: &Keyring,
) -> (SubscriptionRecord, Options, RetryPolicy, Vec<Delivery>) {
    let options = serde_json::from_str(&subscription.options).ok();
    let options = options
        .and_then(|options| Options::parse(&options).ok())
        .unwrap_or_default();
    let queue_policy =
        queue_policy.and_then(|text| RetryPolicy::parse(&serde_json::from_str(&text).ok()?).ok());
    let policy = RetryPolicy::choose(queue_policy, options.retry_policy);

    let project = subscription
        .queue
        .as_ref()
        .map_or("", |queue| &queue.project);
    let open = |message: Message| {
        let notification = Notification::decode(message.body.clone()).ok()?;
        let mut opened = Message {
            body: notification.body.clone(),
            ..message
        };
        keyring.open(project, &mut opened).then_some(Notification {
            body: opened.body,
            ..notification
        })
    };
    let to_deliver = |message: Message| Delivery {
        id: message.id.0,
        tries: message.claim_count,
        notification: open(message),
        result: None,
    };
    let batch = messages.into_iter().map(to_deliver).collect();
    (subscription, options, policy, batch)
}

/// Notes each result as it comes, so that those so far are known if this is cut short.
async fn deliver(
    courier: &Courier,
    subscription: &SubscriptionRecord,
    options: Options,
    batch: &mut [Delivery],
    largest_bytes: usize,
) {
    let route = match courier.route(subscription, options).await {
        Ok(route) => route,
        Err(setback) => {
            return batch
                .iter_mut()
                .for_each(|delivery| delivery.result = Some(Err(setback.clone())));
        }
    };
    let send = async |delivery: &mut Delivery| {
        delivery.result = Some(match &delivery.notification {
            Some(notification) => courier.deliver(&route, notification).await,
            None => Err(Setback::Final("the notification cannot be read".into())),
        });
    };

    let started = Instant::now();
    let mut rest = batch.iter_mut();
    while started.elapsed() < IN_ORDER_TIME_MAX {
        let Some(delivery) = rest.next() else { return };
        send(delivery).await;
    }

    let bytes = plan::delivery_bytes(subscription, largest_bytes);
    let more_places: Vec<_> = (1..rest.len())
        .map_while(|_| courier.lanes.slow.try_take(&route.project, bytes))
        .collect();
    let sends: Vec<_> = rest.map(|delivery| Box::pin(send(delivery))).collect();
    stream::iter(sends)
        .buffer_unordered(1 + more_places.len())
        .count()
        .await;
}

async fn record(
    node: &Node,
    subscription: &SubscriptionRecord,
    claim: ClaimId,
    policy: RetryPolicy,
    batch: Vec<Delivery>,
) -> Result<(), Unavailable> {
    let queue = SubscriptionId(subscription.id).queue();
    let mut finished = Vec::new();
    let mut delays_s = BTreeMap::new();
    let mut was_cut_short = false;
    for Delivery {
        id, tries, result, ..
    } in batch
    {
        let Some(result) = result else {
            was_cut_short = true;
            continue;
        };
        let delay_s = policy
            .delay_s(tries)
            .filter(|_| matches!(result, Err(Setback::Passing(_))));
        match delay_s {
            Some(delay_s) => drop(delays_s.insert(id, delay_s)),
            None => finished.push(id),
        }
        note(subscription, tries, result, delay_s.is_some());
    }

    if !finished.is_empty() {
        let delete = Delete {
            ids: finished,
            guard: Guard::None.into(),
            claims: Vec::new(),
        };
        node.execute(queue.clone(), Action::Delete(delete)).await?;
    }
    if was_cut_short || !delays_s.is_empty() {
        // A try that was cut short is not the subscriber's failure, so it does not count.
        let release = Release {
            claim: Some(claim),
            message_delays_s: delays_s,
            undelivered: was_cut_short,
            ..Release::default()
        };
        node.execute(queue, Action::Release(release)).await?;
    }
    Ok(())
}

fn note(
    subscription: &SubscriptionRecord,
    tries: u32,
    result: Result<(), Setback>,
    will_retry: bool,
) {
    let (id, queue) = (
        SubscriptionId(subscription.id),
        subscription.queue.clone().unwrap_or_default(),
    );
    let label = match result {
        Ok(()) => "delivered",
        Err(Setback::Passing(cause)) if will_retry => {
            tracing::debug!(subscription = %id, tries, cause, "a notification will be tried again");
            "retried"
        }
        Err(Setback::Passing(cause) | Setback::Final(cause)) => {
            tracing::warn!(subscription = %id, project = queue.project, queue = queue.name, tries, cause, "gave up on a notification");
            "given_up"
        }
    };
    TRIES.with_label_values(&[label]).inc();
}
