//! The clients. Every request goes through [`Session::try_once`], which records it.

mod api;
mod roles;
mod subscriber;
mod webhook;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures::future::BoxFuture;
use parking_lot::Mutex;
use quorate_client::Client;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tokio::sync::{OwnedRwLockWriteGuard, RwLock};
use tokio::task::JoinSet;

use crate::check::{SHORT_QUEUE_PREFIX, messages_move};
use crate::history::{Event, History, Message, NodeId, Op, Outcome};
use crate::rig::{HOSTS, client};
pub use api::PAGE_LIMIT;
pub use roles::KEPT_QUEUE;
pub use subscriber::start_subscriber;
pub use webhook::Webhook;

/// How many of the latest changes the readers choose from.
const RECENT_MAX: usize = 4;

pub struct Workload {
    shared: Arc<Shared>,
    tasks: JoinSet<()>,
    seed: u64,
}

struct Shared {
    history: Arc<History>,
    /// The nodes that clients send to.
    targets: Mutex<Vec<NodeId>>,
    queues: Mutex<BTreeSet<String>>,
    /// The messages last posted or deleted, which are those that a stale node gets wrong.
    recent: Mutex<VecDeque<(String, Message)>>,
    last_number: AtomicU64,
    gate: Arc<RwLock<()>>,
    stopping: AtomicBool,
}

/// One client, with its connections.
pub struct Session {
    shared: Arc<Shared>,
    clients: BTreeMap<NodeId, Client>,
    rng: ChaCha8Rng,
}

/// One turn of a role, on the given node.
type Step = for<'a> fn(&'a mut Session, NodeId) -> BoxFuture<'a, ()>;

impl Workload {
    pub fn new(history: Arc<History>, seed: u64) -> Self {
        let shared = Shared {
            history,
            targets: Mutex::default(),
            queues: Mutex::default(),
            recent: Mutex::default(),
            last_number: AtomicU64::new(0),
            gate: Arc::default(),
            stopping: AtomicBool::new(false),
        };
        Self {
            shared: Arc::new(shared),
            tasks: JoinSet::new(),
            seed,
        }
    }

    /// Each node has clients of its own, so that one that hangs does not take the load off the
    /// others.
    pub fn start(&mut self) {
        let mut rng = ChaCha8Rng::seed_from_u64(self.seed);
        for node in HOSTS {
            for role in roles::ALL {
                let mut session = Session::new(self.shared.clone(), rng.random());
                self.tasks.spawn(async move {
                    while !session.shared.stopping.load(Relaxed) {
                        if session.shared.targets.lock().contains(&node) {
                            (role.step)(&mut session, node).await;
                        }
                        session.rest(2 * role.mean_rest_ms).await;
                    }
                });
            }
        }
    }

    /// Lets each client finish its turn, so that every request is in the history.
    pub async fn stop(&mut self) {
        self.shared.stopping.store(true, Relaxed);
        std::mem::take(&mut self.tasks).join_all().await;
    }

    /// No request is in flight while the guard lives.
    pub async fn hold(&self) -> OwnedRwLockWriteGuard<()> {
        self.shared.gate.clone().write_owned().await
    }

    pub fn session(&self) -> Session {
        Session::new(self.shared.clone(), self.seed)
    }

    /// Gives the function that sets which nodes the clients send to.
    pub fn router(&self) -> impl Fn(Vec<NodeId>) + Send + use<> {
        let shared = self.shared.clone();
        move |nodes| *shared.targets.lock() = nodes
    }

    pub fn queues(&self) -> BTreeSet<String> {
        self.shared.queues.lock().clone()
    }
}

impl Session {
    fn new(shared: Arc<Shared>, seed: u64) -> Self {
        Self {
            shared,
            clients: BTreeMap::new(),
            rng: ChaCha8Rng::seed_from_u64(seed),
        }
    }

    pub async fn call(&mut self, node: NodeId, queue: &str, op: Op) -> Outcome {
        self.try_once(node, queue, None, op).await
    }

    /// One time in four, gives a post or a claim a key and sends it twice, to any nodes, at once or
    /// in turn.
    async fn call_or_repeat(&mut self, node: NodeId, queue: &str, op: Op) -> Outcome {
        if self.rng.random_ratio(3, 4) {
            return self.call(node, queue, op).await;
        }
        let (key, other) = (Some(self.next_number()), self.any_node(node));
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

    async fn try_once(&mut self, node: NodeId, queue: &str, key: Option<u64>, op: Op) -> Outcome {
        let shared = &self.shared;
        let _open = shared.gate.read().await;
        let start = shared.history.now();
        let outcome = api::perform(
            self.clients.entry(node).or_insert_with(|| client(node)),
            queue,
            key,
            &op,
        )
        .await;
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
        shared.queues.lock().insert(queue.to_owned());
        shared.history.record(Event {
            start,
            end,
            node,
            queue: queue.to_owned(),
            key,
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

    fn new_post(&self, count: usize, body_bytes: usize, group: Option<u64>) -> Op {
        Op::Post {
            tokens: (0..count).map(|_| self.next_number()).collect(),
            body_bytes,
            group,
        }
    }

    pub async fn claim(
        &mut self,
        node: NodeId,
        queue: &str,
        limit: usize,
        ttl_s: u64,
    ) -> Vec<Message> {
        self.call(
            node,
            queue,
            Op::Claim {
                limit,
                ttl_s,
                wait_s: 0,
            },
        )
        .await
        .messages()
        .to_vec()
    }

    /// Deletes a message with the claim that returned it.
    pub async fn delete(&mut self, node: NodeId, queue: &str, message: &Message) -> Outcome {
        let claim = message.claim.clone().unwrap_or_default();
        self.call(
            node,
            queue,
            Op::Delete {
                message: message.clone(),
                claim,
            },
        )
        .await
    }

    /// Releases the claim that returned a message.
    async fn release(
        &mut self,
        node: NodeId,
        queue: &str,
        message: &Message,
        delay_s: u64,
    ) -> Outcome {
        self.call(
            node,
            queue,
            Op::Release {
                claim: message.claim.clone().unwrap_or_default(),
                delay_s,
            },
        )
        .await
    }

    fn next_number(&self) -> u64 {
        self.shared.last_number.fetch_add(1, Relaxed) + 1
    }

    fn any_node(&mut self, by_default: NodeId) -> NodeId {
        self.shared
            .targets
            .lock()
            .choose(&mut self.rng)
            .copied()
            .unwrap_or(by_default)
    }

    async fn rest(&mut self, longest_ms: u64) {
        tokio::time::sleep(Duration::from_millis(self.rng.random_range(0..=longest_ms))).await;
    }
}
