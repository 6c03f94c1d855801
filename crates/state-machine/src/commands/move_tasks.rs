//! Move tasks: the redrive of SQS, which goes on in the background at a set rate.
//!
//! A task is part of the state, and the sweeps take its steps. So whichever node leads goes on with
//! it, and no message is moved twice.

use prost::Message as _;

use crate::context::ApplyContext;
use crate::cost::REDRIVE_STEP_MAX;
use crate::outcome::{Outcome, Refusal};
use crate::proto::{
    MoveFailure, MoveStatus, MoveTask, MoveTasks, QueueName, QueueRecord, StartMoveTask,
};
use crate::queue::in_same_project;
use crate::store::{Fault, NameKey};

/// How many tasks a queue remembers. Replicas must agree on all three figures.
const TASKS_KEPT: usize = 10;
/// A task with a rate takes a step no more often than this.
const STEP_INTERVAL_MS: u64 = 100;
/// How late a step may be and still make up for it. After a longer pause there is no burst.
const LATENESS_MAX_MS: u64 = 200;

impl MoveTask {
    /// The time that moving this many messages uses up.
    fn ms_for(&self, messages: u64) -> u64 {
        match self.per_second {
            0 => 0,
            per_second => (messages * 1000).div_ceil(per_second.into()),
        }
    }

    /// The time from one step to the next.
    fn interval_ms(&self) -> u64 {
        match self.per_second {
            0 => 0,
            _ => self.ms_for(1).max(STEP_INTERVAL_MS),
        }
    }

    /// How many messages its rate allows it to move now.
    fn allowance(&mut self, now_ms: u64) -> u64 {
        if self.per_second == 0 {
            return u64::MAX;
        }

        let unused_max_ms = self.interval_ms() + LATENESS_MAX_MS;
        self.paced_to_ms = self.paced_to_ms.max(now_ms.saturating_sub(unused_max_ms));
        now_ms.saturating_sub(self.paced_to_ms) * u64::from(self.per_second) / 1000
    }
}

impl ApplyContext<'_> {
    /// The task ends at the message that is last now, so a cycle cannot keep it going.
    pub fn start_move_task(
        &mut self,
        name: &QueueName,
        start: StartMoveTask,
    ) -> Result<Outcome, Fault> {
        self.change_queue(name, Refusal::NoSuchQueue.into(), |context, queue| {
            if queue.setup().move_due_ms.is_some() {
                return Ok(Refusal::MoveTaskRunning.into());
            }

            let task = MoveTask {
                id: start.id,
                to: start.to,
                per_second: start.per_second,
                started_unix_ms: context.unix_ms_of(context.now_ms),
                to_move: queue.message_count,
                until: queue.first_and_last().map_or(0, |(_, last)| last),
                paced_to_ms: context.now_ms,
                ..MoveTask::default()
            };
            let mut tasks = context.move_tasks_of(name)?;
            tasks.insert(0, task.clone());
            tasks.truncate(TASKS_KEPT);

            context.save_move_tasks(name, queue, tasks);
            Ok(Outcome::MoveTask(task.into()))
        })
    }

    pub fn cancel_move_task(&mut self, name: &QueueName, id: u64) -> Result<Outcome, Fault> {
        self.change_queue(name, Refusal::NoSuchQueue.into(), |context, queue| {
            let mut tasks = context.move_tasks_of(name)?;
            let is_named =
                |task: &&mut MoveTask| task.id == id && task.status() == MoveStatus::Running;
            let Some(task) = tasks.first_mut().filter(is_named) else {
                return Ok(Refusal::NoSuchMoveTask.into());
            };

            task.set_status(MoveStatus::Cancelled);
            let outcome = Outcome::MoveTask(task.clone().into());
            context.save_move_tasks(name, queue, tasks);
            Ok(outcome)
        })
    }

    /// Takes a step of the queue's task, if one is due. It waits for overdue timers, since it must
    /// not revive what has expired.
    pub(super) fn run_move_task(
        &mut self,
        name: &QueueName,
        queue: &mut QueueRecord,
    ) -> Result<(), Fault> {
        let is_due = queue
            .setup()
            .move_due_ms
            .is_some_and(|due_ms| due_ms <= self.now_ms);
        if !is_due || queue.has_due_timers(self.now_ms) {
            return Ok(());
        }

        let mut tasks = self.tables.move_tasks.require(&NameKey::of(name))?.tasks;
        if let Some(task) = tasks.first_mut() {
            self.take_step(name, queue, task)?;
        }
        self.save_move_tasks(name, queue, tasks);
        Ok(())
    }

    fn take_step(
        &mut self,
        name: &QueueName,
        queue: &mut QueueRecord,
        task: &mut MoveTask,
    ) -> Result<(), Fault> {
        let limit = REDRIVE_STEP_MAX.min(self.work_left).max(1);
        let limit = task.allowance(self.now_ms).clamp(1, limit as u64) as usize;
        let first = queue.first_and_last().map_or(u64::MAX, |(first, _)| first);
        let from = [queue.id, first.max(task.after + 1)];
        let batch = self
            .tables
            .messages
            .scan(from, [queue.id, task.until + 1], limit)?;

        let moved_before = task.moved;
        for &([_, position], _) in &batch {
            if let Some(failure) = self.move_for_task(name, queue, task, position)? {
                task.set_status(MoveStatus::Failed);
                task.set_failure(failure);
                return Ok(());
            }
            task.after = position;
        }

        task.paced_to_ms += task.ms_for(task.moved - moved_before);
        if batch.len() < limit || task.after == task.until {
            task.set_status(MoveStatus::Completed);
        }
        Ok(())
    }

    /// A message stays with a worker that has it, and behind any of its group that does.
    fn move_for_task(
        &mut self,
        name: &QueueName,
        queue: &mut QueueRecord,
        task: &mut MoveTask,
        position: u64,
    ) -> Result<Option<MoveFailure>, Fault> {
        let message = self.tables.message_at(queue, position)?;
        if message.record.is_held() || message.record.is_behind_its_group() {
            self.spend_work(1);
            return Ok(None);
        }

        let to = match &task.to {
            Some(to) => to.clone(),
            None => self.tables.source_of(queue, &message.record)?,
        };
        if to.is_empty() {
            return Ok(Some(MoveFailure::UnknownSource));
        }
        let to = in_same_project(name, &to);
        if to == *name || self.tables.queue(&to)?.is_none() {
            return Ok(Some(MoveFailure::NoDestination));
        }

        self.move_as_new(queue, message, &to)?;
        task.moved += 1;
        Ok(None)
    }

    fn move_tasks_of(&self, name: &QueueName) -> Result<Vec<MoveTask>, Fault> {
        let stored = self.tables.move_tasks.get(&NameKey::of(name))?;
        Ok(stored.unwrap_or_default().tasks)
    }

    /// Also sets when the sweeps are to come back. The caller saves the queue.
    fn save_move_tasks(&mut self, name: &QueueName, queue: &mut QueueRecord, tasks: Vec<MoveTask>) {
        let running = tasks
            .first()
            .filter(|task| task.status() == MoveStatus::Running);
        let setup = queue.setup_mut();
        setup.move_due_ms = running.map(|task| task.paced_to_ms + task.interval_ms());

        let tasks = MoveTasks { tasks };
        setup.move_task_bytes = tasks.encoded_len() as u64;
        self.add_cost(tasks.tasks.len());
        self.tables.move_tasks.put(NameKey::of(name), tasks);
    }
}
