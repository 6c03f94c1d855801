//! Reads of one queue.
//!
//! A read may not show an expiry that the log has yet to reach, since a new leader with a slightly
//! slower clock could undo it. So a read that finds a timer due has it run by a command, and reads
//! again.

use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{Command, QueueName, Settle};
use quorate_state_machine::{Fault, Outcome, QueueView, TimersDue, View};

use super::charged::Step;
use super::reader::CaughtUp;
use crate::error::Unavailable;
use crate::reply_budget::{Charged, Weigh};

/// What one attempt at a read gives. It fails if the queue has overdue timers.
type Attempt<T> = Result<T, TimersDue>;

/// One attempt at a read, in a form that can go to the state thread.
#[derive(Clone)]
struct QueueRead<R> {
    queue: QueueName,
    uses_log_time: bool,
    read: R,
}

impl<R> QueueRead<R> {
    fn run<T>(&self, view: &View<'_>) -> Result<Attempt<Option<T>>, Fault>
    where
        R: Fn(&QueueView<'_>) -> Result<T, Fault>,
    {
        if self.uses_log_time {
            view.in_overdue_queue(&self.queue, &self.read)
        } else {
            view.in_queue(&self.queue, &self.read)
        }
    }
}

impl CaughtUp<'_> {
    /// Runs a small read of a queue. `None` if there is no such queue.
    pub async fn view_queue<T: Send + 'static>(
        self,
        queue: &QueueName,
        read: impl Fn(&QueueView<'_>) -> Result<T, Fault> + Clone + Send + 'static,
    ) -> Result<Option<T>, Unavailable> {
        self.past_overdue_timers(queue, read, |this, read| {
            this.view(move |view| read.run(view))
        })
        .await
    }

    /// Runs a charged read of a queue. `None` if there is no such queue.
    pub async fn view_queue_charged<T: Weigh + Send + 'static>(
        self,
        queue: &QueueName,
        step: Step,
        read: impl Fn(&QueueView<'_>) -> Result<T, Fault> + Clone + Send + 'static,
    ) -> Result<Charged<Option<T>>, Unavailable> {
        let weigh = |found: &Attempt<Option<T>>| found.as_ref().map_or(0, Weigh::weight);
        let attempts = self.past_overdue_timers(queue, read, |this, read| async move {
            let charged =
                this.view_charged(&queue.project, step, move |view| read.run(view), weigh);
            let Charged { value, reservation } = charged.await?;
            Ok(value.map(|value| Charged { value, reservation }))
        });
        attempts.await
    }

    /// Repeats `attempt` until the log has run the queue's overdue timers.
    async fn past_overdue_timers<R: Clone, T, F>(
        mut self,
        queue: &QueueName,
        read: R,
        attempt: impl Fn(Self, QueueRead<R>) -> F,
    ) -> Result<T, Unavailable>
    where
        F: Future<Output = Result<Attempt<T>, Unavailable>>,
    {
        loop {
            let read = QueueRead {
                queue: queue.clone(),
                uses_log_time: self.uses_log_time,
                read: read.clone(),
            };
            if let Ok(result) = attempt(self, read).await? {
                return Ok(result);
            }

            let run_timers = Command {
                queue: Some(queue.clone()),
                action: Some(Action::Settle(Settle {})),
                ..Command::default()
            };
            let is_late = || !self.reader.config.has_time_for_a_step(self.deadline);
            match self.reader.outbox.submit(run_timers, self.deadline).await {
                Ok(Outcome::Unfinished) if self.uses_log_time && is_late() => {
                    return Err(Unavailable::QueueBusy);
                }
                Ok(_) => self.uses_log_time = true,
                // Whether or not the timers were run, the caller's request changed nothing.
                Err(Unavailable::OutcomeUnknown) => return Err(Unavailable::NoLeader),
                Err(other) => return Err(other),
            }
        }
    }
}
