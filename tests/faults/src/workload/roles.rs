//! What the clients do. A new kind of client is a function and a row in [`ALL`].

use std::time::Duration;

use futures::future::{BoxFuture, join_all};
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::session::Session;
use crate::history::{NodeId, Op};
use crate::queues::{
    DEAD_LETTER_QUEUE, FRAGILE_QUEUE, KEPT_QUEUE, SHORT_QUEUE_PREFIX, SUBSCRIBED_QUEUE,
};

const WORK_QUEUES: [&str; 2] = [SUBSCRIBED_QUEUE, "work-b"];
const AWAITED_QUEUE: &str = "awaited";
const ORDERED_QUEUE: &str = "ordered";

/// What a role does each time, on the given node.
type Step = for<'a> fn(&'a mut Session, NodeId) -> BoxFuture<'a, ()>;

pub struct Role {
    pub step: Step,
    /// Between steps. It keeps the load within what a debug build serves on a busy machine.
    pub mean_rest_ms: u64,
}

const fn role(mean_rest_ms: u64, step: Step) -> Role {
    Role { step, mean_rest_ms }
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
/// out.
async fn work_on(session: &mut Session, node: NodeId, queue: &str, wait_s: u64) {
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
        return;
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
}

/// Posts less than it could take, so that most claims have to wait.
async fn wait(session: &mut Session, node: NodeId) {
    if session.rng.random() {
        session.post(node, AWAITED_QUEUE, 1, 0).await;
    } else {
        work_on(session, node, AWAITED_QUEUE, 1).await;
    }
}

async fn keep_order(session: &mut Session, node: NodeId) {
    if session.rng.random_ratio(2, 3) {
        return work_on(session, node, ORDERED_QUEUE, 0).await;
    }
    // The groups change over time, since after a post without an answer nobody knows which message
    // is first.
    let group = session.next_number() / 500 + session.rng.random_range(0..3);
    let count = session.rng.random_range(1..=3);
    let post = session.new_post(count, 0, Some(group));
    session.call_or_repeat(node, ORDERED_QUEUE, post).await;
}

/// The queue allows one claim, so a message that is released becomes a dead letter until the next
/// redrive.
async fn give_up(session: &mut Session, node: NodeId) {
    match session.rng.random_range(0..6) {
        0 => drop(session.post(node, FRAGILE_QUEUE, 2, 0).await),
        1 => drop(session.call(node, DEAD_LETTER_QUEUE, Op::Redrive).await),
        2 => work_on(session, node, FRAGILE_QUEUE, 0).await,
        _ => {
            if let Some(message) = session.claim(node, FRAGILE_QUEUE, 3, 1).await.pop() {
                session.release(node, FRAGILE_QUEUE, &message, 0).await;
            }
        }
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
