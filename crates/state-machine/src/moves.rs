//! Moving messages between queues: to a dead-letter queue, and back.

use crate::links::Placed;
use crate::machine::Step;
use crate::proto::{MessageRecord, Metadata, QueueName, QueueRecord, Redrive};
use crate::{Fault, Outcome, Refusal};

/// How many messages one redrive command looks at.
pub(crate) const REDRIVE_STEP_MAX: usize = 512;

/// Where a queue sends the messages that were claimed too often.
pub(crate) struct DeadLetters<'a> {
    from: &'a QueueName,
    to: String,
    claim_count_max: u32,
    ttl_s: Option<u32>,
}

impl<'a> DeadLetters<'a> {
    /// A queue that names itself keeps its messages.
    pub fn of(from: &'a QueueName, queue: &QueueRecord) -> Option<Self> {
        let policy = queue.policy.as_ref()?;
        let to = policy
            .dead_letter_queue
            .as_ref()
            .filter(|to| **to != from.name)?;
        Some(Self {
            claim_count_max: policy.claim_count_max?,
            from,
            to: to.clone(),
            ttl_s: policy.dead_letter_ttl_s,
        })
    }

    /// Only claims in this queue count, so in a cycle of queues a message is delivered at each
    /// stop.
    pub fn takes(&self, message: &MessageRecord) -> bool {
        message.claim_count - message.claim_count_on_arrival >= self.claim_count_max
    }
}

fn beside(queue: &QueueName, name: &str) -> QueueName {
    QueueName {
        project: queue.project.clone(),
        name: name.to_owned(),
    }
}

impl Step<'_> {
    /// False if the dead-letter queue is missing and the project may have no more. The message then
    /// stays in play.
    pub fn can_move_to_dead_letters(&mut self, rule: &DeadLetters<'_>) -> Result<bool, Fault> {
        Ok(!matches!(
            self.create_queue(&beside(rule.from, &rule.to), Metadata::default())?,
            Outcome::Refused(_)
        ))
    }

    pub fn move_to_dead_letters(
        &mut self,
        queue: &mut QueueRecord,
        mut message: Placed,
        rule: &DeadLetters<'_>,
    ) -> Result<(), Fault> {
        self.unlink(queue, &mut message)?;
        queue.totals.get_or_insert_default().dead_lettered += 1;
        self.globals.totals.get_or_insert_default().dead_lettered += 1;
        let mut record = MessageRecord {
            claim_count_on_arrival: message.record.claim_count,
            ..message.record
        };
        if let Some(ttl_s) = rule.ttl_s {
            (record.created_ms, record.ttl_s) = (self.now_ms, ttl_s);
        }
        self.arrive(&beside(rule.from, &rule.to), record, &rule.from.name)
    }

    /// `to` must not be a queue that is being changed.
    fn arrive(
        &mut self,
        to: &QueueName,
        record: MessageRecord,
        dead_letter_of: &str,
    ) -> Result<(), Fault> {
        self.spend(1);
        self.ensure_queue(to)?;
        let arrival = |step: &mut Self, target: &mut QueueRecord| {
            // A new position puts it past the markers of those who are paging through the target.
            let position = step.next_serial();
            step.link(target, Placed { position, record }, dead_letter_of)
                .map(|()| Outcome::Done)
        };
        self.change_queue(to, Outcome::Done, arrival).map(drop)
    }

    /// One step of a redrive. It ends at the message that was last when it began, so a cycle cannot
    /// keep it going.
    pub fn redrive(&mut self, name: &QueueName, redrive: Redrive) -> Result<Outcome, Fault> {
        let finished = Outcome::Redriven {
            moved: 0,
            skipped: 0,
            rest: None,
        };
        if let Some(to) = &redrive.to
            && self.load_queue(name)?.is_some()
            && let refused @ Outcome::Refused(_) =
                self.create_queue(&beside(name, to), Metadata::default())?
        {
            return Ok(refused);
        }
        self.change_queue(name, Refusal::NoSuchQueue.into(), |step, queue| {
            if !queue.is_settled(step.now_ms) {
                return Ok(Outcome::Unfinished);
            }
            let Some((first, last)) = queue.first_and_last() else {
                return Ok(finished);
            };
            let until = redrive.until.unwrap_or(last).min(last);
            let limit = REDRIVE_STEP_MAX.min(step.work_left).max(1);
            let batch = step.tables.messages.scan(
                [queue.id, first.max(redrive.after.saturating_add(1))],
                [queue.id, until + 1],
                limit,
            )?;
            let mut moved = 0;
            for ([_, position], _) in &batch {
                moved +=
                    u64::from(step.redrive_one(name, queue, *position, redrive.to.as_deref())?);
            }
            let after = batch
                .last()
                .map(|([_, position], _)| *position)
                .filter(|&position| position < until && batch.len() == limit);
            Ok(Outcome::Redriven {
                moved,
                skipped: batch.len() as u64 - moved,
                rest: after.map(|after| (after, until)),
            })
        })
    }

    /// A claimed message stays with its worker, and a message stays behind any of its group that
    /// does.
    fn redrive_one(
        &mut self,
        name: &QueueName,
        queue: &mut QueueRecord,
        position: u64,
        to: Option<&str>,
    ) -> Result<bool, Fault> {
        let mut message = self.tables.message_at(queue, position)?;
        let to = match to {
            Some(to) => to.to_owned(),
            None => {
                self.tables
                    .moved
                    .get(&[queue.id, message.record.id])?
                    .unwrap_or_default()
                    .dead_letter_of
            }
        };
        let must_stay = to.is_empty()
            || to == name.name
            || message.record.claim.is_some()
            || message.record.group_previous != 0;
        if must_stay
            || matches!(
                self.create_queue(&beside(name, &to), Metadata::default())?,
                Outcome::Refused(_)
            )
        {
            self.spend(1);
            return Ok(false);
        }
        self.unlink(queue, &mut message)?;
        self.arrive(
            &beside(name, &to),
            MessageRecord {
                claim_count: 0,
                claim_count_on_arrival: 0,
                ..message.record
            },
            "",
        )?;
        Ok(true)
    }
}
