//! Accounts for every message without the model: each one that was posted is deleted, purged,
//! counted as expired or still stored, and none expires before it could be claimed.
//!
//! It replays a log one command at a time, and compares the messages on the disk before and after.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::rc::Rc;

use prost::Message as _;
use quorate_state_machine::metadata::{
    DEAD_LETTER_ON_EXPIRY, DEAD_LETTER_QUEUE, DEFAULT_MESSAGE_DELAY,
};
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::new_message::Due;
use quorate_state_machine::proto::{
    Command, MessageRecord, Metadata, Post, QueueName, QueueRecord,
};
use quorate_state_machine::{Effects, MessageId, Outcome, SendResult};

use super::run::Entry;
use super::sqs::{self, Step};
use super::structure::{ends_ms, name_in, numbers_in};
use crate::replica::{Origin, Replica, stamp};

/// Gives the rare things that it came across.
pub fn check(log: &[Entry]) -> BTreeSet<&'static str> {
    let mut audit = Audit::default();
    let mut now_ms = 0;
    for entry in log {
        // Even a repeat moves the log's time on.
        now_ms = entry.stamp_ms.max(now_ms);
        if entry.outcomes.is_some() {
            for command in &entry.proposal.commands {
                audit.apply(now_ms, command);
            }
        }
    }
    audit.met.extend(audit.sqs.met);
    audit.met
}

#[derive(Default)]
struct Audit {
    replica: Replica,
    origin: Origin,
    now_ms: u64,
    /// By id.
    stored: BTreeMap<u64, Stored>,
    queues: HashMap<u64, Rc<StoredQueue>>,
    posted: BTreeSet<u64>,
    /// When the last delay or schedule that a command of version 2 gave a message ends.
    due_ms: HashMap<u64, u64>,
    moved_on_expiry: BTreeSet<u64>,
    expired: Expired,
    sqs: sqs::Audit,
    met: BTreeSet<&'static str>,
}

pub struct Stored {
    pub queue: Rc<StoredQueue>,
    pub position: u64,
    pub record: MessageRecord,
}

pub struct StoredQueue {
    pub name: QueueName,
    pub record: QueueRecord,
    /// It makes dead letters of what expires.
    must_move: bool,
}

impl StoredQueue {
    pub fn retention_s(&self) -> u32 {
        let policy = self.record.policy.as_ref();
        let own_s = policy.and_then(|policy| policy.default_ttl_s);
        own_s.unwrap_or(self.record.server_ttl_s)
    }
}

/// How many messages the machine has reported as expired.
#[derive(Default)]
struct Expired(u64);

impl Effects for Expired {
    fn messages_expired(&mut self, _: &QueueName, count: u64) {
        self.0 += count;
    }
}

impl Audit {
    fn apply(&mut self, stamp_ms: u64, command: &Command) {
        let expired_before = self.expired.0;
        let proposal = self.origin.propose(vec![command.clone()]);
        let machine = &mut self.replica.machine;
        let applied = machine.apply(stamp(stamp_ms), proposal, true, &mut self.expired);
        let outcome = applied.unwrap().unwrap().remove(0);
        self.now_ms = machine.time().now_ms;
        assert_eq!(machine.totals().1.expired, self.expired.0, "{command:?}");

        let after = self.read_messages();
        let before = std::mem::replace(&mut self.stored, after);
        self.note_arrivals(command, &outcome, &before);
        self.check_departures(command, &outcome, &before, self.expired.0 - expired_before);

        self.sqs.check(&Step {
            now_ms: self.now_ms,
            command,
            outcome: &outcome,
            before: &before,
            after: &self.stored,
        });

        for (id, Stored { record, .. }) in &self.stored {
            // A receipt ends a delay. Once that is over, a retention may be of any length.
            let is_waiting = record.delayed_until_ms > self.now_ms && !record.is_in_flight;
            if record.follows_retention && !is_waiting || record.is_in_flight {
                self.due_ms.remove(id);
            }
            assert!(
                self.due_ms
                    .get(id)
                    .is_none_or(|due_ms| ends_ms(record) > *due_ms),
                "after {command:?}, {record:?} would expire before it could be claimed"
            );
        }
    }

    /// Those of deleted and purged queues are left out, though sweeps have yet to remove them.
    fn read_messages(&mut self) -> BTreeMap<u64, Stored> {
        self.queues.clear();
        let queues = self.replica.records("queues");
        // Both tables are in order of name.
        for ((key, queue), (_, metadata)) in
            queues.into_iter().zip(self.replica.records("metadata"))
        {
            let name = name_in(&key);
            let metadata = Metadata::decode(metadata).unwrap();
            let has_other_target = metadata
                .get(DEAD_LETTER_QUEUE)
                .is_some_and(|target| target.trim_matches('"') != name.name);
            let is_set = metadata.get(DEAD_LETTER_ON_EXPIRY) == Some("true");
            let queue = StoredQueue {
                name,
                record: QueueRecord::decode(queue).unwrap(),
                must_move: is_set && has_other_target,
            };
            self.queues.insert(queue.record.id, queue.into());
        }

        let mut stored = BTreeMap::new();
        for (key, value) in self.replica.records("messages") {
            let [queue_id, position] = numbers_in(&key);
            if let Some(queue) = self.queues.get(&queue_id) {
                let message = Stored {
                    queue: queue.clone(),
                    position,
                    record: MessageRecord::decode(value).unwrap(),
                };
                let id = message.record.id;
                let twin = stored.insert(id, message);
                assert!(twin.is_none(), "message {id} is stored twice");
            }
        }
        stored
    }

    fn note_arrivals(
        &mut self,
        command: &Command,
        outcome: &Outcome,
        before: &BTreeMap<u64, Stored>,
    ) {
        let has_version_2 = self.replica.machine.version() >= 2;
        let mut new_ids = Vec::new();
        match (command.action.as_ref().unwrap(), outcome) {
            (Action::Post(post), Outcome::Posted(ids)) if !self.posted.contains(&ids[0].0) => {
                new_ids.extend(ids.iter().map(|id| id.0));
                if has_version_2 {
                    self.note_delays(command.queue.as_ref().unwrap(), post, ids);
                }
            }
            (Action::Send(_), Outcome::Sent(results)) => {
                for result in results {
                    if let SendResult::Stored { id, .. } = result
                        && self.posted.insert(id.0)
                    {
                        new_ids.push(id.0);
                        let due_ms = self.stored[&id.0].record.delayed_until_ms;
                        self.due_ms.insert(id.0, due_ms);
                    }
                }
            }
            (Action::Release(release), Outcome::Done) if has_version_2 => {
                for (id, old) in before {
                    let delay_s = *release.message_delays_s.get(id).unwrap_or(&release.delay_s);
                    let was_held =
                        old.record.claim == release.claim && ends_ms(&old.record) > self.now_ms;
                    // A claim that had ended, or is another queue's, delays nothing.
                    let is_delayed = self
                        .stored
                        .get(id)
                        .is_some_and(|new| new.record.delayed_until_ms > self.now_ms);
                    if was_held && is_delayed {
                        self.due_ms
                            .insert(*id, self.now_ms + u64::from(delay_s) * 1000);
                    }
                }
            }
            _ => {}
        }

        let appeared: Vec<_> = self
            .stored
            .keys()
            .copied()
            .filter(|id| !before.contains_key(id))
            .collect();
        assert_eq!(appeared, new_ids, "the messages that {command:?} added");
        self.posted.extend(new_ids);
    }

    fn note_delays(&mut self, queue: &QueueName, post: &Post, ids: &[MessageId]) {
        let view = self.replica.machine.view(self.now_ms);
        let metadata = view.metadata(queue).unwrap().unwrap();
        let default_delay_s = metadata
            .get(DEFAULT_MESSAGE_DELAY)
            .map(|text| text.parse::<u32>().unwrap())
            .filter(|delay_s| post.use_policy && *delay_s > 0);

        for (id, new) in ids.iter().zip(&post.messages) {
            let due_ms = match (new.due, default_delay_s) {
                (Some(Due::DeliverAtMs(at_ms)), _) => at_ms,
                (Some(Due::DeliverInS(seconds)), _) => self.now_ms + u64::from(seconds) * 1000,
                (None, Some(seconds)) => {
                    self.now_ms + u64::from(new.delay_s.unwrap_or(seconds)) * 1000
                }
                (None, None) => continue,
            };
            self.due_ms.insert(id.0, due_ms);
        }
    }

    /// A receive in a standard queue gives a dead letter its new queue's retention, from its send.
    fn is_too_old_for_dead_letters(&self, command: &Command, message: &Stored) -> bool {
        let policy = message.queue.record.policy.clone().unwrap_or_default();
        let mut queues = self.queues.values();
        let target =
            queues.find(|queue| Some(&queue.name.name) == policy.dead_letter_queue.as_ref());
        let age_ms = self.now_ms.saturating_sub(message.record.created_ms);

        matches!(command.action, Some(Action::Receive(_)))
            && !message.queue.name.is_fifo()
            && message.record.follows_retention
            && message.record.claim_count > 0
            && target.is_some_and(|target| u64::from(target.retention_s()) * 1000 <= age_ms)
    }

    fn check_departures(
        &mut self,
        command: &Command,
        outcome: &Outcome,
        before: &BTreeMap<u64, Stored>,
        counted: u64,
    ) {
        let mut surely_expired = 0;
        // A delete or a purge runs the timers first, so either may have removed these.
        let mut maybe_expired = 0;
        let mut emptied_queues = BTreeSet::new();

        for (id, old) in before {
            let has_ended = ends_ms(&old.record) <= self.now_ms;
            if let Some(new) = self.stored.get(id) {
                if has_ended && ends_ms(&new.record) > self.now_ms {
                    let is_first = self.moved_on_expiry.insert(*id);
                    self.met.insert(if is_first {
                        "moved on expiry"
                    } else {
                        "moved on expiry again"
                    });
                }
                continue;
            }

            let was_asked_for = match (command.action.as_ref().unwrap(), outcome) {
                (_, Outcome::Popped(popped)) => popped.iter().any(|message| message.id.0 == *id),
                (Action::Delete(delete), Outcome::Done) => delete.ids.contains(id),
                (Action::DeleteReceived(delete), Outcome::Receipts(results)) => {
                    let mut answered = delete.receipts.iter().zip(results);
                    answered.any(|(receipt, result)| receipt.id == *id && result.is_ok())
                }
                (
                    Action::PurgeQueue(_) | Action::Clear(_) | Action::DeleteQueue(_),
                    Outcome::Done,
                ) => {
                    emptied_queues.extend((!has_ended).then_some(old.queue.record.id));
                    true
                }
                _ => false,
            };
            if was_asked_for {
                maybe_expired += u64::from(has_ended);
                continue;
            }

            assert!(
                has_ended || self.is_too_old_for_dead_letters(command, old),
                "{command:?} lost {:?}",
                old.record
            );
            assert!(
                !old.queue.must_move || self.replica.machine.version() < 2,
                "{command:?} dropped {:?}, which should be a dead letter",
                old.record
            );
            surely_expired += 1;
            self.met.insert("expired");
            self.met.extend(
                self.due_ms
                    .contains_key(id)
                    .then_some("expired after a delay"),
            );
        }

        assert!(
            emptied_queues.len() <= 1,
            "{command:?} emptied another queue too"
        );
        assert!(
            (surely_expired..=surely_expired + maybe_expired).contains(&counted),
            "{command:?} dropped {surely_expired} messages, and counted {counted} as expired"
        );
    }
}
