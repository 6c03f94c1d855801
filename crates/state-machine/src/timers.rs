//! Expiry, in bounded steps.
//!
//! Each queue has its own timers, so one queue's overdue work never stands in another's way. A
//! queue is *settled* at a time when none of its timers is due. [`overdue`](crate::overdue) serves
//! one that is not.

use crate::machine::Step;
use crate::proto::{QueueName, QueueRecord};
use crate::{Fault, Outcome};

/// Running the timers until then ends everything.
pub(crate) const FOR_EVER: u64 = u64::MAX;

/// The numbers are part of the data format.
#[derive(Clone, Copy)]
#[allow(clippy::enum_variant_names)]
pub(crate) enum Timer {
    MessageEnds = 1,
    ClaimEnds = 2,
    DelayEnds = 3,
}

impl QueueRecord {
    /// No timer of the queue is earlier than this.
    pub(crate) fn timers_from_ms(&self) -> Option<u64> {
        let bounds = [
            self.message_ends_from_ms,
            self.claim_ends_from_ms,
            self.delay_ends_from_ms,
        ];
        bounds
            .into_iter()
            .flatten()
            .chain(self.subscribers.iter().map(|subscriber| subscriber.ends_ms))
            .min()
    }

    pub(crate) fn is_settled(&self, now_ms: u64) -> bool {
        self.timers_from_ms().is_none_or(|due_ms| due_ms > now_ms)
    }

    /// How many timers of a kind there are, and their lower bound.
    fn timers(&mut self, kind: Timer) -> (u64, &mut Option<u64>) {
        match kind {
            Timer::MessageEnds => (self.message_count, &mut self.message_ends_from_ms),
            Timer::ClaimEnds => (self.claim_count, &mut self.claim_ends_from_ms),
            Timer::DelayEnds => (self.delayed_count, &mut self.delay_ends_from_ms),
        }
    }
}

pub(crate) fn lower(bound: &mut Option<u64>, to: u64) {
    *bound = Some(bound.map_or(to, |bound| bound.min(to)));
}

impl Step<'_> {
    pub fn set_timer(&mut self, queue: &mut QueueRecord, kind: Timer, at_ms: u64, subject: u64) {
        lower(queue.timers(kind).1, at_ms);
        self.tables
            .timers
            .insert([queue.id, kind as u64, at_ms, subject], ());
    }

    /// Call it after lowering the count of the timer's subjects.
    pub fn cancel_timer(&mut self, queue: &mut QueueRecord, kind: Timer, at_ms: u64, subject: u64) {
        if let (0, from_ms) = queue.timers(kind) {
            *from_ms = None;
        }
        self.tables
            .timers
            .remove([queue.id, kind as u64, at_ms, subject]);
    }

    /// Runs the timers due by `until_ms` while work is left, and says whether that settled the
    /// queue.
    pub fn run_timers(&mut self, queue: &mut QueueRecord, until_ms: u64) -> Result<bool, Fault> {
        self.end_subscriptions(queue, |subscriber| subscriber.ends_ms <= until_ms)?;
        Ok(self.run_timers_of(queue, Timer::MessageEnds, until_ms)?
            && self.run_timers_of(queue, Timer::ClaimEnds, until_ms)?
            && self.run_timers_of(queue, Timer::DelayEnds, until_ms)?)
    }

    pub fn run_timers_of(
        &mut self,
        queue: &mut QueueRecord,
        kind: Timer,
        until_ms: u64,
    ) -> Result<bool, Fault> {
        // Most steps find few timers due, so the scans start small.
        let mut batch_size = 4;
        while let (count, &mut Some(from_ms)) = queue.timers(kind)
            && from_ms <= until_ms
        {
            if self.work_left == 0 {
                return Ok(false);
            }
            let (from, to) = (
                [queue.id, kind as u64, from_ms, 0],
                [queue.id, kind as u64 + 1, 0, 0],
            );
            let timers = self
                .tables
                .timers
                .scan(from, to, batch_size.min(count as usize))?;
            if timers.is_empty() {
                return Err(Fault::Damaged(format!(
                    "queue {} has lost timers",
                    queue.id
                )));
            }
            for ([_, _, at_ms, subject], ()) in timers {
                *queue.timers(kind).1 = Some(at_ms);
                if at_ms > until_ms || self.work_left == 0 {
                    break;
                }
                self.fire(queue, kind, subject, until_ms == FOR_EVER)?;
            }
            batch_size = (batch_size * 8).min(self.work_left + 1);
        }
        Ok(true)
    }

    pub fn fire(
        &mut self,
        queue: &mut QueueRecord,
        kind: Timer,
        subject: u64,
        is_forced: bool,
    ) -> Result<(), Fault> {
        self.spend(1);
        match kind {
            Timer::MessageEnds => {
                for totals in [&mut queue.totals, &mut self.globals.totals] {
                    totals.get_or_insert_default().expired += u64::from(!is_forced);
                }
                self.destroy(queue, self.tables.message_at(queue, subject)?)?;
            }
            Timer::DelayEnds => self.set_free(queue, self.tables.message_at(queue, subject)?, 0),
            Timer::ClaimEnds => {
                let claim = self.tables.claims.require(&[queue.id, subject])?;
                self.spend(claim.positions.len());
                self.end_claim(queue, subject, &claim, |_| 0)?;
            }
        }
        Ok(())
    }

    pub fn schedule_wakeup(&mut self, name: &QueueName, queue: &mut QueueRecord) {
        // A queue that is still overdue goes to the back, so that the sweeps reach the others
        // meanwhile.
        let earliest_ms = if self.has_version_2() { self.now_ms } else { 0 };
        let due_ms = queue.timers_from_ms().map(|due_ms| due_ms.max(earliest_ms));
        if due_ms == queue.wakeup_ms {
            return;
        }
        self.cancel_wakeup(queue);
        if let Some(due_ms) = due_ms {
            self.tables.wakeups.insert([due_ms, queue.id], name.clone());
            lower(&mut self.globals.wakeups_from_ms, due_ms);
            queue.wakeup_ms = Some(due_ms);
        }
    }

    pub fn cancel_wakeup(&mut self, queue: &mut QueueRecord) {
        if let Some(due_ms) = queue.wakeup_ms.take() {
            self.tables.wakeups.remove([due_ms, queue.id]);
        }
    }

    pub fn settle(&mut self, name: &QueueName) -> Result<Outcome, Fault> {
        self.change_queue(name, Outcome::Done, |step, queue| {
            Ok(if queue.is_settled(step.now_ms) {
                Outcome::Done
            } else {
                Outcome::Unfinished
            })
        })
    }

    pub fn sweep(&mut self) -> Result<Outcome, Fault> {
        // Half is kept back, so that steady expiry cannot put off the rest for ever.
        let kept_back = self.work_left / 2;
        self.work_left -= kept_back;
        let woke_all = self.wake_queues()?;
        self.work_left += kept_back;
        Ok(
            if self.recount_queues()?
                && self.forget_old_answers()?
                && self.empty_graves()?
                && woke_all
            {
                Outcome::Done
            } else {
                Outcome::Unfinished
            },
        )
    }

    fn wake_queues(&mut self) -> Result<bool, Fault> {
        while let Some(from_ms) = self
            .globals
            .wakeups_from_ms
            .filter(|&from_ms| from_ms <= self.now_ms)
        {
            if self.work_left == 0 {
                return Ok(false);
            }
            let first = self
                .tables
                .wakeups
                .scan([from_ms, 0], [u64::MAX, 0], 1)?
                .pop();
            self.globals.wakeups_from_ms = first.as_ref().map(|([due_ms, _], _)| *due_ms);
            if let Some((_, name)) = first.filter(|([due_ms, _], _)| *due_ms <= self.now_ms) {
                self.settle(&name)?;
                self.spend(1);
            }
        }
        Ok(true)
    }

    /// To empty a dead queue is to let everything in it expire.
    fn empty_graves(&mut self) -> Result<bool, Fault> {
        while self.globals.graves_emptied < self.globals.graves_dug {
            let key = [self.globals.graves_emptied];
            let mut queue = self.tables.graves.require(&key)?;
            let is_emptied = self.run_timers(&mut queue, FOR_EVER)?;
            queue.assert_consistent();
            if !is_emptied {
                self.tables.graves.put(key, queue);
                return Ok(false);
            }
            assert!(
                queue.is_empty(),
                "queue {} has contents that no timer ends",
                queue.id
            );
            self.uncount_deleted(&queue)?;
            self.tables.graves.remove(key);
            self.globals.graves_emptied += 1;
        }
        Ok(true)
    }
}
