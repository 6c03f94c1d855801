//! Keeps the answers to commands that came with a key, so that a repeat gets the same one and
//! changes nothing.

use prost::Message as _;

use crate::context::ApplyContext;
use crate::cost::records_in;
use crate::ids::{INTERNAL_PROJECT, MessageId};
use crate::outcome::{ClaimView, Details, Message, Outcome, Refusal};
use crate::proto::{Idempotency, KeptAnswer, KeptDetails, KeptMessage, MovedRecord, QueueName};
use crate::queue::{RECORD_BYTES, lower_bound_to};
use crate::store::Fault;

impl KeptAnswer {
    /// Answers from before version 2 have copies of their bodies, and count towards no project.
    fn shares_bodies(&self) -> bool {
        !self.project.is_empty()
    }

    fn stored_bytes(&self) -> i64 {
        RECORD_BYTES as i64 + self.encoded_len() as i64
    }

    fn records(&self) -> usize {
        self.messages.len() + self.receipts.len() + records_in(self.encoded_len())
    }
}

impl ApplyContext<'_> {
    /// Gives the answer that is kept under the key, or else calls `run` and keeps its answer.
    ///
    /// A command that changed nothing leaves no answer, so its repeat is run anew. So is one whose
    /// answer is no longer true.
    pub fn run_once(
        &mut self,
        name: &QueueName,
        idempotency: Idempotency,
        run: impl FnOnce(&mut Self) -> Result<Outcome, Fault>,
    ) -> Result<Outcome, Fault> {
        let project = name.project.as_str();
        let is_true = |context: &Self, answer: &KeptAnswer| Ok(!context.is_outdated(name, answer)?);
        if let Some(answer) = self.find_answer(idempotency.key(), is_true)? {
            if answer.fingerprint != idempotency.fingerprint {
                return Ok(Refusal::KeyReused.into());
            }
            return self.repeat_answer(answer);
        }

        // The repeat may come to any node. So every replica shares the bodies, or else has to read
        // them to copy them.
        let shares_bodies = self.has_version_2() && project != INTERNAL_PROJECT;
        let with_bodies = self.with_bodies;
        self.with_bodies |= !shares_bodies;
        self.keeps_shared_answer = shares_bodies;
        let outcome = run(self)?;
        self.keeps_shared_answer = false;
        self.with_bodies = with_bodies;

        self.keep_answer(project, idempotency, &outcome, shares_bodies)?;
        Ok(outcome)
    }

    /// Whether the answer's claim has ended, or the queue of its post has been deleted.
    fn is_outdated(&self, name: &QueueName, answer: &KeptAnswer) -> Result<bool, Fault> {
        if !self.has_version_2() {
            return Ok(false);
        }
        let Some(queue) = self.tables.queue(name)? else {
            return Ok(true);
        };

        match answer.claim {
            Some(claim) => Ok(self
                .tables
                .live_claim(&queue, claim, self.now_ms)?
                .is_none()),
            None => Ok(answer
                .posted
                .first()
                .is_some_and(|&id| id < queue.birth_serial())),
        }
    }

    fn keep_answer(
        &mut self,
        project: &str,
        idempotency: Idempotency,
        outcome: &Outcome,
        shares_bodies: bool,
    ) -> Result<(), Fault> {
        let mut answer = KeptAnswer {
            fingerprint: idempotency.fingerprint,
            ends_ms: self.ms_after(idempotency.window_s),
            ..KeptAnswer::default()
        };
        match outcome {
            Outcome::Posted(ids) => answer.posted = ids.iter().map(|id| id.0).collect(),
            Outcome::Claimed(Some(claim)) => {
                answer.claim = Some(claim.id);
                answer.claim_ttl_s = claim.ttl_s;
                for message in &claim.messages {
                    let kept = self.kept_message(message, shares_bodies)?;
                    answer.messages.push(kept);
                }
            }
            _ => return Ok(()),
        }

        if shares_bodies {
            answer.project = project.into();
        }
        self.store_answer(idempotency.key(), answer)
    }

    /// The answer under a key, if its window is open and `is_true` holds of it. Any other is
    /// forgotten, so that the key can take a new one.
    pub(super) fn find_answer(
        &mut self,
        key: [u64; 2],
        is_true: impl FnOnce(&Self, &KeptAnswer) -> Result<bool, Fault>,
    ) -> Result<Option<KeptAnswer>, Fault> {
        let Some(answer) = self.tables.answers.get(&key)? else {
            return Ok(None);
        };
        self.add_cost(answer.records() + answer.posted.len());

        if answer.ends_ms > self.now_ms && is_true(self, &answer)? {
            return Ok(Some(answer));
        }
        self.forget_answer(key, answer.ends_ms)?;
        Ok(None)
    }

    /// The key must hold no answer. Sweeps remove this one when it ends.
    pub(super) fn store_answer(
        &mut self,
        key @ [high, low]: [u64; 2],
        answer: KeptAnswer,
    ) -> Result<(), Fault> {
        if answer.shares_bodies() {
            self.add_answer_bytes(&answer.project, answer.stored_bytes())?;
        }
        self.add_cost(answer.records());

        let ends_ms = answer.ends_ms;
        self.tables.answers.insert(key, answer);
        self.tables.answer_ends.insert([ends_ms, high, low], ());
        lower_bound_to(&mut self.globals.answers_from_ms, ends_ms);
        self.effects.answer_kept(key);
        Ok(())
    }

    fn kept_message(&self, message: &Message, shares_body: bool) -> Result<KeptMessage, Fault> {
        let mut kept = KeptMessage {
            id: message.id.0,
            position: message.position,
            ttl_s: message.ttl_s,
            age_s: message.age_s,
            claim_count: message.claim_count,
            key_id: message.key_id,
            ..KeptMessage::default()
        };

        if shares_body {
            kept.details = message.details.as_deref().map(KeptDetails::from);
            kept.body_bytes = self.tables.shared_bodies.require(&[kept.id])?.body_bytes;
        } else {
            kept.body = message.body.clone();
        }
        Ok(kept)
    }

    fn repeat_answer(&mut self, mut answer: KeptAnswer) -> Result<Outcome, Fault> {
        if !self.has_reply_budget() {
            return Ok(Outcome::Unfinished);
        }

        let reads_bodies = answer.shares_bodies() && self.with_bodies;
        for message in &mut answer.messages {
            self.reply_bytes += message.body.len() as u64 + u64::from(message.body_bytes);
            let error_bytes = message.details.as_ref().map_or(0, |kept| kept.error.len());
            self.reply_bytes += error_bytes as u64;
            if reads_bodies {
                message.body = self.tables.bodies.require(&[message.id])?;
            }
        }
        Ok(answer.into())
    }

    /// Gives the work that it took.
    fn forget_answer(&mut self, key @ [high, low]: [u64; 2], ends_ms: u64) -> Result<usize, Fault> {
        let mut work = 1;
        if self.has_version_2() {
            let answer = self.tables.answers.require(&key)?;
            work = answer.records();
            if answer.shares_bodies() {
                for message in &answer.messages {
                    self.release_shared_body(message.id)?;
                }
                self.add_answer_bytes(&answer.project, -answer.stored_bytes())?;
            }
        }

        self.tables.answers.remove(key);
        self.tables.answer_ends.remove([ends_ms, high, low]);
        Ok(work)
    }

    /// Says whether all that have run out are gone.
    pub(super) fn forget_old_answers(&mut self) -> Result<bool, Fault> {
        let from = match self.globals.answers_from_ms {
            Some(from_ms) if from_ms <= self.now_ms => [from_ms, 0, 0],
            _ => return Ok(true),
        };

        // One more than the work allows, to learn the new lower bound.
        let limit = self.work_left + 1;
        let ends = self
            .tables
            .answer_ends
            .scan(from, [u64::MAX, 0, 0], limit)?;

        self.globals.answers_from_ms = None;
        for ([ends_ms, high, low], ()) in ends {
            if ends_ms > self.now_ms || self.work_left == 0 {
                self.globals.answers_from_ms = Some(ends_ms);
                return Ok(ends_ms > self.now_ms);
            }
            let work = self.forget_answer([high, low], ends_ms)?;
            self.spend_work(work);
        }
        Ok(true)
    }
}

impl From<KeptAnswer> for Outcome {
    fn from(answer: KeptAnswer) -> Self {
        let Some(claim) = answer.claim else {
            return Self::Posted(answer.posted.into_iter().map(MessageId).collect());
        };

        let messages = answer.messages.into_iter().map(|kept| Message {
            id: MessageId(kept.id),
            position: kept.position,
            ttl_s: kept.ttl_s,
            age_s: kept.age_s,
            claim: Some(claim),
            claim_count: kept.claim_count,
            key_id: kept.key_id,
            body: kept.body,
            details: kept.details.map(|details| Box::new(details.into())),
        });
        Self::Claimed(Some(ClaimView {
            id: claim,
            ttl_s: answer.claim_ttl_s,
            age_s: 0,
            messages: messages.collect(),
        }))
    }
}

impl From<&Details> for KeptDetails {
    fn from(details: &Details) -> Self {
        let dead_letter = details.dead_letter.as_ref();
        let moved = dead_letter.map(|dead_letter| MovedRecord {
            dead_letter_of: dead_letter.queue.clone(),
            reason: dead_letter.reason.into(),
            at_ms: dead_letter.at_ms,
            ..MovedRecord::default()
        });
        Self {
            priority: details.priority,
            deliver_at_ms: details.deliver_at_ms,
            error: details.error.clone(),
            moved,
            tries_on_arrival: dead_letter.map_or(0, |dead_letter| dead_letter.tries),
        }
    }
}

impl From<KeptDetails> for Details {
    fn from(kept: KeptDetails) -> Self {
        Self {
            priority: kept.priority,
            deliver_at_ms: kept.deliver_at_ms,
            error: kept.error,
            dead_letter: kept
                .moved
                .and_then(|moved| moved.into_dead_letter(kept.tries_on_arrival)),
            ..Self::default()
        }
    }
}
