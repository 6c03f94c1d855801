//! Works off the subscriptions' queues while this node leads.

use std::sync::Arc;
use std::time::Duration;

use quorate_cluster::{Node, Unavailable};
use quorate_state_machine::{Fault, INTERNAL_PROJECT, SubscriptionId, View};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use crate::batch::{self, BatchEnd};
use crate::notifier::Notifier;
use crate::plan::{Plan, plan_some};
use crate::results;
use crate::schedule::Schedule;

const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(1);
const PAUSE_WITHOUT_KEY: Duration = Duration::from_secs(30);
/// Subscriptions that one read looks at, so that it does not hold the state thread for long.
const SCAN_STEP: usize = 512;
const PLAN_STEP: usize = 256;

/// Delivers notifications whenever this node leads. Never returns.
pub async fn run(node: Node, notifier: Notifier) {
    let notifier = Arc::new(notifier);
    results::register_metrics();
    loop {
        node.while_leading(lead(&node, &notifier)).await;
    }
}

/// Returns after an error, since starting again finds every subscription that has work.
async fn lead(node: &Node, notifier: &Arc<Notifier>) {
    let Ok(unfinished) = unfinished_subscriptions(node).await else {
        return sleep(PAUSE_AFTER_ERROR).await;
    };
    let mut schedule = Schedule::default();
    schedule.add_all(unfinished);

    let mut planning = JoinSet::new();
    let mut batches = JoinSet::new();
    loop {
        let next_resume = schedule.resume(Instant::now());

        if planning.is_empty() {
            let ids = schedule.take_unplanned(PLAN_STEP);
            if !ids.is_empty() {
                planning.spawn(make_plans(node.clone(), ids, notifier.post_bytes_max));
            }
        }

        for admitted in schedule.admit(&notifier.budgets) {
            let id = admitted.plan.id;
            let node = node.clone();
            let notifier = notifier.clone();
            batches.spawn(async move { (id, batch::run(&node, &notifier, admitted).await) });
        }

        let pause_ended = sleep_until(next_resume.unwrap_or_else(Instant::now));
        tokio::select! {
            changed = node.ready_subscriptions() => schedule.add_all(changed),
            () = notifier.budgets.freed.notified() => {}
            () = pause_ended, if next_resume.is_some() => {}
            Some(joined) = planning.join_next() => match joined {
                Ok(planned) => note_plans(&mut schedule, planned),
                Err(_) => break,
            },
            Some(joined) = batches.join_next() => match joined {
                Ok((id, end)) => note_batch_end(&mut schedule, id, end),
                Err(_) => break,
            },
        }
    }

    // A task has panicked, and the schedule would wait for its subscriptions for ever.
    sleep(PAUSE_AFTER_ERROR).await;
}

struct Planned {
    ids: Vec<SubscriptionId>,
    /// For as many of `ids` as there was time for.
    plans: Result<Vec<Option<Plan>>, Unavailable>,
}

async fn make_plans(node: Node, ids: Vec<SubscriptionId>, post_bytes_max: usize) -> Planned {
    let wanted = ids.clone();
    let plans = node
        .read(move |view| plan_some(view, &wanted, post_bytes_max))
        .await;
    Planned { ids, plans }
}

fn note_plans(schedule: &mut Schedule, Planned { ids, plans }: Planned) {
    let Ok(plans) = plans else {
        for id in ids {
            schedule.pause(id, Instant::now() + PAUSE_AFTER_ERROR);
        }
        return;
    };

    schedule.not_planned(&ids[plans.len()..]);
    for (id, plan) in ids.into_iter().zip(plans) {
        schedule.planned(id, plan, Instant::now());
    }
}

fn note_batch_end(schedule: &mut Schedule, id: SubscriptionId, end: Result<BatchEnd, Unavailable>) {
    match end {
        Ok(BatchEnd::Tried { was_slow, pause }) => {
            schedule.note_speed(id, was_slow);
            match pause {
                Some(pause) => schedule.pause(id, Instant::now() + pause),
                None => schedule.finish(id),
            }
        }
        Ok(BatchEnd::SetUpFailed { was_slow, plan }) => {
            schedule.note_speed(id, was_slow);
            schedule.hold(plan, Instant::now());
        }
        Ok(BatchEnd::NothingSent) => schedule.finish(id),
        Ok(BatchEnd::MissingKey) => schedule.pause(id, Instant::now() + PAUSE_WITHOUT_KEY),
        Err(_) => schedule.pause(id, Instant::now() + PAUSE_AFTER_ERROR),
    }
}

/// Those with notifications that are ready, or that the last leader had claimed.
async fn unfinished_subscriptions(node: &Node) -> Result<Vec<SubscriptionId>, Unavailable> {
    let mut unfinished = Vec::new();
    let mut next = Some(String::new());
    while let Some(after) = next {
        let (found, last_name) = node.read(move |view| scan(view, &after)).await?;
        unfinished.extend(found);
        next = last_name;
    }
    Ok(unfinished)
}

/// The unfinished subscriptions among the next hidden queues after the name `after`, and the name
/// to go on from if there may be more.
fn scan(view: &View<'_>, after: &str) -> Result<(Vec<SubscriptionId>, Option<String>), Fault> {
    let queues = view
        .queues(INTERNAL_PROJECT, after, SCAN_STEP, false)?
        .queues;

    let mut unfinished = Vec::new();
    for (name, _) in &queues {
        if let Some(id) = SubscriptionId::parse(name)
            && let Some(summary) = view.summary(&id.queue())?
            && summary.free + summary.claimed > 0
        {
            unfinished.push(id);
        }
    }

    let last = queues.into_iter().nth(SCAN_STEP - 1);
    Ok((unfinished, last.map(|(name, _)| name)))
}
