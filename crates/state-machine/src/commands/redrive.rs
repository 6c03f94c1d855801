//! Redriving: moves a queue's messages back to the queues that gave up on them, or to a named one,
//! with their tries reset and a new life.

use crate::context::ApplyContext;
use crate::cost::REDRIVE_STEP_MAX;
use crate::outcome::{Outcome, Refusal};
use crate::proto::{QueueName, QueueRecord, Redrive};
use crate::queue::in_same_project;
use crate::store::Fault;

impl ApplyContext<'_> {
    /// One step of a redrive. It ends at the message that was last when it began, so a cycle cannot
    /// keep it going.
    pub fn redrive(&mut self, name: &QueueName, redrive: Redrive) -> Result<Outcome, Fault> {
        if let Some(to) = &redrive.to
            && self.tables.queue(name)?.is_some()
            && let Some(refusal) = self.create_if_missing(&in_same_project(name, to))?
        {
            return Ok(refusal.into());
        }

        self.change_queue(name, Refusal::NoSuchQueue.into(), |context, queue| {
            if queue.has_due_timers(context.now_ms) {
                return Ok(Outcome::Unfinished);
            }
            if !redrive.ids.is_empty() {
                return context.redrive_by_id(name, queue, redrive);
            }
            let Some((first, last)) = queue.first_and_last() else {
                return Ok(Outcome::Redriven {
                    moved: 0,
                    skipped: 0,
                    rest: None,
                });
            };

            let until = redrive.until.unwrap_or(last).min(last);
            let from = [queue.id, first.max(redrive.after.saturating_add(1))];
            let to = [queue.id, until + 1];
            let limit = REDRIVE_STEP_MAX.min(context.work_left).max(1);
            let batch = context.tables.messages.scan(from, to, limit)?;

            let mut moved = 0;
            for &([_, position], _) in &batch {
                if context.redrive_one(name, queue, position, redrive.to.as_deref())? {
                    moved += 1;
                }
            }

            let rest = match batch.last() {
                Some(&([_, after], _)) if after < until && batch.len() == limit => {
                    Some((after, until))
                }
                _ => None,
            };
            Ok(Outcome::Redriven {
                moved,
                skipped: batch.len() as u64 - moved,
                rest,
            })
        })
    }

    /// An id that the queue does not hold counts as skipped.
    fn redrive_by_id(
        &mut self,
        name: &QueueName,
        queue: &mut QueueRecord,
        mut redrive: Redrive,
    ) -> Result<Outcome, Fault> {
        redrive.ids.sort_unstable();
        redrive.ids.dedup();
        self.add_cost(redrive.ids.len());

        // In the queue's order, so that the first of a group makes way for the next.
        let mut positions = Vec::new();
        for &id in &redrive.ids {
            let message = self.tables.message_by_id(queue, id)?;
            positions.extend(message.map(|message| message.position));
        }
        positions.sort_unstable();

        let mut moved = 0;
        for position in positions {
            moved += u64::from(self.redrive_one(name, queue, position, redrive.to.as_deref())?);
        }
        Ok(Outcome::Redriven {
            moved,
            skipped: redrive.ids.len() as u64 - moved,
            rest: None,
        })
    }

    /// Says whether the message moved. A claimed message stays with its worker, and a message stays
    /// behind any of its group that does.
    fn redrive_one(
        &mut self,
        name: &QueueName,
        queue: &mut QueueRecord,
        position: u64,
        to: Option<&str>,
    ) -> Result<bool, Fault> {
        let message = self.tables.message_at(queue, position)?;
        let to = match to {
            Some(to) => to.to_owned(),
            None => self.tables.source_of(queue, &message.record)?,
        };

        let must_stay = to.is_empty()
            || to == name.name
            || message.record.is_held()
            || message.record.is_behind_its_group();
        if must_stay
            || self
                .create_if_missing(&in_same_project(name, &to))?
                .is_some()
        {
            self.spend_work(1);
            return Ok(false);
        }

        self.move_as_untried(queue, message, &in_same_project(name, &to))?;
        Ok(true)
    }
}
