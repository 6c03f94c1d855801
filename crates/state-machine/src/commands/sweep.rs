//! The work that no client asks for: expiry in queues that nobody touches, move tasks, and clearing
//! away what has ended.
//!
//! Apply has no clock, so nothing happens without a log entry. The leader proposes a sweep when
//! [`Machine::next_sweep_ms`](crate::Machine::next_sweep_ms) says so. Each does a bounded amount,
//! and answers [`Outcome::Unfinished`] if there is more.

use crate::context::ApplyContext;
use crate::outcome::Outcome;
use crate::proto::QueueName;
use crate::queue::END_OF_TIME;
use crate::store::Fault;

impl ApplyContext<'_> {
    /// The `Settle` command: one step of one queue's due timers.
    pub fn run_due_timers(&mut self, name: &QueueName) -> Result<Outcome, Fault> {
        // `change_queue` runs them, which leaves only the answer to give.
        self.change_queue(name, Outcome::Done, |context, queue| {
            Ok(done_if(!queue.has_due_timers(context.now_ms)))
        })
    }

    pub fn sweep(&mut self) -> Result<Outcome, Fault> {
        // Half is kept back, so that steady expiry cannot put off the rest for ever.
        let kept_back = self.work_left / 2;
        self.work_left -= kept_back;
        let woke_all = self.wake_queues()?;
        self.work_left += kept_back;

        let did_the_rest =
            self.recount_queues()? && self.forget_old_answers()? && self.empty_deleted_queues()?;
        Ok(done_if(woke_all && did_the_rest))
    }

    /// Runs the timers of the queues whose wake-ups are due. Says whether it reached them all.
    fn wake_queues(&mut self) -> Result<bool, Fault> {
        while let Some(from_ms) = self.globals.wakeups_from_ms
            && from_ms <= self.now_ms
        {
            if self.work_left == 0 {
                return Ok(false);
            }

            let mut first = self.tables.wakeups.scan([from_ms, 0], [u64::MAX, 0], 1)?;
            let Some(([due_ms, _], name)) = first.pop() else {
                self.globals.wakeups_from_ms = None;
                break;
            };

            self.globals.wakeups_from_ms = Some(due_ms);
            if due_ms <= self.now_ms {
                self.wake_queue(&name)?;
                self.spend_work(1);
            }
        }
        Ok(true)
    }

    /// Runs the queue's timers, and takes a step of any other work that it has.
    fn wake_queue(&mut self, name: &QueueName) -> Result<Outcome, Fault> {
        self.change_queue(name, Outcome::Done, |context, queue| {
            context.run_move_task(name, queue)?;
            context.spread_retention(queue)?;
            Ok(Outcome::Done)
        })
    }

    /// To empty a deleted queue is to let everything in it expire. Says whether all are empty.
    fn empty_deleted_queues(&mut self) -> Result<bool, Fault> {
        while let Some(key) = self.globals.next_deleted_queue() {
            let mut queue = self.tables.deleted_queues.require(&key)?;
            let is_emptied = self.run_timers(&QueueName::default(), &mut queue, END_OF_TIME)?;
            queue.assert_consistent();
            if !is_emptied {
                self.tables.deleted_queues.put(key, queue);
                return Ok(false);
            }

            assert!(
                queue.is_empty(),
                "queue {} has contents that no timer ends",
                queue.id
            );
            self.uncount_deleted(&queue)?;
            self.tables.deleted_queues.remove(key);
            self.globals.pop_deleted_queue();
        }
        Ok(true)
    }
}

fn done_if(is_done: bool) -> Outcome {
    if is_done {
        Outcome::Done
    } else {
        Outcome::Unfinished
    }
}
