//! Starts, pauses and stops all the clients.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tokio::sync::OwnedRwLockWriteGuard;
use tokio::task::JoinSet;

use super::roles;
use super::session::{Session, Shared};
use crate::history::{History, NodeId};
use crate::rig::hosts::HOSTS;

pub struct Workload {
    shared: Arc<Shared>,
    tasks: JoinSet<()>,
    seed: u64,
}

impl Workload {
    pub fn new(history: Arc<History>, seed: u64) -> Self {
        Self {
            shared: Arc::new(Shared::new(history)),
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
                        let may_run = session.has_version_2() || !role.needs_version_2;
                        if may_run && session.shared.targets.lock().contains(&node) {
                            (role.step)(&mut session, node).await;
                        }
                        session.rest(2 * role.mean_rest_ms).await;
                    }
                });
            }
        }
    }

    /// Lets each client finish its step, so that every request is in the history.
    pub async fn stop(&mut self) {
        self.shared.stopping.store(true, Relaxed);
        std::mem::take(&mut self.tasks).join_all().await;
    }

    /// Lets the clients use schedules, priorities, rejection and SQS. Version 2 must be on
    /// everywhere.
    pub fn use_version_2(&self) {
        self.shared.has_version_2.store(true, Relaxed);
    }

    /// No request is in flight while the guard lives.
    pub async fn pause(&self) -> OwnedRwLockWriteGuard<()> {
        self.shared.gate.clone().write_owned().await
    }

    /// A client for a fault's or a scenario's own requests.
    pub fn session(&self) -> Session {
        Session::new(self.shared.clone(), self.seed)
    }

    /// Gives the function that sets which nodes the clients send to.
    pub fn router(&self) -> impl Fn(Vec<NodeId>) + Send + use<> {
        let shared = self.shared.clone();
        move |nodes| *shared.targets.lock() = nodes
    }

    /// Every queue that a REST request has named.
    pub fn queues(&self) -> BTreeSet<String> {
        self.shared.queues.lock().clone()
    }
}
