//! Judges a history. A request took effect at some moment between its start and its end, so an
//! anomaly is reported only if no choice of those moments explains it.

mod cases;
mod claims;
mod dead_letters;
mod groups;
mod keys;
mod linearizable;
mod messages;
mod order;
mod queue;
#[cfg(test)]
mod tests;
mod webhook;

use std::collections::BTreeMap;
use std::fmt;

use serde::Deserialize;

use crate::history::{Event, NodeId, Outcome};
pub use cases::{Case, Tally};
pub use dead_letters::{DEAD_LETTER_QUEUE, FRAGILE_QUEUE};
pub use linearizable::SHORT_QUEUE_PREFIX;
pub use webhook::{SUBSCRIBED_QUEUE, notifications};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Lost,
    Invented,
    Duplicated,
    BackAfterDelete,
    StaleRead,
    UntruthfulRefusal,
    OverlappingClaims,
    DeleteWithExpiredClaim,
    ClaimEndedEarly,
    DelayEndedEarly,
    NotOldestFirst,
    GroupOutOfOrder,
    RepeatDiffers,
    Undelivered,
    NotLinearizable,
    InvalidReply,
    ReplicasDiffer,
}

#[derive(Debug, Default)]
pub struct Verdict {
    pub anomalies: BTreeMap<Kind, Vec<String>>,
    pub judged: Tally,
}

/// A node's answer to `/admin/state-hash`.
#[derive(Debug, Deserialize)]
pub struct StateHash {
    pub index: u64,
    pub hash: String,
}

impl Verdict {
    fn report(&mut self, kind: Kind, detail: String) {
        self.anomalies.entry(kind).or_default().push(detail);
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.anomalies
            .iter()
            .try_for_each(|(kind, all)| writeln!(f, "{kind:?} ({}), first: {}", all.len(), all[0]))
    }
}

/// Enough to find the event in the saved history.
impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let op = format!("{:?}", self.op).to_lowercase();
        let name = op.split(' ').next().unwrap_or_default();
        write!(
            f,
            "the {name} at {} on node {} in {}",
            self.start, self.node, self.queue
        )
    }
}

/// Whether a message may leave this queue for another.
pub fn messages_move(queue: &str) -> bool {
    [FRAGILE_QUEUE, DEAD_LETTER_QUEUE].contains(&queue)
}

/// The events must be in order of their start.
pub fn history(events: &[Event]) -> Verdict {
    let mut verdict = Verdict::default();
    for event in events {
        if let Outcome::Invalid(reply) = &event.outcome {
            verdict.report(Kind::InvalidReply, format!("{event} got {reply}"));
        }
    }
    messages::check_ids(events, &mut verdict);
    let events = &keys::merge_tries(events, &mut verdict);
    let mut by_queue: BTreeMap<&str, Vec<&Event>> = BTreeMap::new();
    for event in events {
        by_queue
            .entry(if messages_move(&event.queue) {
                FRAGILE_QUEUE
            } else {
                &event.queue
            })
            .or_default()
            .push(event);
    }
    for (name, of_queue) in by_queue {
        let queue = queue::Queue::index(of_queue);
        messages::check(&queue, &mut verdict);
        claims::check(&queue, &mut verdict);
        if queue.messages_move {
            dead_letters::check(&queue, &mut verdict);
            continue;
        }
        groups::check(&queue, &mut verdict);
        order::check(&queue, events, &mut verdict);
        if name.starts_with(SHORT_QUEUE_PREFIX) {
            linearizable::check(&queue.events, &mut verdict);
        }
    }
    verdict
}

pub fn replicas(hashes: &[(NodeId, StateHash)]) -> Verdict {
    let mut verdict = Verdict::default();
    for (position, (node, ours)) in hashes.iter().enumerate() {
        for (other, theirs) in &hashes[..position] {
            verdict
                .judged
                .add_if(Case::ReplicaPair, ours.index == theirs.index);
            if ours.index == theirs.index && ours.hash != theirs.hash {
                verdict.report(
                    Kind::ReplicasDiffer,
                    format!("nodes {other} and {node} at index {}", ours.index),
                );
            }
        }
    }
    verdict
}
