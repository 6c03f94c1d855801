//! The frame around every command on a queue: load it, run its due timers, change it, save it.

use crate::context::ApplyContext;
use crate::outcome::Outcome;
use crate::proto::{QueueName, QueueRecord};
use crate::store::{Fault, NameKey};

/// A queue's record holds its subscribers, and is read and written whole. This many cost as much as
/// another record.
const SUBSCRIBERS_PER_RECORD: usize = 16;

impl ApplyContext<'_> {
    /// Runs `change` on a queue and saves it, or answers `if_missing`. Due timers run first, so
    /// that a read never sees a change together with something that had expired before it.
    ///
    /// `change` may change other queues, but must not call this for its own. Nothing is undone if
    /// it refuses, so it must check before it writes.
    pub fn change_queue(
        &mut self,
        name: &QueueName,
        if_missing: Outcome,
        change: impl FnOnce(&mut Self, &mut QueueRecord) -> Result<Outcome, Fault>,
    ) -> Result<Outcome, Fault> {
        match self.tables.queue(name)? {
            Some(queue) => self.change_loaded(name, queue, true, change),
            None => Ok(if_missing),
        }
    }

    /// The same for the queue that a message moves to, while the one that it leaves is being
    /// changed. If the target's expired messages move too, its timers are left for later: they
    /// could lead back to that queue, or on through any number of others.
    pub(super) fn change_target_of_move(
        &mut self,
        name: &QueueName,
        change: impl FnOnce(&mut Self, &mut QueueRecord) -> Result<Outcome, Fault>,
    ) -> Result<Outcome, Fault> {
        let queue = self.tables.queues.require(&NameKey::of(name))?;
        let runs_timers = queue.queue_for_expired(name).is_none();
        self.change_loaded(name, queue, runs_timers, change)
    }

    fn change_loaded(
        &mut self,
        name: &QueueName,
        mut queue: QueueRecord,
        runs_timers: bool,
        change: impl FnOnce(&mut Self, &mut QueueRecord) -> Result<Outcome, Fault>,
    ) -> Result<Outcome, Fault> {
        self.add_cost(1 + queue.subscribers.len() / SUBSCRIBERS_PER_RECORD);

        let bytes_before = queue.body_bytes;
        if runs_timers {
            self.catch_up(name, &mut queue)?;
        }
        // The change may judge the project's bytes against its quota.
        self.add_to_project(name, 0, queue.body_bytes as i64 - bytes_before as i64)?;
        self.count_queue(name, &mut queue)?;

        let bytes_before = queue.body_bytes;
        let outcome = change(self, &mut queue)?;
        self.add_to_project(name, 0, queue.body_bytes as i64 - bytes_before as i64)?;

        self.save_queue(name, queue)?;
        Ok(outcome)
    }
}
