//! A node that belongs to a cluster: how its proposals and reads reach the leader, and what it does
//! as one.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use parking_lot::Mutex;
use quorate_state_machine::proto::Stamp;
use quorate_storage::LogStore;
use tokio::sync::{mpsc, watch};

use crate::applier::{Applier, Replica};
use crate::clock::Clock;
use crate::hints::Hints;
use crate::host::Host;
use crate::outbox::Outbox;
use crate::peers::Sender;
use crate::proto::{self, Blank, ProposalFrame, ReadPoint};
use crate::raft::{Consensus, Leader};
use crate::reads::ReadRounds;
use crate::rounds::{Offer, PROPOSALS_WAITING_MAX};
use crate::survey::Survey;
use crate::{Failure, Unavailable, upkeep};

const RETRY_PAUSE: Duration = Duration::from_millis(25);

pub(crate) struct Member {
    pub host: Arc<Host>,
    pub sender: Sender,
    pub consensus: Consensus,
    pub log_store: Arc<LogStore>,
    pub applier: Applier,
    pub outbox: Arc<Outbox>,
    pub hints: Arc<Hints>,
    pub clock: Mutex<Clock>,
    pub survey: Survey,
    /// Held by the leader for the length of one change of membership.
    pub changing: tokio::sync::Mutex<()>,
    pub offers: mpsc::Sender<Offer>,
    /// Unset while a sick disk keeps this node from applying new entries.
    pub follows_log: watch::Sender<bool>,
    reads: ReadRounds,
}

impl Member {
    pub async fn start(
        host: Arc<Host>,
        cluster_id: u64,
        log_store: Arc<LogStore>,
        replica: Replica,
    ) -> Result<Arc<Self>, Failure> {
        let (config, halt, identity) = (&host.config, host.halt.clone(), host.directory.identity());
        let sender = Sender {
            cluster_id,
            directory_id: identity.directory_id,
        };
        let outbox = Arc::new(Outbox::new(
            identity.directory_id,
            identity.boot,
            config.pending_bytes_max,
            config.replies.clone(),
        ));
        let hints = Arc::<Hints>::default();
        let applier = Applier::start(
            replica,
            host.directory.clone(),
            outbox.clone(),
            hints.clone(),
            halt.clone(),
        );
        let consensus = Consensus::start(&host, sender, log_store.clone(), applier.clone()).await?;
        let (offers, offered) = mpsc::channel(PROPOSALS_WAITING_MAX);
        let follows_log = host.health.takes_append(0);
        let member = Arc::new(Self {
            offers,
            host,
            sender,
            consensus,
            log_store,
            applier,
            outbox,
            hints,
            clock: Mutex::default(),
            survey: Survey::default(),
            changing: tokio::sync::Mutex::default(),
            follows_log: watch::Sender::new(follows_log),
            reads: ReadRounds::default(),
        });
        let this = member.clone();
        halt.spawn("reads", async move {
            this.reads.serve(|| this.fetch_read_point()).await
        });
        let this = member.clone();
        halt.spawn("proposals", async move { this.send_proposals().await });
        let this = member.clone();
        halt.spawn("survey", async move { this.keep_surveying().await });
        let this = member.clone();
        halt.spawn("waiters", async move { this.represent_waiters().await });
        let this = member.clone();
        halt.spawn("rounds", async move { this.run_rounds(offered).await });
        upkeep::start(&member);
        Ok(member)
    }

    pub fn leader(&self) -> Option<Leader> {
        self.consensus.leader().borrow().clone()
    }

    pub fn is_me(&self, leader: &Leader) -> bool {
        leader.node_id == self.host.config.node_id
    }

    pub fn leads(&self) -> bool {
        self.leader().is_some_and(|leader| self.is_me(&leader))
    }

    /// Where a member answers at present.
    pub fn address_of(&self, member: &proto::Member) -> String {
        self.host.dialer.peers.address(member)
    }

    pub fn request<T>(&self, to: &proto::Member, message: T) -> tonic::Request<T> {
        self.host.dialer.request(self.sender, to, message)
    }

    /// Waits until this node's state holds every write answered so far, and gives the leader's
    /// time. The caller sets the deadline.
    pub async fn catch_up(&self) -> u64 {
        let point = self.reads.next().await;
        self.applier.reach(point.index).await;
        point.now_ms
    }

    /// Runs `call` against the leader of the moment. Gives `None`, after a pause, if it fails, and
    /// at once if the leader changes.
    pub async fn with_leader<T, F: Future<Output = Option<T>>>(
        &self,
        call: impl FnOnce(Leader) -> F,
    ) -> Option<T> {
        let mut leaders = self.consensus.leader();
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

    /// Runs `work` once this node follows the log, and for as long as it does. A node that does not
    /// would claim messages, and take waiters' turns, without ever learning the outcome.
    pub async fn while_following_log<T>(&self, work: impl Future<Output = T>) {
        let mut follows = self.follows_log.subscribe();
        follows.wait_for(|follows| *follows).await.ok();
        tokio::select! {
            _ = work => {}
            _ = follows.wait_for(|follows| !*follows) => {}
        }
    }

    async fn fetch_read_point(&self) -> Option<ReadPoint> {
        self.with_leader(async |leader| {
            if self.is_me(&leader) {
                return self.grant_read_point().await.ok();
            }
            let mut client = self
                .host
                .dialer
                .shared(&self.address_of(&leader.member))
                .ok()?;
            let call = client.read_index(self.request(&leader.member, Blank {}));
            // A longer silence is more likely the connection's than the leader's.
            let patience = 2 * self.host.config.election_timeout + self.consensus.slack();
            Some(
                tokio::time::timeout(patience, call)
                    .await
                    .ok()?
                    .ok()?
                    .into_inner(),
            )
        })
        .await
    }

    async fn send_proposals(&self) -> ! {
        loop {
            let send = self.with_leader(async |leader| {
                // Commands stay unsent, and so can be refused for certain, until a majority is
                // known to be there. It also keeps a node that is far behind from having its
                // outcomes skipped by a snapshot.
                self.catch_up().await;
                if self.is_me(&leader) {
                    self.append_proposals(self.outbox.link()).await;
                } else {
                    let mut client = self
                        .host
                        .dialer
                        .dedicated(&self.address_of(&leader.member))
                        .ok()?;
                    let frames = self
                        .outbox
                        .link()
                        .map(|proposal| ProposalFrame { proposal });
                    client
                        .propose(self.request(&leader.member, frames))
                        .await
                        .ok()?;
                }
                None::<()>
            });
            self.while_following_log(send).await;
            self.outbox.unlink();
        }
    }

    pub async fn grant_read_point(&self) -> Result<ReadPoint, Unavailable> {
        let index = self.consensus.read_index().await?;
        Ok(ReadPoint {
            index,
            now_ms: self.stamp()?.now_ms,
        })
    }

    pub fn stamp(&self) -> Result<Stamp, Unavailable> {
        self.clock
            .lock()
            .stamp(Instant::now())
            .ok_or(Unavailable::NoLeader)
    }
}
