//! Sees one request's command through the outbox.

use std::sync::Arc;

use quorate_state_machine::proto::Command;
use quorate_state_machine::{Outcome, QueueShape};
use tokio::time::{Instant, timeout_at};

use super::command::{adds_messages, works_in_steps};
use super::outbox::Outbox;
use crate::apply::Applier;
use crate::config::Config;
use crate::error::Unavailable;

pub(crate) struct Writer {
    pub config: Arc<Config>,
    pub outbox: Arc<Outbox>,
    pub applier: Applier,
}

impl Writer {
    /// Gives a command's outcome, which is never [`Outcome::Unfinished`]: the command is sent again
    /// for as long as it has overdue work to get through.
    pub async fn write(
        &self,
        command: Box<Command>,
        deadline: Instant,
    ) -> Result<Outcome, Unavailable> {
        let shape = self.shape_for(&command, deadline).await?;
        if !works_in_steps(&command) {
            return self.outbox.submit_to(shape, command, deadline).await;
        }

        loop {
            match self
                .outbox
                .submit_to(shape, command.clone(), deadline)
                .await?
            {
                Outcome::Unfinished if self.config.has_time_for_a_step(deadline) => {}
                Outcome::Unfinished => return Err(Unavailable::QueueBusy),
                outcome => return Ok(outcome),
            }
        }
    }

    /// What the outbox needs to estimate the command's cost. Only a post can cost a hundred times
    /// more than it seems to, so only that is worth a trip to the state thread.
    async fn shape_for(
        &self,
        command: &Command,
        deadline: Instant,
    ) -> Result<QueueShape, Unavailable> {
        let Some(queue) = &command.queue else {
            return Ok(QueueShape::default());
        };
        let known = self.applier.cache().shape(queue);
        if known.is_some() || !adds_messages(command) {
            return Ok(known.unwrap_or_default());
        }

        let queue = queue.clone();
        let cache = self.applier.cache().clone();
        let look_up = self.applier.run(move |replica| {
            let shape = replica.machine.view(0).shape(&queue)?;
            cache.note_shape(&queue, shape);
            Ok(shape)
        });
        Box::pin(timeout_at(deadline, look_up))
            .await
            .map_err(|_| Unavailable::Overloaded)?
    }
}
