//! [`Node`]: how it starts and stops, and whether it can serve.

use std::sync::Arc;
use std::time::Duration;

use quorate_state_machine::proto::{Idempotency, Quota};
use tokio::net::TcpListener;
use tokio::time::{Instant, timeout_at};

use super::parts::Parts;
use super::peer_server::PeerServer;
use super::startup::Shared;
use crate::clock::wall_clock_ms;
use crate::config::Config;
use crate::error::{Failure, Unavailable};
use crate::host::Host;
use crate::peers;
use crate::read::CaughtUp;
use crate::reply_budget::ReplyBudget;

const READINESS_TIMEOUT: Duration = Duration::from_secs(1);

/// A handle to the running node, which is cheap to clone.
///
/// Every operation is linearizable, and ends within the request timeout.
#[derive(Clone)]
pub struct Node {
    pub(super) shared: Arc<Shared>,
    pub(super) token_id: Option<u64>,
    pub(super) quota: Option<Quota>,
    pub(super) idempotency: Option<Idempotency>,
}

impl Node {
    /// Returns once the data directory is open and replayed. Founding or joining a cluster goes on
    /// after that.
    pub async fn start(
        config: Config,
        peer_listener: Option<TcpListener>,
    ) -> Result<Self, Arc<Failure>> {
        let shared = Shared::start(config).await?;
        if let Some(listener) = peer_listener {
            let tls = shared.host.config.peer_tls.clone();
            let serve = peers::serve(listener, tls, PeerServer(shared.clone()));
            shared.host.halt.spawn("peer port", serve);
        }

        Ok(Self {
            shared,
            token_id: None,
            quota: None,
            idempotency: None,
        })
    }

    /// The same node, for one caller. The token is checked again at the very point in the log where
    /// each operation takes effect, so a revocation holds on every node from the moment that it is
    /// answered.
    pub fn for_caller(&self, token_id: Option<u64>, quota: Option<Quota>) -> Self {
        Self {
            shared: self.shared.clone(),
            token_id,
            quota,
            idempotency: None,
        }
    }

    /// The same node, for one post or claim whose repeats are to get its first answer.
    pub fn once(&self, idempotency: Option<Idempotency>) -> Self {
        Self {
            idempotency,
            ..self.clone()
        }
    }

    /// Resolves when the node cannot go on. The process must then exit.
    pub async fn failure(&self) -> Arc<Failure> {
        self.host().halt.wait().await
    }

    /// Whether this node can serve at present.
    pub async fn readiness(&self) -> Result<(), Unavailable> {
        if self.is_stopping() {
            return Err(Unavailable::Stopping);
        }
        let parts = self.shared.parts.get().ok_or_else(|| self.not_a_member())?;
        self.check_disk()?;

        // A cluster that is slow all over is still to be sent its clients.
        let time_allowed = (READINESS_TIMEOUT + 2 * parts.consensus.slack())
            .min(self.host().config.request_timeout)
            .max(READINESS_TIMEOUT);
        match self.catch_up(Instant::now() + time_allowed).await {
            Ok(_) => Ok(()),
            Err(error) => {
                let mismatch = self.shared.bootstrap.mismatch();
                Err(mismatch.map_or(error, Unavailable::NotAMember))
            }
        }
    }

    /// Unix time as a majority of the nodes has it, or else as this node's clock does.
    pub fn wall_time_ms(&self) -> u64 {
        self.agreed_wall_time_ms().unwrap_or_else(wall_clock_ms)
    }

    /// Fails while this node has only its own clock, as after a start. That may be wrong, so it is
    /// no ground for telling a client that its signature is out of date.
    pub fn check_time_is_agreed(&self) -> Result<(), Unavailable> {
        let agreed = self.agreed_wall_time_ms();
        agreed.map(drop).ok_or(Unavailable::NoLeader)
    }

    fn agreed_wall_time_ms(&self) -> Option<u64> {
        self.shared.parts.get()?.clock.wall_time_ms()
    }

    /// What to add to a Unix time that a command is to wait for. It is 0 unless a majority of the
    /// clocks ran ahead and was set right, which leaves the log's time ahead of them.
    pub fn log_time_lead_ms(&self) -> u64 {
        self.shared
            .parts
            .get()
            .map_or(0, |parts| parts.clock.lead_ms())
    }

    /// Whether a version of the rules is on, or is about to be because every member answers and
    /// knows it.
    pub fn expects_version(&self, version: u32) -> bool {
        let Some(parts) = self.shared.parts.get() else {
            return false;
        };
        parts.outbox.version() >= version || parts.status().all_know(version)
    }

    pub fn reply_budget(&self) -> &ReplyBudget {
        &self.host().config.replies
    }

    /// Whether some queue may encrypt. A node that is behind cannot tell from its own state, so it
    /// also goes by whether any member has a key.
    pub fn encryption_is_possible(&self) -> bool {
        let is_ruled_out = |parts: &Arc<Parts>| {
            parts.prober.view.peers_have_no_key() && !parts.applier.cache().encryption_used()
        };
        self.host().config.has_encryption_key || !self.shared.parts.get().is_some_and(is_ruled_out)
    }

    /// Fails readiness from this moment on, and hands over leadership. Requests are still served.
    pub async fn begin_stop(&self) {
        self.host().begin_stop();
        if let Some(parts) = self.shared.parts.get() {
            parts.leadership.resign().await;
        }
    }

    /// Whether [`begin_stop`](Self::begin_stop) has been called.
    pub fn is_stopping(&self) -> bool {
        self.host().is_stopping()
    }

    /// Flushes the state, so that the next start has nothing to replay. The process may then exit.
    pub async fn finish_stop(&self) {
        if let Some(parts) = self.shared.parts.get() {
            // Another node may have handed leadership to this one before it knew of the stop.
            parts.leadership.resign().await;
            timeout_at(self.deadline(), parts.applier.flush())
                .await
                .ok();
        }
    }

    pub(super) fn host(&self) -> &Host {
        &self.shared.host
    }

    /// The deadline of a request that starts at this moment.
    pub(super) fn deadline(&self) -> Instant {
        self.host().config.deadline()
    }

    /// The first step of every request. Waits until the node has a cluster, and refuses at once if
    /// it is known that the node cannot serve.
    pub(super) async fn parts(&self, deadline: Instant) -> Result<&Parts, Unavailable> {
        let parts = match self.shared.parts.get() {
            Some(parts) => parts,
            None if self.shared.bootstrap.mismatch().is_some() => return Err(self.not_a_member()),
            None => timeout_at(deadline, self.shared.parts.wait())
                .await
                .map_err(|_| self.not_a_member())?,
        };

        if parts.prober.view.was_removed() {
            return Err(Unavailable::NotAMember("it has been removed".into()));
        }
        // Without the log it could only keep its clients waiting until their deadline.
        if !parts.router.follows_log() {
            self.check_disk()?;
        }
        Ok(parts)
    }

    /// Waits until this node's state holds every write answered so far.
    pub(super) async fn catch_up(&self, deadline: Instant) -> Result<CaughtUp<'_>, Unavailable> {
        let parts = self.parts(deadline).await?;
        parts.reader.catch_up(self.token_id, deadline).await
    }

    fn check_disk(&self) -> Result<(), Unavailable> {
        let Some(problem) = self.host().health.why_not_ready() else {
            return Ok(());
        };
        let node_id = self.host().config.node_id;
        Err(Unavailable::SickDisk { node_id, problem })
    }

    fn not_a_member(&self) -> Unavailable {
        Unavailable::NotAMember(self.shared.bootstrap.waiting_for())
    }
}
