//! One holder, the order of groups, and deduplication, judged from commands and outcomes alone. So
//! it also judges the runs in which timers are overdue.
//!
//! A message is known here by its position, which no other has, and which changes when it moves.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{
    ChangeVisibility, Command, QueueName, QueueSettings, Receipt, Receive, SendMessages,
};
use quorate_state_machine::{Delivery, Message, Outcome, ReceiptProblem, Refusal, SendResult};

#[derive(Default)]
pub struct Ledger {
    /// All that have been given out, in order.
    pub receipts: Vec<(QueueName, Receipt)>,
    pub met: BTreeSet<&'static str>,
    now_ms: u64,
    queues: HashMap<QueueName, Queue>,
    /// The ordered groups of messages, by id.
    groups: HashMap<u64, u64>,
    last_sent_id: u64,
    /// By position.
    hidden_until_ms: HashMap<u64, u64>,
    /// By the id and the key of a receipt.
    positions: HashMap<(u64, u64), u64>,
}

#[derive(Default)]
struct Queue {
    settings: Option<QueueSettings>,
    /// What the first message with each deduplication key was answered, and when that stops.
    first_sends: HashMap<[u64; 2], (SendResult, u64)>,
    /// For each group, the positions that each claim, pop or receive took of it.
    taken: HashMap<u64, Vec<Vec<u64>>>,
}

impl Ledger {
    /// Gives the ids of the messages that a send has stored.
    pub fn record(&mut self, now_ms: u64, command: &Command, outcome: &Outcome) -> Vec<u64> {
        self.now_ms = now_ms;
        let Some(name) = &command.queue else {
            return Vec::new();
        };
        let queue = self.queues.entry(name.clone()).or_default();
        let settings = queue.settings.unwrap_or(QueueSettings::SQS_DEFAULTS);

        match (command.action.as_ref().unwrap(), outcome) {
            (Action::Send(send), Outcome::Sent(results)) => {
                return self.check_send(name, settings, send, results);
            }
            (_, Outcome::Refused(Refusal::NoDeduplicationId)) => {
                assert!(!settings.deduplicates_by_content);
            }
            (Action::Post(post), Outcome::Posted(ids)) => {
                for (id, message) in ids.iter().zip(&post.messages) {
                    self.groups.entry(id.0).or_insert(message.group);
                }
            }
            (Action::Configure(configure), Outcome::Done | Outcome::QueueCreated) => {
                queue.settings = configure.settings;
            }
            (Action::PurgeQueue(_) | Action::Clear(_), Outcome::Done) => queue.first_sends.clear(),
            (Action::DeleteQueue(_), Outcome::Done) => *queue = Queue::default(),
            (_, Outcome::Claimed(Some(claim))) => self.check_taken(name, claim.messages.iter()),
            (_, Outcome::Popped(messages)) => self.check_taken(name, messages.iter()),
            (Action::Receive(receive), Outcome::Received { deliveries, .. }) => {
                self.check_receive(name, settings, receive, deliveries);
            }
            (Action::ChangeVisibility(change), Outcome::Receipts(results)) => {
                self.note_changes(change, results);
            }
            _ => {}
        }
        Vec::new()
    }

    fn check_send(
        &mut self,
        name: &QueueName,
        settings: QueueSettings,
        send: &SendMessages,
        results: &[SendResult],
    ) -> Vec<u64> {
        let messages = &send.post.as_ref().unwrap().messages;
        let first_sends = &mut self.queues.get_mut(name).unwrap().first_sends;
        let ends_ms = self.now_ms + u64::from(send.deduplication_window_s) * 1000;
        assert_eq!(results.len(), messages.len());

        let mut new_ids = Vec::new();
        for ((message, terms), &result) in messages.iter().zip(&send.terms).zip(results) {
            assert!(!terms.is_keyed_by_content || settings.deduplicates_by_content);
            let is_too_large = terms.size_bytes > settings.message_bytes_max;
            assert_eq!(matches!(result, SendResult::TooLarge { .. }), is_too_large);
            let SendResult::Stored { id, posted_ms } = result else {
                self.met.insert("message too large");
                continue;
            };

            let key = if settings.deduplicates_by_group {
                terms.key_in_group
            } else {
                terms.key_in_queue
            };
            let key = key.map(|key| [key.high, key.low]);
            if let Some(&(first, ends_ms)) = key.and_then(|key| first_sends.get(&key)) {
                if ends_ms > self.now_ms {
                    assert_eq!(result, first, "the answer to a duplicate");
                    self.met.insert(if new_ids.contains(&id.0) {
                        "duplicate within a send"
                    } else {
                        "duplicate"
                    });
                    continue;
                }
                self.met.insert("deduplication id past its window");
            }

            assert!(id.0 > self.last_sent_id, "{id} was taken for a duplicate");
            assert_eq!(posted_ms, self.now_ms);
            self.last_sent_id = id.0;
            new_ids.push(id.0);
            first_sends.extend(key.map(|key| (key, (result, ends_ms))));
            if name.is_fifo() {
                self.groups.insert(id.0, message.group);
            }
        }
        new_ids
    }

    fn check_receive(
        &mut self,
        name: &QueueName,
        settings: QueueSettings,
        receive: &Receive,
        deliveries: &[Delivery],
    ) {
        let is_new = |delivery: &Delivery| receive.secrets.contains(&delivery.receipt.secret);
        if !deliveries.iter().any(is_new) {
            // The repeat of an attempt, by the worker that holds them already.
            for delivery in deliveries {
                assert!(self.receipts.contains(&(name.clone(), delivery.receipt)));
                self.hidden_until_ms.remove(&delivery.message.position);
            }
        }
        self.check_taken(name, deliveries.iter().map(|delivery| &delivery.message));

        let visibility_s = receive.visibility_s.unwrap_or(settings.visibility_s);
        let until_ms = self.now_ms + u64::from(visibility_s) * 1000;
        for delivery in deliveries {
            let receipt = delivery.receipt;
            let position = delivery.message.position;
            self.hidden_until_ms.insert(position, until_ms);
            self.positions.insert((receipt.id, receipt.key), position);
            self.receipts.push((name.clone(), receipt));
        }
    }

    fn check_taken<'a>(&mut self, name: &QueueName, messages: impl Iterator<Item = &'a Message>) {
        let mut by_group = BTreeMap::<u64, Vec<u64>>::new();
        for Message { id, position, .. } in messages {
            let hidden_until_ms = self.hidden_until_ms.get(position);
            assert!(
                hidden_until_ms.is_none_or(|until_ms| *until_ms <= self.now_ms),
                "{id} was delivered while it was in flight"
            );
            if let Some(&group) = self.groups.get(&id.0).filter(|group| **group != 0) {
                by_group.entry(group).or_default().push(*position);
            }
        }

        for (group, positions) in by_group {
            assert!(positions.is_sorted(), "a group came as {positions:?}");
            if positions.len() > 1 {
                self.met.insert("several of a group delivered");
            }

            // These were in the queue all along, so whoever got a later one must have got them too.
            let taken = &mut self.queues.get_mut(name).unwrap().taken;
            let taken = taken.entry(group).or_default();
            for earlier in taken.iter() {
                let was_passed =
                    |position: &u64| Some(position) < earlier.last() && !earlier.contains(position);
                assert!(
                    !positions.iter().any(was_passed),
                    "{earlier:?} overtook one of {positions:?} in {name:?}"
                );
            }
            taken.push(positions);
        }
    }

    fn note_changes(&mut self, command: &ChangeVisibility, results: &[Result<(), ReceiptProblem>]) {
        for (change, result) in command.changes.iter().zip(results) {
            if result.is_ok() {
                let receipt = change.receipt.unwrap();
                let position = self.positions[&(receipt.id, receipt.key)];
                let visibility_s = if command.undelivered {
                    0
                } else {
                    change.visibility_s
                };
                let until_ms = self.now_ms + u64::from(visibility_s) * 1000;
                self.hidden_until_ms.insert(position, until_ms);
            }
        }
    }
}
