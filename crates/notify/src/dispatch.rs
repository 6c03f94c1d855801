//! Works off the subscriptions' queues while this node leads.

use std::sync::Arc;
use std::time::Duration;

use quorate_cluster::{Node, Unavailable};
use quorate_state_machine::{INTERNAL_PROJECT, SubscriptionId};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use crate::Courier;
use crate::plan::plan_some;
use crate::schedule::Schedule;
use crate::turn::{self, Ending};

const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(1);
const PAUSE_WITHOUT_KEY: Duration = Duration::from_secs(30);
const SCAN_STEP: usize = 512;
const PLAN_STEP: usize = 256;

/// Never returns.
pub async fn run(node: Node, courier: Courier) {
    let courier = Arc::new(courier);
    turn::register_metrics();
    loop {
        node.while_leading(lead(&node, &courier)).await;
    }
}

/// Returns after an error, since starting again finds every subscription that has work.
async fn lead(node: &Node, courier: &Arc<Courier>) {
    let Ok(inherited) = unfinished_subscriptions(node).await else {
        return sleep(PAUSE_AFTER_ERROR).await;
    };
    let mut schedule = Schedule::default();
    inherited.into_iter().for_each(|id| schedule.add(id));

    let mut planning = JoinSet::new();
    let mut turns = JoinSet::new();
    loop {
        let next_resume = schedule.resume(Instant::now());
        if planning.is_empty()
            && let ids = schedule.take_unplanned(PLAN_STEP)
            && !ids.is_empty()
        {
            let node = node.clone();
            let post_bytes_max = courier.post_bytes_max;
            let wanted = ids.clone();
            planning.spawn(async move {
                (
                    ids,
                    node.read(move |view| plan_some(view, &wanted, post_bytes_max))
                        .await,
                )
            });
        }
        for turn in schedule.begin_turns(&courier.lanes) {
            let node = node.clone();
            let courier = courier.clone();
            turns.spawn(async move { (turn.plan.id, turn::take(&node, &courier, turn).await) });
        }

        tokio::select! {
            news = node.subscriptions_with_news() => news.into_iter().for_each(|id| schedule.add(id)),
            () = courier.lanes.room_freed.notified() => {}
            () = sleep_until(next_resume.unwrap_or_else(Instant::now)), if next_resume.is_some() => {}
            Some(planned) = planning.join_next() => match planned {
                Ok((ids, Ok(plans))) => {
                    schedule.not_planned(&ids[plans.len()..]);
                    ids.into_iter().zip(plans).for_each(|(id, plan)| schedule.planned(id, plan));
                }
                Ok((ids, Err(_))) => ids.into_iter().for_each(|id| schedule.pause(id, Instant::now() + PAUSE_AFTER_ERROR)),
                Err(_) => return sleep(PAUSE_AFTER_ERROR).await,
            },
            Some(turn) = turns.join_next() => match turn {
                Ok((id, Ok(Ending::Delivered { was_slow }))) => {
                    schedule.note_speed(id, was_slow);
                    schedule.end_turn(id);
                }
                Ok((id, Ok(Ending::NothingSent))) => schedule.end_turn(id),
                Ok((id, Ok(Ending::MissingKey))) => schedule.pause(id, Instant::now() + PAUSE_WITHOUT_KEY),
                Ok((id, Err(_))) => schedule.pause(id, Instant::now() + PAUSE_AFTER_ERROR),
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
            let names = view
                .queues(INTERNAL_PROJECT, &after, SCAN_STEP, false)?
                .queues;
            let mut found = Vec::new();
            for id in names
                .iter()
                .filter_map(|(name, _)| SubscriptionId::parse(name))
            {
                found.extend(
                    view.summary(&id.queue())?
                        .filter(|summary| summary.free + summary.claimed > 0)
                        .map(|_| id),
                );
            }
            Ok((found, names.into_iter().nth(SCAN_STEP - 1)))
        });
        let (found, last) = step.await?;
        unfinished.extend(found);
        let Some((last, _)) = last else {
            return Ok(unfinished);
        };
        after = last;
    }
}
