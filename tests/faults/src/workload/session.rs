//! One client. Every request goes through [`Session::try_once`], which records it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use jiff::Timestamp;
use parking_lot::Mutex;
use quorate_client::Client;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tokio::sync::RwLock;

use super::api;
use crate::history::sqs::Entry;
use crate::history::{Due, Event, History, Message, NodeId, Op, Outcome, SECOND, Time};
use crate::queues::{SHORT_QUEUE_PREFIX, messages_move};
use crate::rig::client::client;

/// How many of the latest changes the readers choose from.
const RECENT_MAX: usize = 4;

/// What all clients share.
pub(super) struct Shared {
    pub(super) history: Arc<History>,
    /// The nodes that clients send to.
    pub(super) targets: Mutex<Vec<NodeId>>,
    pub(super) queues: Mutex<BTreeSet<String>>,
    /// The messages last posted or deleted, which are those that a stale node gets wrong.
    pub(super) recent: Mutex<VecDeque<(String, Message)>>,
    last_number: AtomicU64,
    /// Each request holds it for reading, so a writer waits for them all and stops new ones.
    pub(super) gate: Arc<RwLock<()>>,
    pub(super) stopping: AtomicBool,
    /// Until version 2 of the commands is on, a request that needs it would get 503.
    pub(super) has_version_2: AtomicBool,
}

/// One client, with its connections.
pub struct Session {
    pub(super) shared: Arc<Shared>,
    clients: BTreeMap<NodeId, Client>,
    pub(super) rng: ChaCha8Rng,
    /// What it has lately sent to the FIFO queue, and when.
    pub(super) fifo_sends: Vec<(Time, Vec<Entry>)>,
}

impl Shared {
    pub(super) fn new(history: Arc<History>) -> Self {
        Self {
            history,
            targets: Mutex::default(),
            queues: Mutex::default(),
            recent: Mutex::default(),
            last_number: AtomicU64::new(0),
            gate: Arc::default(),
            stopping: AtomicBool::new(false),
            has_version_2: AtomicBool::new(false),
        }
    }
}

impl Session {
    pub(super) fn new(shared: Arc<Shared>, seed: u64) -> Self {
        Self {
            shared,
            clients: BTreeMap::new(),
            rng: ChaCha8Rng::seed_from_u64(seed),
            fifo_sends: Vec::new(),
        }
    }

    pub async fn call(&mut self, node: NodeId, queue: &str, op: Op) -> Outcome {
        self.try_once(node, queue, None, op).await
    }

    /// One time in four, gives a post or a claim a key and sends it twice, to any nodes, at once or
    /// in turn.
    pub(super) async fn call_or_repeat(&mut self, node: NodeId, queue: &str, op: Op) -> Outcome {
        if self.rng.random_ratio(3, 4) {
            return self.call(node, queue, op).await;
        }

        let key = Some(self.next_number());
        let other = self.any_node(node);
        let (first, second) = if self.rng.random() {
            let mut twin = Self::new(self.shared.clone(), 0);
            tokio::join!(
                self.try_once(node, queue, key, op.clone()),
                twin.try_once(other, queue, key, op)
            )
        } else {
            (
                self.try_once(node, queue, key, op.clone()).await,
                self.try_once(other, queue, key, op).await,
            )
        };
        if first.messages().is_empty() {
            second
        } else {
            first
        }
    }

    pub(super) async fn try_once(
        &mut self,
        node: NodeId,
        queue: &str,
        key: Option<u64>,
        op: Op,
    ) -> Outcome {
        let shared = &self.shared;
        let _open = shared.gate.read().await;
        let has_version_2 = self.has_version_2();
        let start = shared.history.now();
        let client = self.clients.entry(node).or_insert_with(|| client(node));
        let outcome = api::perform(client, queue, key, &op).await;
        let end = shared.history.now();

        let changed = match &op {
            Op::Post { .. } => outcome.messages().last(),
            Op::Delete { message, .. } => Some(message),
            _ => None,
        };
        if let Some(message) =
            changed.filter(|_| !queue.starts_with(SHORT_QUEUE_PREFIX) && !messages_move(queue))
        {
            let mut recent = shared.recent.lock();
            recent.push_front((queue.to_owned(), message.clone()));
            recent.truncate(RECENT_MAX);
        }

        if !matches!(op, Op::Sqs(_)) {
            shared.queues.lock().insert(queue.to_owned());
        }
        shared.history.record(Event {
            start,
            end,
            node,
            queue: queue.to_owned(),
            key,
            has_version_2,
            op,
            outcome: outcome.clone(),
        });
        outcome
    }

    pub async fn post(
        &mut self,
        node: NodeId,
        queue: &str,
        count: usize,
        body_bytes: usize,
    ) -> Outcome {
        self.call(node, queue, self.new_post(count, body_bytes, None))
            .await
    }

    pub(super) fn new_post(&self, count: usize, body_bytes: usize, group: Option<u64>) -> Op {
        Op::Post {
            tokens: (0..count).map(|_| self.next_number()).collect(),
            body_bytes,
            group,
            priority: None,
            due: None,
        }
    }

    /// A post of small messages. It has its priority and its schedule only once version 2 is on.
    pub(super) fn new_ranked_post(
        &self,
        count: usize,
        group: Option<u64>,
        priority: Option<u8>,
        due: Option<Due>,
    ) -> Op {
        Op::Post {
            tokens: (0..count).map(|_| self.next_number()).collect(),
            body_bytes: 0,
            group,
            priority: priority.filter(|_| self.has_version_2()),
            due: due.filter(|_| self.has_version_2()),
        }
    }

    /// A schedule for this long from now, in either of its two forms.
    pub(super) fn due_in(&mut self, seconds: u64) -> Due {
        if self.rng.random() {
            return Due::In { seconds };
        }
        Due::At {
            time: self.shared.history.now() + seconds * SECOND,
            unix_ms: Timestamp::now().as_millisecond() + seconds as i64 * 1000,
        }
    }

    pub(super) fn has_version_2(&self) -> bool {
        self.shared.has_version_2.load(Relaxed)
    }

    pub async fn claim(
        &mut self,
        node: NodeId,
        queue: &str,
        limit: usize,
        ttl_s: u64,
    ) -> Vec<Message> {
        let claim = Op::Claim {
            limit,
            ttl_s,
            wait_s: 0,
        };
        let outcome = self.call(node, queue, claim).await;
        outcome.messages().to_vec()
    }

    /// Deletes a message with the claim that returned it.
    pub async fn delete(&mut self, node: NodeId, queue: &str, message: &Message) -> Outcome {
        let claim = message.claim.clone().unwrap_or_default();
        let message = message.clone();
        self.call(node, queue, Op::Delete { message, claim }).await
    }

    /// Releases the claim that returned a message.
    pub(super) async fn release(
        &mut self,
        node: NodeId,
        queue: &str,
        message: &Message,
        delay_s: u64,
    ) -> Outcome {
        let claim = message.claim.clone().unwrap_or_default();
        self.call(node, queue, Op::Release { claim, delay_s }).await
    }

    pub(super) fn next_number(&self) -> u64 {
        self.shared.last_number.fetch_add(1, Relaxed) + 1
    }

    pub(super) fn any_node(&mut self, by_default: NodeId) -> NodeId {
        let targets = self.shared.targets.lock();
        targets.choose(&mut self.rng).copied().unwrap_or(by_default)
    }

    pub(super) async fn rest(&mut self, longest_ms: u64) {
        tokio::time::sleep(Duration::from_millis(self.rng.random_range(0..=longest_ms))).await;
    }
}
