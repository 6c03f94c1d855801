//! The leader proposes a sweep whenever a timer is due.
//!
//! Apply reads no clock, so nothing expires until an entry with a later stamp is applied. A waiting
//! claim gets an expired or delayed message only after a sweep.

use std::sync::Arc;
use std::time::Duration;

use quorate_state_machine::Outcome;
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{Command, Sweep};
use tokio::time::sleep;

use crate::apply::Applier;
use crate::clock::SharedClock;
use crate::config::Config;
use crate::error::{Failure, Unavailable};
use crate::raft::Consensus;
use crate::write::Outbox;

const PAUSE_MIN: Duration = Duration::from_millis(50);
/// Only a `deliver_at` can be set for less than a second ahead. A waiting claim gets such a message
/// at most this late.
const PAUSE_MAX: Duration = Duration::from_millis(900);

pub(crate) struct Sweeper {
    pub config: Arc<Config>,
    pub consensus: Arc<Consensus>,
    pub applier: Applier,
    pub clock: Arc<SharedClock>,
    pub outbox: Arc<Outbox>,
}

impl Sweeper {
    pub async fn run(self) -> Result<(), Failure> {
        loop {
            let next_due_in = if self.consensus.leads() {
                self.sweep_if_due().await.unwrap_or(None)
            } else {
                None
            };
            sleep(next_due_in.unwrap_or(PAUSE_MAX).clamp(PAUSE_MIN, PAUSE_MAX)).await;
        }
    }

    /// Says how soon the next sweep is due, if any is.
    async fn sweep_if_due(&self) -> Result<Option<Duration>, Unavailable> {
        let next_sweep = self
            .applier
            .run(|replica| Ok(replica.machine.next_sweep_ms()));
        let Some(due_ms) = next_sweep.await? else {
            return Ok(None);
        };

        let due_in_ms = due_ms.saturating_sub(self.clock.stamp()?.now_ms);
        if due_in_ms == 0 {
            self.sweep().await?;
        }
        Ok(Some(Duration::from_millis(due_in_ms + 1)))
    }

    /// Each command does a bounded amount, so it may take several.
    async fn sweep(&self) -> Result<(), Unavailable> {
        loop {
            let command = Command {
                action: Some(Action::Sweep(Sweep {})),
                ..Command::default()
            };
            let outcome = self.outbox.submit(command, self.config.deadline()).await?;
            if outcome != Outcome::Unfinished || !self.consensus.leads() {
                return Ok(());
            }
        }
    }
}
