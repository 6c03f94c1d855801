//! What the clients do. A new kind of client is a function and a row in [`ALL`].

use std::time::Duration;

use futures::future::join_all;
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::{Session, Step};
use crate::check::SHORT_QUEUE_PREFIX;
use crate::history::{NodeId, Op};

/// Nobody claims from it, so it ages through checkpoints and snapshots and must be whole at the end.
pub const KEPT_QUEUE: &str = "kept";
const WORK_QUEUES: [&str; 2] = ["work-a", "work-b"];

pub struct Role {
    pub step: Step,
    /// Between turns. It keeps the load within what a debug build serves on a busy machine.
    pub mean_rest_ms: u64,
}

pub const ALL: &[Role] = &[
    Role { step: |session, node| Box::pin(produce(session, node)), mean_rest_ms: 80 },
    Role { step: |session, node| Box::pin(work(session, node)), mean_rest_ms: 80 },
    Role { step: |session, node| Box::pin(read(session, node)), mean_rest_ms: 80 },
    Role { step: |session, node| Box::pin(straggle(session, node)), mean_rest_ms: 200 },
    Role { step: |session, node| Box::pin(race(session, node)), mean_rest_ms: 500 },
];

async fn produce(session: &mut Session, node: NodeId) {
    let queue = [KEPT_QUEUE, WORK_QUEUES[0], WORK_QUEUES[1]][session.rng.random_range(0..3)];
    let (count, body_bytes) = (session.rng.random_range(1..=2), session.rng.random_range(0..1000));
    session.post(node, queue, count, body_bytes).await;
}

/// Mostly deletes what it claims, on any node. Now and then it releases the claim or lets it run out.
async fn work(session: &mut Session, node: NodeId) {
    let queue = WORK_QUEUES[session.rng.random_range(0..WORK_QUEUES.len())];
    let (limit, ttl_s) = (session.rng.random_range(1..=4), session.rng.random_range(1..=2));
    let messages = session.claim(node, queue, limit, ttl_s).await;
    let Some(first) = messages.first() else { return };
    match session.rng.random_range(0..10) {
        0 => {}
        1 => {
            let node = session.any_node(node);
            session.release(node, queue, first).await;
        }
        _ => {
            for message in &messages {
                let node = session.any_node(node);
                if session.delete(node, queue, message).await.is_error() {
                    break;
                }
            }
        }
    }
}

async fn read(session: &mut Session, node: NodeId) {
    let recent = session.shared.recent.lock().make_contiguous().choose(&mut session.rng).cloned();
    if let Some((queue, message)) = recent {
        session.call(node, &queue, Op::Read { message }).await;
    }
}

/// Deletes after its claim has run out. The queue is its own, or another worker would delete the message first.
async fn straggle(session: &mut Session, node: NodeId) {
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
            (2, Some(message)) => session.release(node, queue, message).await,
            (0 | 3, _) => session.post(node, queue, 1, 0).await,
            (1 | 4, _) => {
                let outcome = session.call(node, queue, Op::Claim { limit: 2, ttl_s: 12 * 3600 }).await;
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
