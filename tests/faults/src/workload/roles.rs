//! What the clients do. A new kind of client is a function and a row in [`ALL`].

use std::time::Duration;

use futures::future::{BoxFuture, join_all};
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::session::Session;
use super::sqs::roles as sqs;
use crate::history::{NodeId, Op};
use crate::queues::{
    DEAD_LETTER_QUEUE, FRAGILE_QUEUE, KEPT_QUEUE, REJECTED_QUEUE, REJECTING_QUEUE,
    SHORT_QUEUE_PREFIX, SQS_FIFO_QUEUE, SQS_STANDARD_QUEUE, SUBSCRIBED_QUEUE,
};

const WORK_QUEUES: [&str; 2] = [SUBSCRIBED_QUEUE, "work-b"];
const AWAITED_QUEUE: &str = "awaited";
const ORDERED_QUEUE: &str = "ordered";
/// The default is the most common, so that due times often decide the order.
const PRIORITIES: [Option<u8>; 6] = [None, None, Some(4), Some(0), Some(5), Some(9)];

/// What a role does each time, on the given node.
type Step = for<'a> fn(&'a mut Session, NodeId) -> BoxFuture<'a, ()>;

pub struct Role {
    pub step: Step,
    /// Between steps. It keeps the load within what a debug build serves on a busy machine.
    pub mean_rest_ms: u64,
    /// Whether it sits out while the cluster has a node of a release without version 2.
    pub needs_version_2: bool,
}

const fn role(mean_rest_ms: u64, step: Step) -> Role {
    Role {
        step,
        mean_rest_ms,
        needs_version_2: false,
    }
}

const fn version_2_role(mean_rest_ms: u64, step: Step) -> Role {
    Role {
        step,
        mean_rest_ms,
        needs_version_2: true,
    }
}

pub const ALL: &[Role] = &[
    role(80, |session, node| Box::pin(produce(session, node))),
    role(80, |session, node| Box::pin(work(session, node))),
    role(80, |session, node| Box::pin(read(session, node))),
    role(200, |session, node| Box::pin(delete_late(session, node))),
    role(500, |session, node| Box::pin(race(session, node))),
    role(200, |session, node| Box::pin(wait(session, node))),
    role(150, |session, node| Box::pin(keep_order(session, node))),
    role(150, |session, node| Box::pin(give_up(session, node))),
    version_2_role(100, |session, node| Box::pin(rank(session, node))),
    version_2_role(300, |session, node| Box::pin(reject(session, node))),
    version_2_role(400, |session, node| Box::pin(repeat_late(session, node))),
    version_2_role(500, |session, node| {
        Box::pin(sqs::send_standard(session, node))
    }),
    version_2_role(350, |session, node| Box::pin(sqs::send_fifo(session, node))),
    version_2_role(200, |session, node| {
        Box::pin(sqs::work(session, node, SQS_STANDARD_QUEUE))
    }),
    version_2_role(150, |session, node| {
        Box::pin(sqs::work(session, node, SQS_FIFO_QUEUE))
    }),
    version_2_role(100, |session, node| Box::pin(sqs::straggle(session, node))),
];

async fn produce(session: &mut Session, node: NodeId) {
    let queue = [KEPT_QUEUE, WORK_QUEUES[0], WORK_QUEUES[1]][session.rng.random_range(0..3)];
    let count = session.rng.random_range(1..=2);
    let body_bytes = session.rng.random_range(0..1000);
    let post = session.new_post(count, body_bytes, None);
    session.call_or_repeat(node, queue, post).await;
}

async fn work(session: &mut Session, node: NodeId) {
    let queue = WORK_QUEUES[session.rng.random_range(0..WORK_QUEUES.len())];
    work_on(session, node, queue, 0).await;
}

/// Mostly deletes what it claims, on any node. Now and then it releases the claim or lets it run
/// out. Says whether it got any message.
async fn work_on(session: &mut Session, node: NodeId, queue: &str, wait_s: u64) -> bool {
    let limit = session.rng.random_range(1..=4);
    let ttl_s = session.rng.random_range(1..=2);
    let claim = Op::Claim {
        limit,
        ttl_s,
        wait_s,
    };
    let outcome = session.call_or_repeat(node, queue, claim).await;
    let messages = outcome.messages();
    let Some(first) = messages.first() else {
        return false;
    };

    match session.rng.random_range(0..10) {
        0 => {}
        draw @ (1 | 2) => {
            let node = session.any_node(node);
            session.release(node, queue, first, draw - 1).await;
        }
        _ => {
            for message in messages {
                let node = session.any_node(node);
                if session.delete(node, queue, message).await.is_error() {
                    break;
                }
            }
        }
    }
    true
}

/// Posts less than it could take, so that most claims have to wait. A waiting claim takes a
/// scheduled message as soon as the server allows, so it shows one that comes early.
async fn wait(session: &mut Session, node: NodeId) {
    if session.rng.random() {
        let due = session.rng.random_ratio(1, 3).then(|| session.due_in(1));
        let post = session.new_ranked_post(1, None, None, due);
        session.call(node, AWAITED_QUEUE, post).await;
    } else {
        work_on(session, node, AWAITED_QUEUE, 1).await;
    }
}

async fn keep_order(session: &mut Session, node: NodeId) {
    if session.rng.random_ratio(2, 3) {
        work_on(session, node, ORDERED_QUEUE, 0).await;
        return;
    }
    // The groups change over time, since after a post without an answer nobody knows which message
    // is first.
    let group = session.next_number() / 500 + session.rng.random_range(0..3);
    let count = session.rng.random_range(1..=3);
    let priority = any_priority(session);
    let post = session.new_ranked_post(count, Some(group), priority, None);
    session.call_or_repeat(node, ORDERED_QUEUE, post).await;
}

/// The queue allows one claim, so a message that is released becomes a dead letter until the next
/// redrive.
async fn give_up(session: &mut Session, node: NodeId) {
    match session.rng.random_range(0..6) {
        0 => drop(session.post(node, FRAGILE_QUEUE, 2, 0).await),
        1 => drop(session.call(node, DEAD_LETTER_QUEUE, Op::Redrive).await),
        2 => _ = work_on(session, node, FRAGILE_QUEUE, 0).await,
        _ => {
            if let Some(message) = session.claim(node, FRAGILE_QUEUE, 3, 1).await.pop() {
                session.release(node, FRAGILE_QUEUE, &message, 0).await;
            }
        }
    }
}

fn any_priority(session: &mut Session) -> Option<u8> {
    PRIORITIES[session.rng.random_range(0..PRIORITIES.len())]
}

/// Schedules a message, lets later posts overtake it, and works on them once all are due. The queue
/// is its own, or other workers would take each message before it had a rival.
async fn rank(session: &mut Session, node: NodeId) {
    let queue = &format!("ranked-{node}");
    let due = session.due_in(2);
    let post = session.new_ranked_post(1, None, None, Some(due));
    if session.call_or_repeat(node, queue, post).await.is_error() {
        return;
    }
    let after_due = tokio::time::sleep(Duration::from_millis(2400));
    work_on(session, node, queue, 0).await;

    for _ in 0..4 {
        let priority = any_priority(session);
        let due_in_s = session.rng.random_range(0..=1);
        let due = session
            .rng
            .random_ratio(1, 4)
            .then(|| session.due_in(due_in_s));
        let post = session.new_ranked_post(1, None, priority, due);
        let node = session.any_node(node);
        if session.call(node, queue, post).await.is_error() {
            break;
        }
    }

    after_due.await;
    for _ in 0..8 {
        if !work_on(session, node, queue, 0).await {
            break;
        }
    }
}

/// Rejects what it claims, now and then after a release, and looks for it in both queues.
async fn reject(session: &mut Session, node: NodeId) {
    let queue = REJECTING_QUEUE;
    let Some(message) = session.claim(node, queue, 2, 2).await.pop() else {
        session.post(node, queue, 4, 0).await;
        return;
    };
    if session.rng.random_ratio(1, 5) {
        session.release(node, queue, &message, 0).await;
    }

    let claim = message.claim.clone().unwrap_or_default();
    let other = session.any_node(node);
    session.call(other, queue, Op::Reject { claim }).await;
    for queue in [REJECTING_QUEUE, REJECTED_QUEUE] {
        let message = message.clone();
        session.call(node, queue, Op::Read { message }).await;
    }
}

/// Repeats a keyed claim after it has been released or has run out.
async fn repeat_late(session: &mut Session, node: NodeId) {
    let queue = &format!("repeated-{node}");
    let key = Some(session.next_number());
    let claim = Op::Claim {
        limit: 2,
        ttl_s: 1,
        wait_s: 0,
    };
    let first = session.try_once(node, queue, key, claim.clone()).await;
    let Some(message) = first.messages().first() else {
        session.post(node, queue, 4, 0).await;
        return;
    };
    if session.rng.random_ratio(2, 3) {
        session.release(node, queue, message, 0).await;
    } else {
        tokio::time::sleep(Duration::from_millis(1400)).await;
    }

    let other = session.any_node(node);
    let second = session.try_once(other, queue, key, claim).await;
    if let Some(message) = second.messages().first() {
        session.delete(node, queue, message).await;
    }
}

async fn read(session: &mut Session, node: NodeId) {
    let recent = session
        .shared
        .recent
        .lock()
        .make_contiguous()
        .choose(&mut session.rng)
        .cloned();
    if let Some((queue, message)) = recent {
        session.call(node, &queue, Op::Read { message }).await;
    }
}

/// Deletes after its claim has run out. The queue is its own, or another worker would delete the
/// message first.
async fn delete_late(session: &mut Session, node: NodeId) {
    let queue = &format!("late-{node}");
    let Some(message) = session.claim(node, queue, 1, 1).await.pop() else {
        let node = session.any_node(node);
        session.post(node, queue, 1, 0).await;
        return;
    };
    tokio::time::sleep(Duration::from_millis(1400)).await;
    let node = session.any_node(node);
    session.delete(node, queue, &message).await;
}

/// Three clients at once on a new queue, for the linearizability search.
async fn race(session: &mut Session, node: NodeId) {
    let queue = &format!("{SHORT_QUEUE_PREFIX}{}", session.next_number());
    let rivals = [(); 3].map(|()| Session::new(session.shared.clone(), session.rng.random()));
    join_all(rivals.map(|rival| race_as(rival, node, queue))).await;
}

async fn race_as(mut session: Session, node: NodeId, queue: &str) {
    let mut held = Vec::new();
    for _ in 0..4 {
        let node = session.any_node(node);
        let outcome = match (session.rng.random_range(0..6), held.last()) {
            (0 | 1, Some(message)) => session.delete(node, queue, message).await,
            (2, Some(message)) => session.release(node, queue, message, 0).await,
            (0 | 3, _) => session.post(node, queue, 1, 0).await,
            (1 | 4, _) => {
                let claim = Op::Claim {
                    limit: 2,
                    ttl_s: 12 * 3600,
                    wait_s: 0,
                };
                let outcome = session.call(node, queue, claim).await;
                held.extend_from_slice(outcome.messages());
                outcome
            }
            (2, None) => session.post(node, queue, 2, 0).await,
            _ => session.call(node, queue, Op::List).await,
        };

        // Each request without an answer multiplies the orders to search.
        if outcome.is_error() {
            break;
        }
    }
}
