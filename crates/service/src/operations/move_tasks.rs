//! Move tasks, which empty a dead-letter queue in the background.
//!
//! Unlike a redrive, a task is part of the replicated state, and whichever node leads carries it
//! on. So these operations only start it, read it and cancel it.

use std::ops::RangeInclusive;

use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{CancelMoveTask, MoveTask, StartMoveTask};
use quorate_state_machine::{Outcome, Refusal};

use crate::caller::{Caller, refused};
use crate::error::{Error, Result, in_range};
use crate::names::Queue;
use crate::operation::Operation;
use crate::queue_problem::QueueProblem;

/// The rates that a task may be held to, in messages a second.
pub const MOVE_RATES: RangeInclusive<u32> = 1..=500;

impl Caller<'_> {
    /// Starts to move the queue's messages to `to`, or else each back to the queue that it came
    /// from.
    pub async fn start_move_task(
        &self,
        source: &Queue,
        to: Option<&Queue>,
        per_second: Option<u32>,
    ) -> Result<MoveTask> {
        self.begin_on(source, Operation::Redrive)?;
        self.require_queue(source).await?;

        if let Some(rate) = per_second {
            in_range("the rate", rate, MOVE_RATES)?;
        }
        if !self.has_dead_letter_source(source).await? {
            return Err(QueueProblem::NotADeadLetterQueue.into());
        }
        if let Some(to) = to {
            self.check_destination(source, to).await?;
        }

        let start = StartMoveTask {
            to: to.map(|to| to.name().to_owned()),
            per_second: per_second.unwrap_or(0),
            id: rand::random(),
        };
        task_of(self.execute(source, Action::StartMoveTask(start)).await?)
    }

    async fn check_destination(&self, source: &Queue, to: &Queue) -> Result<()> {
        self.begin_on(to, Operation::Redrive)?;

        let problem = if !self.queue_exists(to).await? {
            QueueProblem::NoDestination
        } else if to.name() == source.name() {
            QueueProblem::BadDestination("it is the source")
        } else if to.is_fifo() != source.is_fifo() {
            QueueProblem::BadDestination("it must be of the source's type, FIFO or standard")
        } else {
            return Ok(());
        };
        Err(problem.into())
    }

    /// The last few tasks that had this queue as their source, newest first.
    pub async fn move_tasks(&self, source: &Queue) -> Result<Vec<MoveTask>> {
        self.begin_on(source, Operation::GetMetadata)?;

        let name = source.0.clone();
        let tasks = self.node.read(move |view| view.move_tasks(&name)).await?;
        tasks.ok_or_else(|| refused(Refusal::NoSuchQueue, source))
    }

    /// Stops a running task at once. What it has moved stays moved.
    pub async fn cancel_move_task(&self, source: &Queue, id: u64) -> Result<MoveTask> {
        self.begin_on(source, Operation::Redrive)?;

        let cancel = CancelMoveTask { id };
        task_of(self.execute(source, Action::CancelMoveTask(cancel)).await?)
    }
}

fn task_of(outcome: Outcome) -> Result<MoveTask> {
    match outcome {
        Outcome::MoveTask(task) => Ok(*task),
        other => Err(Error::unexpected(&other)),
    }
}
