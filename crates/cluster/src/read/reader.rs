//! Catches up with the leader, and runs a read on the state thread.

use std::sync::Arc;

use quorate_state_machine::proto::TokenRecord;
use quorate_state_machine::{Fault, View};
use tokio::time::{Instant, timeout_at};

use crate::apply::Applier;
use crate::config::Config;
use crate::error::Unavailable;
use crate::leader::ReadIndex;
use crate::write::Outbox;

pub(crate) struct Reader {
    pub config: Arc<Config>,
    pub read_index: Arc<ReadIndex>,
    pub applier: Applier,
    /// For the command that runs a queue's overdue timers.
    pub outbox: Arc<Outbox>,
}

impl Reader {
    /// Waits until this node's state holds every write answered so far. Each read through the
    /// result checks that the caller's token, if it has one, is still live.
    pub async fn catch_up(
        &self,
        token_id: Option<u64>,
        deadline: Instant,
    ) -> Result<CaughtUp<'_>, Unavailable> {
        let now_ms = timeout_at(deadline, self.read_index.catch_up())
            .await
            .map_err(|_| Unavailable::NoLeader)?;
        Ok(CaughtUp {
            reader: self,
            token_id,
            now_ms,
            uses_log_time: false,
            deadline,
        })
    }

    /// Looks for a token in the state as it is, without catching up, and caches it.
    pub async fn load_token(
        &self,
        id: u64,
        deadline: Instant,
    ) -> Result<Option<Arc<TokenRecord>>, Unavailable> {
        let cache = self.applier.cache().clone();
        let job = self.applier.run(move |replica| {
            let token = replica.machine.view(0).token(id)?.map(Arc::new);
            if let Some(token) = &token {
                cache.note_token(id, token.clone());
            }
            Ok(token)
        });
        timeout_at(deadline, job)
            .await
            .map_err(|_| Unavailable::Overloaded)?
    }
}

/// One request's proof that this node's state holds every write that had been answered when the
/// request began. Any read through it is linearizable.
#[derive(Clone, Copy)]
pub(crate) struct CaughtUp<'a> {
    pub(super) reader: &'a Reader,
    token_id: Option<u64>,
    /// The leader's time when it gave the read index.
    now_ms: u64,
    /// Set once an entry has been stamped and applied since. Reads then go by the log's time.
    pub(super) uses_log_time: bool,
    pub(super) deadline: Instant,
}

impl CaughtUp<'_> {
    /// Runs a small read of what no expiry affects.
    pub async fn view<T: Send + 'static>(
        self,
        read: impl FnOnce(&View<'_>) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Unavailable> {
        let Self {
            token_id,
            now_ms,
            uses_log_time,
            ..
        } = self;
        let job = self.reader.applier.run(move |replica| {
            // Never behind the log, though a new leader's clock may be, or an expiry that was shown
            // could be undone.
            let logged_ms = replica.machine.time().now_ms;
            let now_ms = if uses_log_time {
                logged_ms
            } else {
                now_ms.max(logged_ms)
            };

            if token_id.is_some_and(|id| !replica.machine.token_is_live(id, now_ms)) {
                return Ok(Err(Unavailable::TokenRevoked));
            }
            Ok(Ok(read(&replica.machine.view(now_ms))?))
        });
        timeout_at(self.deadline, job)
            .await
            .map_err(|_| Unavailable::Overloaded)??
    }

    /// Waits for the state thread to work off the entries that it has been given, and checks the
    /// caller's token.
    pub async fn confirm(self) -> Result<(), Unavailable> {
        self.view(|_| Ok(())).await
    }
}
