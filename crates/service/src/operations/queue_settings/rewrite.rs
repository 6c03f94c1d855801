//! Reads a queue's configuration, and writes it back unless another request got there first.

use std::time::Duration;

use quorate_cluster::Charged;
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{Configure, QueueDocuments};
use quorate_state_machine::{QueueConfig, Refusal};

use crate::caller::{Caller, refused};
use crate::error::{Error, Result};
use crate::names::Queue;

/// In each round one of the competing requests wins, and the pauses spread out the others.
const TRIES_MAX: u32 = 12;
const FIRST_PAUSE: Duration = Duration::from_millis(8);
const PAUSE_MAX: Duration = Duration::from_millis(500);

/// Counts the times that a request has lost to another change of the same queue.
#[derive(Default)]
pub(super) struct Conflicts(u32);

impl Conflicts {
    /// Waits for a random time that grows with each conflict. Fails once there have been too many.
    pub async fn pause(&mut self, queue: &Queue) -> Result<()> {
        let longest = PAUSE_MAX.min(FIRST_PAUSE * (1 << self.0));
        self.0 += 1;
        if self.0 == TRIES_MAX {
            return Err(refused(Refusal::QueueChanged, queue));
        }

        tokio::time::sleep(longest.mul_f64(rand::random())).await;
        Ok(())
    }
}

/// A command that would write the configuration back as it is.
fn unchanged(config: QueueConfig) -> Configure {
    Configure {
        revision: Some(config.revision),
        settings: Some(config.settings),
        documents: Some(config.documents),
        metadata: None,
    }
}

impl Caller<'_> {
    /// `None` if there is no such queue.
    pub(super) async fn find_config(&self, queue: &Queue) -> Result<Option<Charged<QueueConfig>>> {
        let name = queue.0.clone();
        let Charged { value, reservation } = self
            .node
            .read_charged(self.account(), move |view| view.queue_config(&name))
            .await?;
        Ok(value.map(|value| Charged { value, reservation }))
    }

    pub(super) async fn read_config(&self, queue: &Queue) -> Result<Charged<QueueConfig>> {
        let config = self.find_config(queue).await?;
        config.ok_or_else(|| refused(Refusal::NoSuchQueue, queue))
    }

    /// False if the queue is no longer as it was read, in which case nothing was written.
    pub(super) async fn try_configure(&self, queue: &Queue, configure: Configure) -> Result<bool> {
        let action = Action::Configure(configure);
        match self.execute(queue, action).await {
            Ok(_) => Ok(true),
            Err(Error::Refused {
                refusal: Refusal::QueueChanged,
                ..
            }) => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// Writes the command that `change` makes of the queue's configuration. It is called anew after
    /// each conflict.
    pub(super) async fn rewrite(
        &self,
        queue: &Queue,
        change: impl Fn(QueueConfig) -> Result<Configure>,
    ) -> Result<()> {
        let mut conflicts = Conflicts::default();
        loop {
            let Charged { value, reservation } = self.read_config(queue).await?;
            if self.try_configure(queue, change(value)?).await? {
                return Ok(());
            }

            drop(reservation);
            conflicts.pause(queue).await?;
        }
    }

    /// The same for a change to nothing but the tags and policies.
    pub(super) async fn rewrite_documents(
        &self,
        queue: &Queue,
        edit: impl Fn(&mut QueueDocuments) -> Result<()>,
    ) -> Result<()> {
        let change = |mut config: QueueConfig| {
            edit(&mut config.documents)?;
            Ok(unchanged(config))
        };
        self.rewrite(queue, change).await
    }
}
