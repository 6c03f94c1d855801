//! Works out what each receive, receipt and change of retention must do, and compares that with the
//! messages on the disk. It keeps its own account of receives, and reads none from the records.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{
    ChangeVisibility, Command, MessageRecord, QueueName, QueueSettings, Receipt, Receive,
};
use quorate_state_machine::{Delivery, Outcome, ReceiptProblem};

use crate::property::audit::Stored;
use crate::property::structure::ends_ms;

type ReceiptResult = Result<(), ReceiptProblem>;

/// One command, and the stored messages by id.
pub struct Step<'a> {
    pub now_ms: u64,
    pub command: &'a Command,
    pub outcome: &'a Outcome,
    pub before: &'a BTreeMap<u64, Stored>,
    pub after: &'a BTreeMap<u64, Stored>,
}

impl Step<'_> {
    fn queue(&self) -> &QueueName {
        self.command.queue.as_ref().unwrap()
    }

    fn ms_after(&self, seconds: u32) -> u64 {
        self.now_ms + u64::from(seconds) * 1000
    }

    /// The message, if the command found it alive in its queue.
    fn found(&self, id: u64) -> Option<&Stored> {
        let message = self.before.get(&id)?;
        let is_alive = ends_ms(&message.record) > self.now_ms;
        (is_alive && message.queue.name == *self.queue()).then_some(message)
    }

    /// The living messages that the command has left in its queue.
    fn remaining(&self) -> impl Iterator<Item = &Stored> {
        self.after.values().filter(|message| {
            message.queue.name == *self.queue() && ends_ms(&message.record) > self.now_ms
        })
    }
}

#[derive(Default)]
pub struct Audit {
    pub met: BTreeSet<&'static str>,
    /// By id, for the messages that have been received in the queue that they are in.
    received: BTreeMap<u64, Received>,
    /// The end of each attempt's window, and what it got.
    attempts: HashMap<[u64; 2], (u64, Vec<Receipt>)>,
}

struct Received {
    /// The last is the newest.
    receipts: Vec<Receipt>,
    at_ms: u64,
    hidden_until_ms: u64,
    /// By a change of visibility or a claim, since the last receive.
    is_touched: bool,
}

impl Audit {
    pub fn check(&mut self, step: &Step<'_>) {
        match (step.command.action.as_ref().unwrap(), step.outcome) {
            (Action::Receive(receive), Outcome::Received { deliveries, .. }) => {
                self.check_receive(step, receive, deliveries);
            }
            (Action::DeleteReceived(delete), Outcome::Receipts(results)) => {
                let receipts = delete.receipts.iter();
                let expected: Vec<_> = receipts.map(|one| self.delete(step, one)).collect();
                assert_eq!(*results, expected, "{:?}", step.command);
            }
            (Action::ChangeVisibility(command), Outcome::Receipts(results)) => {
                let indexes = 0..command.changes.len();
                let expected: Vec<_> = indexes.map(|at| self.change(step, command, at)).collect();
                assert_eq!(*results, expected, "{:?}", step.command);
            }
            (_, Outcome::Claimed(None)) => assert_none_is_ready(step),
            _ => {}
        }

        self.check_departures(step);
        self.check_visibility(step);
        self.check_retention(step);
    }

    fn check_receive(&mut self, step: &Step<'_>, receive: &Receive, deliveries: &[Delivery]) {
        let receipts: Vec<_> = deliveries.iter().map(|one| one.receipt).collect();
        let repeated = self.receipts_to_repeat(step);
        if let Some(earlier) = &repeated {
            assert_eq!(receipts, *earlier, "the repeat of an attempt");
        } else if let Some(attempt) = step.command.idempotency
            && !receipts.is_empty()
        {
            let ends_ms = step.ms_after(attempt.window_s);
            self.attempts.insert(attempt.key(), (ends_ms, receipts));
        }

        let mut hides = true;
        for delivery in deliveries {
            let id = delivery.message.id.0;
            let old = step.found(id).expect("a receive gave what was not there");
            let tries = old.record.claim_count + u32::from(repeated.is_none());
            assert_eq!(delivery.message.claim_count, tries);
            assert_nothing_is_before(step, old, deliveries);

            let settings = old.queue.record.setup.and_then(|setup| setup.settings);
            let queue_s = settings.unwrap_or(QueueSettings::SQS_DEFAULTS).visibility_s;
            let hidden_until_ms = step.ms_after(receive.visibility_s.unwrap_or(queue_s));
            hides = hidden_until_ms > step.now_ms;

            let earlier = self.received.remove(&id);
            let mut receipts = earlier.map_or(Vec::new(), |earlier| earlier.receipts);
            assert_eq!(receipts.contains(&delivery.receipt), repeated.is_some());
            receipts.push(delivery.receipt);
            let received = Received {
                receipts,
                at_ms: step.now_ms,
                hidden_until_ms,
                is_touched: false,
            };
            self.received.insert(id, received);
        }

        if repeated.is_none() && hides && deliveries.len() < receive.secrets.len() {
            assert_none_is_ready(step);
        }
    }

    fn receipts_to_repeat(&mut self, step: &Step<'_>) -> Option<Vec<Receipt>> {
        let key = step.command.idempotency?.key();
        let (ends_ms, receipts) = self.attempts.remove(&key)?;
        let is_untouched = |receipt: &Receipt| {
            let received = self.received.get(&receipt.id);
            step.found(receipt.id).is_some()
                && received
                    .is_some_and(|one| !one.is_touched && one.receipts.last() == Some(receipt))
        };
        if ends_ms <= step.now_ms || !receipts.iter().all(is_untouched) {
            self.met.insert("attempt spoilt");
            return None;
        }

        self.met.insert("attempt repeated");
        self.attempts.insert(key, (ends_ms, receipts.clone()));
        Some(receipts)
    }

    /// Whether a receipt may act on its message.
    fn judge(&mut self, step: &Step<'_>, receipt: &Receipt) -> ReceiptResult {
        let received = self.received.get(&receipt.id);
        let is_own = received.is_some_and(|one| one.receipts.contains(receipt));
        let is_current = received.is_some_and(|one| {
            one.receipts.last() == Some(receipt) && one.hidden_until_ms > step.now_ms
        });
        let is_deleted = received.is_some_and(|one| one.receipts.is_empty());
        let left = step.after.get(&receipt.id);

        let (situation, result) = if step.found(receipt.id).is_none() || is_deleted {
            (
                "receipt of a message that has gone",
                Err(ReceiptProblem::Gone),
            )
        } else if !is_own && step.before[&receipt.id].position != receipt.id {
            ("receipt from before a move", Err(ReceiptProblem::Gone))
        } else if !is_own {
            ("receipt invalid", Err(ReceiptProblem::Invalid))
        } else if is_current {
            ("current receipt", Ok(()))
        } else if step.queue().is_fifo() {
            ("receipt timed out", Err(ReceiptProblem::TimedOut))
        } else if left.is_some_and(|message| message.record.claim.is_some()) {
            ("receipt of a claimed message", Err(ReceiptProblem::Gone))
        } else {
            ("old receipt accepted", Ok(()))
        };
        self.met.insert(situation);
        result
    }

    fn delete(&mut self, step: &Step<'_>, receipt: &Receipt) -> ReceiptResult {
        match self.judge(step, receipt) {
            Ok(()) => {
                assert!(!step.after.contains_key(&receipt.id), "{receipt:?} left it");
                self.received.get_mut(&receipt.id).unwrap().receipts.clear();
                Ok(())
            }
            Err(ReceiptProblem::Gone) => Ok(()),
            Err(problem) => Err(problem),
        }
    }

    fn change(&mut self, step: &Step<'_>, command: &ChangeVisibility, at: usize) -> ReceiptResult {
        let change = command.changes[at];
        let receipt = change.receipt.unwrap();
        self.judge(step, &receipt)?;
        let received = self.received.get_mut(&receipt.id).unwrap();

        if command.undelivered {
            let old = &step.before[&receipt.id].record;
            let is_current = received.receipts.last() == Some(&receipt)
                && received.hidden_until_ms > step.now_ms;
            if !is_current || old.claim_count == old.claim_count_on_arrival {
                return Err(ReceiptProblem::TimedOut);
            }
            let tries = step.after[&receipt.id].record.claim_count;
            assert_eq!(tries + 1, old.claim_count);
            received.hidden_until_ms = 0;
            self.met.insert("receive taken back");
            return Ok(());
        }

        let latest_ms = received.at_ms + u64::from(command.hidden_max_s) * 1000;
        let until_ms = step.ms_after(change.visibility_s);
        if change.visibility_s > 0 && until_ms > latest_ms {
            self.met.insert("hidden for too long");
            let seconds_left = (latest_ms.saturating_sub(step.now_ms) / 1000) as u32;
            return Err(ReceiptProblem::TooLong { seconds_left });
        }
        received.hidden_until_ms = until_ms;
        received.is_touched = true;
        Ok(())
    }

    /// Only its expiry takes a message away from a worker, and only its own receipt deletes it.
    fn check_departures(&mut self, step: &Step<'_>) {
        let action = step.command.action.as_ref().unwrap();
        for (id, old) in step.before {
            let new = step.after.get(id);
            if new.is_some_and(|new| new.position == old.position) {
                continue;
            }

            let received = self.received.remove(id);
            let was_in_flight = received
                .as_ref()
                .is_some_and(|one| one.hidden_until_ms > step.now_ms);
            if ends_ms(&old.record) <= step.now_ms {
                self.met
                    .extend(was_in_flight.then_some("expired in flight"));
                continue;
            }

            assert!(!was_in_flight || new.is_none(), "{id} moved in flight");
            self.met.extend(match action {
                Action::DeleteReceived(_) => {
                    assert!(received.is_some_and(|one| one.receipts.is_empty()));
                    None
                }
                Action::Receive(_) => Some("moved by a receive"),
                Action::Sweep(_) => Some("moved by a task"),
                _ => None,
            });
        }
    }

    fn check_visibility(&mut self, step: &Step<'_>) {
        let if_to_come = |until_ms: u64| Some(until_ms).filter(|_| until_ms > step.now_ms);
        for (id, Stored { record, .. }) in step.after {
            let received = self.received.get_mut(id);
            let expected = received.as_ref().map(|one| one.hidden_until_ms);
            let actual = record.is_in_flight.then_some(record.delayed_until_ms);
            assert_eq!(
                actual.and_then(if_to_come),
                expected.and_then(if_to_come),
                "the visibility of {id} after {:?}",
                step.command
            );

            if let Some(received) = received.filter(|_| record.claim.is_some()) {
                received.is_touched = true;
                self.met.insert("claim after a receive");
            }
        }
    }

    /// The queues of these runs are short, so a new retention reaches all messages at once.
    fn check_retention(&mut self, step: &Step<'_>) {
        let changes_metadata = matches!(
            step.command.action,
            Some(Action::Configure(_) | Action::PatchMetadata(_) | Action::ReplaceMetadata(_))
        );
        if !changes_metadata {
            return;
        }

        for (id, new) in step.after {
            let Some(old) = step.found(*id) else { continue };
            let retention_s = new.queue.retention_s();
            let has_changed = retention_s != old.queue.retention_s() && retention_s != 0;
            if has_changed && new.record.follows_retention {
                // A claim may need more.
                let longest_s = new.record.claim.map_or(0, |_| old.record.ttl_s);
                let allowed_s = retention_s..=retention_s.max(longest_s);
                assert!(
                    allowed_s.contains(&new.record.ttl_s),
                    "the retention of {id}"
                );
                self.met.insert("retention changed");
            } else {
                assert_eq!(
                    ends_ms(&new.record),
                    ends_ms(&old.record),
                    "the end of {id}"
                );
            }
        }
    }
}

/// Whatever is before a received message in its group came with it.
fn assert_nothing_is_before(step: &Step<'_>, message: &Stored, deliveries: &[Delivery]) {
    let group = message.record.group;
    for other in step.remaining() {
        let is_before =
            group != 0 && other.record.group == group && other.position < message.position;
        let came_too = |delivery: &Delivery| delivery.message.position == other.position;
        assert!(
            !is_before || deliveries.iter().any(came_too),
            "{:?} overtook {:?}",
            message.record,
            other.record
        );
    }
}

fn assert_none_is_ready(step: &Step<'_>) {
    let mut messages: Vec<_> = step.remaining().collect();
    messages.sort_by_key(|message| message.position);

    let mut groups = BTreeSet::new();
    for Stored { record, .. } in messages {
        let MessageRecord {
            group,
            claim,
            delayed_until_ms,
            ..
        } = *record;
        let is_first = group == 0 || groups.insert(group);
        assert!(
            !is_first || claim.is_some() || delayed_until_ms > step.now_ms,
            "{:?} left {record:?}",
            step.command
        );
    }
}
