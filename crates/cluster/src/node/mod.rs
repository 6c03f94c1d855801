//! The face of the crate: a running node.

mod admin;
mod reading;
mod watching;
mod writing;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use quorate_state_machine::proto::{Idempotency, Quota};
use tokio::net::TcpListener;
use tokio::time::{Instant, timeout_at};
pub use watching::Vitals;

use crate::clock::wall_clock_ms;
use crate::host::Host;
use crate::member::Member;
use crate::{Config, Failure, ReplyBudget, Unavailable};

const READINESS_TIMEOUT: Duration = Duration::from_secs(1);

/// Every operation is linearizable, and ends within the request timeout.
#[derive(Clone)]
pub struct Node {
    host: Arc<Host>,
    token_id: Option<u64>,
    quota: Option<Quota>,
    idempotency: Option<Idempotency>,
}

impl Node {
    /// Returns once the data directory is open and replayed. Founding or joining a cluster goes on
    /// after that.
    pub async fn start(
        config: Config,
        peer_listener: Option<TcpListener>,
    ) -> Result<Self, Arc<Failure>> {
        Ok(Self {
            host: Host::start(config, peer_listener).await?,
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
            host: self.host.clone(),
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

    /// Resolves when the node can no longer be trusted. The process must then exit.
    pub async fn failure(&self) -> Arc<Failure> {
        self.host.halt.wait().await
    }

    /// Whether this node can serve now.
    pub async fn readiness(&self) -> Result<(), Unavailable> {
        if self.is_stopping() {
            return Err(Unavailable::Stopping);
        }
        let member = self.host.member.get().ok_or_else(|| self.not_a_member())?;
        if let Some(problem) = self.host.health.why_not_ready() {
            return Err(Unavailable::SickDisk {
                node_id: self.host.config.node_id,
                problem,
            });
        }
        // A cluster that is slow all over is still to be sent its clients.
        let patience = (READINESS_TIMEOUT + 2 * member.consensus.slack())
            .min(self.host.config.request_timeout);
        let caught_up = self
            .catch_up(Instant::now() + patience.max(READINESS_TIMEOUT))
            .await
            .map(drop);
        caught_up.map_err(|error| {
            self.host
                .enrolment
                .mismatch()
                .map_or(error, Unavailable::NotAMember)
        })
    }

    /// Unix time as a majority of the nodes has it, or else as this node's clock does.
    pub fn wall_time_ms(&self) -> u64 {
        let agreed = self
            .host
            .member
            .get()
            .and_then(|member| member.clock.lock().wall_time_ms(std::time::Instant::now()));
        agreed.unwrap_or_else(wall_clock_ms)
    }

    pub fn reply_budget(&self) -> &ReplyBudget {
        &self.host.config.replies
    }

    /// Whether some queue may encrypt. A node that is behind cannot tell from its own state, so it
    /// also goes by whether any member has a key.
    pub fn encryption_is_possible(&self) -> bool {
        let is_ruled_out = |member: &Arc<Member>| {
            member.survey.peers_have_no_key() && !member.hints.encryption_used()
        };
        self.host.config.has_encryption_key || !self.host.member.get().is_some_and(is_ruled_out)
    }

    /// Fails readiness from now on, and hands over leadership. Requests are still served.
    pub async fn begin_stop(&self) {
        self.host.stopping.store(true, Relaxed);
        if let Some(member) = self.host.member.get() {
            member.step_aside().await;
        }
    }

    pub fn is_stopping(&self) -> bool {
        self.host.stopping.load(Relaxed)
    }

    /// Flushes the state, so that the next start has nothing to replay. The process may then exit.
    pub async fn finish_stop(&self) {
        if let Some(member) = self.host.member.get() {
            // Another node may have handed leadership to this one before it knew of the stop.
            member.step_aside().await;
            timeout_at(self.host.deadline(), member.applier.flush())
                .await
                .ok();
        }
    }

    async fn member(&self, deadline: Instant) -> Result<&Arc<Member>, Unavailable> {
        let member = match self.host.member.get() {
            Some(member) => member,
            None if self.host.enrolment.mismatch().is_some() => return Err(self.not_a_member()),
            None => timeout_at(deadline, self.host.member.wait())
                .await
                .map_err(|_| self.not_a_member())?,
        };
        if member.survey.was_removed() {
            return Err(Unavailable::NotAMember("it has been removed".into()));
        }
        // Without the log it could only keep its clients waiting until their deadline.
        if !*member.follows_log.borrow()
            && let Some(problem) = self.host.health.why_not_ready()
        {
            return Err(Unavailable::SickDisk {
                node_id: self.host.config.node_id,
                problem,
            });
        }
        Ok(member)
    }

    fn not_a_member(&self) -> Unavailable {
        Unavailable::NotAMember(self.host.enrolment.waiting_for())
    }

    async fn catch_up(&self, deadline: Instant) -> Result<Moment<'_>, Unavailable> {
        let member = self.member(deadline).await?;
        let now_ms = timeout_at(deadline, member.catch_up())
            .await
            .map_err(|_| Unavailable::NoLeader)?;
        Ok(Moment {
            member,
            now_ms,
            is_logged: false,
            deadline,
        })
    }
}

/// A point from which on this node's state holds every write that had been answered.
#[derive(Clone, Copy)]
struct Moment<'a> {
    member: &'a Arc<Member>,
    /// The leader's time then.
    now_ms: u64,
    /// Whether an entry has been stamped and applied since. Reads then go by the log's time.
    is_logged: bool,
    deadline: Instant,
}
