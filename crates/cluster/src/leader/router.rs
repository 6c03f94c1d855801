//! Runs a call against the leader of the moment.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tonic::Request;

use crate::peers::{Client, ClusterIdentity, Dialer};
use crate::raft::{Consensus, Leader};

const RETRY_PAUSE: Duration = Duration::from_millis(25);

pub(crate) struct LeaderRouter {
    consensus: Arc<Consensus>,
    dialer: Arc<Dialer>,
    identity: ClusterIdentity,
    follows_log: watch::Sender<bool>,
}

impl LeaderRouter {
    pub fn new(
        consensus: Arc<Consensus>,
        dialer: Arc<Dialer>,
        identity: ClusterIdentity,
        follows_log: bool,
    ) -> Self {
        Self {
            consensus,
            dialer,
            identity,
            follows_log: watch::Sender::new(follows_log),
        }
    }

    /// Runs `call` against the leader of the moment. Gives `None`, after a pause, if it fails, and
    /// at once if the leader changes.
    pub async fn with_leader<T, F: Future<Output = Option<T>>>(
        &self,
        call: impl FnOnce(Leader) -> F,
    ) -> Option<T> {
        let mut leaders = self.consensus.watch_leader();
        let leader = leaders.borrow_and_update().clone();
        let attempt = async {
            let result = match leader {
                Some(leader) => call(leader).await,
                None => None,
            };
            if result.is_none() {
                tokio::time::sleep(RETRY_PAUSE).await;
            }
            result
        };

        tokio::select! {
            biased;
            result = attempt => result,
            _ = leaders.changed() => None,
        }
    }

    pub fn leader(&self) -> Option<Leader> {
        self.consensus.leader()
    }

    pub fn is_me(&self, leader: &Leader) -> bool {
        self.consensus.is_me(leader)
    }

    /// A client for a call that is small and quick.
    pub fn shared_client(&self, leader: &Leader) -> Option<Client> {
        let address = self.dialer.peers.address(&leader.member);
        self.dialer.shared(&address).ok()
    }

    /// A client for a stream, on a connection of its own.
    pub fn dedicated_client(&self, leader: &Leader) -> Option<Client> {
        let address = self.dialer.peers.address(&leader.member);
        self.dialer.dedicated(&address).ok()
    }

    /// Addresses a message to the leader.
    pub fn request<T>(&self, leader: &Leader, message: T) -> Request<T> {
        self.dialer.request(self.identity, &leader.member, message)
    }

    /// False while a sick disk keeps this node from applying new entries.
    pub fn follows_log(&self) -> bool {
        *self.follows_log.borrow()
    }

    pub fn set_follows_log(&self, follows: bool) {
        self.follows_log
            .send_if_modified(|before| std::mem::replace(before, follows) != follows);
    }

    /// Runs `work` once this node follows the log, and for as long as it does. A node that does not
    /// would claim messages, and use up wake-ups, without ever learning the outcome.
    pub async fn while_following_log<T>(&self, work: impl Future<Output = T>) {
        let mut follows = self.follows_log.subscribe();
        follows.wait_for(|follows| *follows).await.ok();

        tokio::select! {
            _ = work => {}
            _ = follows.wait_for(|follows| !*follows) => {}
        }
    }
}
