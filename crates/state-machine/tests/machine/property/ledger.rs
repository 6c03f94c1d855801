//! Checks the two main promises from commands and outcomes alone, in case the model shares a
//! mistake.

use std::collections::{HashMap, HashSet};

use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{ClaimId, Command, QueueName};
use quorate_state_machine::{MessageId, Outcome};

use super::sqs;

#[derive(Default)]
pub struct Ledger {
    pub sqs: sqs::Ledger,
    pub message_ids: Vec<u64>,
    pub claim_ids: Vec<ClaimId>,
    claims: HashMap<ClaimId, ClaimTimes>,
    /// A message that expires under a claim may then be delivered from another queue.
    pub has_moves_on_expiry: bool,
    /// Each with a time before which the message cannot expire.
    last_holders: HashMap<MessageId, (ClaimId, u64)>,
    popped: HashSet<MessageId>,
    /// A delete skips the ids that its queue does not hold, so some of these may remain.
    named_in_deletes: HashSet<u64>,
}

struct ClaimTimes {
    queue: Option<QueueName>,
    ttl_s: u32,
    ends_ms: u64,
}

impl Ledger {
    pub fn record(&mut self, now_ms: u64, command: &Command, outcome: &Outcome) {
        let end = |ttl_s: u32| now_ms + u64::from(ttl_s) * 1000;
        let has_key = command.idempotency.is_some();
        let is_kept_claim =
            matches!(outcome, Outcome::Claimed(Some(claim)) if self.claims.contains_key(&claim.id));
        if !is_kept_claim {
            let new_ids = self.sqs.record(now_ms, command, outcome);
            self.message_ids.extend(new_ids);
        }

        match (command.action.as_ref().unwrap(), outcome) {
            // A kept answer delivers nothing anew.
            (_, Outcome::Posted(ids)) if has_key && self.message_ids.contains(&ids[0].0) => {}
            _ if has_key && is_kept_claim => {}
            (_, Outcome::Posted(ids)) => self.message_ids.extend(ids.iter().map(|id| id.0)),
            (_, Outcome::Claimed(Some(claim))) => {
                let times = ClaimTimes {
                    queue: command.queue.clone(),
                    ttl_s: claim.ttl_s,
                    ends_ms: end(claim.ttl_s),
                };
                self.claims.insert(claim.id, times);
                self.claim_ids.push(claim.id);
                for message in &claim.messages {
                    self.assert_available(message.id, now_ms);
                    let left_s = u64::from(message.ttl_s).saturating_sub(message.age_s + 1);
                    self.last_holders
                        .insert(message.id, (claim.id, now_ms + left_s * 1000));
                }
            }
            (_, Outcome::Popped(messages)) => {
                for message in messages {
                    self.assert_available(message.id, now_ms);
                    self.popped.insert(message.id);
                }
            }
            (_, Outcome::Received { deliveries, .. }) => {
                for delivery in deliveries {
                    self.assert_available(delivery.message.id, now_ms);
                }
            }
            (Action::Renew(renew), Outcome::Done) => {
                let times = self
                    .claims
                    .get_mut(&renew.claim.unwrap())
                    .expect("an unknown claim was renewed");
                assert!(times.ends_ms > now_ms, "a claim was renewed after its end");
                times.ttl_s = renew.ttl_s.unwrap_or(times.ttl_s);
                times.ends_ms = end(times.ttl_s);
            }
            (Action::Release(release), Outcome::Done) => {
                if let Some(times) = self.claims.get_mut(&release.claim.unwrap())
                    && times.queue == command.queue
                {
                    times.ends_ms = 0;
                }
            }
            (Action::Delete(delete), Outcome::Done) => self.named_in_deletes.extend(&delete.ids),
            _ => {}
        }
    }

    fn assert_available(&self, id: MessageId, now_ms: u64) {
        assert!(
            !self.popped.contains(&id),
            "{id} was delivered after it was popped"
        );
        if let Some((holder, lives_until_ms)) = self.last_holders.get(&id) {
            let may_have_moved = self.has_moves_on_expiry && *lives_until_ms <= now_ms;
            assert!(
                self.claims[holder].ends_ms <= now_ms || may_have_moved,
                "{id} was delivered while {holder} held it"
            );
        }
    }

    /// For a run in which nothing expired and no queue was emptied.
    pub fn assert_none_lost(&self, remaining: &[MessageId]) {
        for id in self.message_ids.iter().copied().map(MessageId) {
            let copies = remaining.iter().filter(|other| **other == id).count()
                + usize::from(self.popped.contains(&id));
            assert!(copies <= 1, "{id} was duplicated");
            assert!(
                copies == 1 || self.named_in_deletes.contains(&id.0),
                "{id} was lost"
            );
        }
    }
}
