//! Works off the subscriptions' queues while this node leads.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use futures::future::join_all;
use prometheus::{IntCounterVec, register_int_counter_vec};
use prost::Message as _;
use quorate_cluster::{Node, Unavailable};
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{Claim, Delete, Guard, Notification, Release, SubscriptionRecord};
use quorate_state_machine::{INTERNAL_PROJECT, Message, Outcome, SubscriptionId};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::courier::{Route, Setback};
use crate::{Courier, Options, RETRY_POLICY, RetryPolicy};

/// Subscriptions take turns, one batch at a time, so a dead subscriber holds one of these and no more.
const SUBSCRIPTIONS_AT_ONCE: usize = 128;
const SLOW_REMEMBERED_MAX: usize = 65_536;
const BATCH_SIZE: u32 = 8;
/// A batch goes out in order while the subscriber keeps up, and the rest of it at once when it does not.
const IN_ORDER_TIME_MAX: Duration = Duration::from_secs(1);
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(1);
const SCAN_STEP: usize = 512;

static TRIES: LazyLock<IntCounterVec> = LazyLock::new(|| {
    let help = "Tries at notifying a subscriber, by what came of them.";
    register_int_counter_vec!("quorate_notifications_total", help, &["result"]).expect("registered once")
});

/// Never returns.
pub async fn run(node: Node, courier: Courier) {
    let courier = Arc::new(courier);
    // A series that is there from the start shows its first rise.
    ["delivered", "retried", "given_up"].iter().for_each(|result| drop(TRIES.with_label_values(&[result])));
    loop {
        node.while_leading(lead(&node, &courier)).await;
    }
}

/// The subscriptions that have work, each either waiting for its turn or taking it.
#[derive(Default)]
struct Schedule {
    waiting: VecDeque<SubscriptionId>,
    /// Those whose last turn was slow. They share half of the places, so they cannot hold up the others.
    waiting_slow: VecDeque<SubscriptionId>,
    /// Whether there has been news since its turn began.
    known: HashMap<SubscriptionId, bool>,
    slow: HashSet<SubscriptionId>,
    slow_turns: usize,
}

impl Schedule {
    fn add(&mut self, id: SubscriptionId) {
        if self.known.insert(id, true).is_none() {
            if self.slow.contains(&id) { &mut self.waiting_slow } else { &mut self.waiting }.push_back(id);
        }
    }

    fn begin_turn(&mut self) -> Option<SubscriptionId> {
        let slow = self.waiting_slow.pop_front_if(|_| self.slow_turns < SUBSCRIPTIONS_AT_ONCE / 2);
        self.slow_turns += usize::from(slow.is_some());
        slow.or_else(|| self.waiting.pop_front()).inspect(|&id| _ = self.known.insert(id, false))
    }

    fn end_turn(&mut self, id: SubscriptionId, was_slow: bool, wants_another: bool) {
        self.slow_turns -= usize::from(self.slow.remove(&id));
        if was_slow && self.slow.len() < SLOW_REMEMBERED_MAX {
            self.slow.insert(id);
        }
        if self.known.remove(&id) == Some(true) || wants_another {
            self.add(id);
        }
    }
}

async fn lead(node: &Node, courier: &Arc<Courier>) {
    let Ok(inherited) = unfinished_subscriptions(node).await else { return sleep(PAUSE_AFTER_ERROR).await };
    let (mut schedule, mut turns) = (Schedule::default(), JoinSet::new());
    inherited.into_iter().for_each(|id| schedule.add(id));
    loop {
        while turns.len() < SUBSCRIPTIONS_AT_ONCE
            && let Some(id) = schedule.begin_turn()
        {
            let (node, courier) = (node.clone(), courier.clone());
            turns.spawn(async move {
                let (started, turn) = (Instant::now(), take_turn(&node, &courier, id).await);
                if turn.is_err() {
                    sleep(PAUSE_AFTER_ERROR).await;
                }
                (id, started.elapsed() >= IN_ORDER_TIME_MAX, turn.is_err())
            });
        }
        tokio::select! {
            news = node.subscriptions_with_news() => news.into_iter().for_each(|id| schedule.add(id)),
            Some(turn) = turns.join_next() => match turn {
                Ok((id, was_slow, wants_another)) => schedule.end_turn(id, was_slow, wants_another),
                // Starting again finds the subscription whose task failed.
                Err(_) => return sleep(PAUSE_AFTER_ERROR).await,
            },
        }
    }
}

/// Those with notifications that are free, or that the last leader had claimed.
async fn unfinished_subscriptions(node: &Node) -> Result<Vec<SubscriptionId>, Unavailable> {
    let (mut unfinished, mut after) = (Vec::new(), String::new());
    loop {
        let step = node.read(move |view| {
            let names = view.queues(INTERNAL_PROJECT, &after, SCAN_STEP, false)?.queues;
            let mut found = Vec::new();
            for id in names.iter().filter_map(|(name, _)| SubscriptionId::parse(name)) {
                found.extend(
                    view.summary(&id.queue())?.filter(|summary| summary.free + summary.claimed > 0).map(|_| id),
                );
            }
            Ok((found, names.into_iter().nth(SCAN_STEP - 1)))
        });
        let (found, last) = step.await?;
        unfinished.extend(found);
        let Some((last, _)) = last else { return Ok(unfinished) };
        after = last;
    }
}

/// Delivers one batch. If more is left, the claim's own change to the queue is news again.
async fn take_turn(node: &Node, courier: &Courier, id: SubscriptionId) -> Result<(), Unavailable> {
    // Longer than any turn; a claim left by a failed turn or a former leader is ended by the next.
    let ttl_s = 4 * courier.timeout.as_secs() as u32 + 60;
    let claim =
        Claim { limit: BATCH_SIZE, ttl_s, key_ids: courier.keyring.key_ids(), take_over: true, ..Claim::default() };
    let claim = match node.execute(id.queue(), Action::Claim(claim)).await? {
        Outcome::Claimed(Some(claim)) => claim,
        Outcome::Refused(_) => {
            tracing::warn!(subscription = %id, "notifications wait for an encryption key that this node lacks");
            sleep(30 * PAUSE_AFTER_ERROR).await;
            return Err(Unavailable::QueueBusy);
        }
        _ => return Ok(()),
    };
    let Some((subscription, queue_policy)) = read_subscription(node, id).await? else { return Ok(()) };
    let options = serde_json::from_str(&subscription.options)
        .ok()
        .and_then(|options| Options::parse(&options).ok())
        .unwrap_or_default();
    let policy = RetryPolicy::choose(queue_policy, options.retry_policy);
    let results = match courier.route(&subscription, options).await {
        Ok(route) => deliver_batch(courier, &route, &subscription, &claim.messages).await,
        Err(setback) => vec![Err(setback); claim.messages.len()],
    };

    let (mut finished, mut delays_s) = (Vec::new(), BTreeMap::new());
    for (message, result) in claim.messages.iter().zip(results) {
        let delay_s = policy.delay_s(message.claim_count).filter(|_| matches!(result, Err(Setback::Passing(_))));
        match delay_s {
            Some(delay_s) => drop(delays_s.insert(message.id.0, delay_s)),
            None => finished.push(message.id.0),
        }
        note(&subscription, message.claim_count, result, delay_s.is_some());
    }
    if !finished.is_empty() {
        node.execute(
            id.queue(),
            Action::Delete(Delete { ids: finished, guard: Guard::None.into(), claims: Vec::new() }),
        )
        .await?;
    }
    if !delays_s.is_empty() {
        node.execute(
            id.queue(),
            Action::Release(Release { claim: Some(claim.id), message_delays_s: delays_s, ..Release::default() }),
        )
        .await?;
    }
    Ok(())
}

async fn read_subscription(
    node: &Node,
    id: SubscriptionId,
) -> Result<Option<(SubscriptionRecord, Option<RetryPolicy>)>, Unavailable> {
    let read = node.read(move |view| {
        let Some(subscription) = view.subscription(id)? else { return Ok(None) };
        Ok(Some((view.metadata(&subscription.queue.clone().unwrap_or_default())?.unwrap_or_default(), subscription)))
    });
    Ok(read.await?.map(|(metadata, subscription)| {
        let policy =
            metadata.get(RETRY_POLICY).and_then(|text| RetryPolicy::parse(&serde_json::from_str(text).ok()?).ok());
        (subscription, policy)
    }))
}

async fn deliver_batch(
    courier: &Courier,
    route: &Route,
    subscription: &SubscriptionRecord,
    messages: &[Message],
) -> Vec<Result<(), Setback>> {
    let project = subscription.queue.as_ref().map_or("", |queue| &queue.project);
    let deliver = async |message: &Message| {
        let unreadable = || Setback::Final("the notification cannot be read".into());
        let notification = Notification::decode(message.body.clone()).map_err(|_| unreadable())?;
        let mut opened = Message { body: notification.body.clone(), ..message.clone() };
        courier.keyring.open(project, &mut opened).then_some(()).ok_or_else(unreadable)?;
        courier.deliver(route, &Notification { body: opened.body, ..notification }).await
    };
    let (started, mut results) = (Instant::now(), Vec::new());
    while let Some(message) = messages.get(results.len()).filter(|_| started.elapsed() < IN_ORDER_TIME_MAX) {
        results.push(deliver(message).await);
    }
    results.extend(join_all(messages[results.len()..].iter().map(deliver)).await);
    results
}

fn note(subscription: &SubscriptionRecord, tries: u32, result: Result<(), Setback>, will_retry: bool) {
    let (id, queue) = (SubscriptionId(subscription.id), subscription.queue.clone().unwrap_or_default());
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
