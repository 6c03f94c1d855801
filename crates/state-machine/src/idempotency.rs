//! Keeps the answers to commands that came with a key, so that a repeat gets the same one and
//! changes nothing.

use bytes::Bytes;
use prost::Message as _;

use crate::cost::records_in;
use crate::machine::Step;
use crate::proto::{Idempotency, KeptAnswer, KeptMessage};
use crate::quota::RECORD_BYTES;
use crate::tables::Tables;
use crate::timers::lower;
use crate::{ClaimView, Fault, INTERNAL_PROJECT, Message, MessageId, Outcome, Refusal, View};

impl Idempotency {
    pub fn key(&self) -> [u64; 2] {
        [self.key_high, self.key_low]
    }
}

impl KeptAnswer {
    /// Answers from before version 2 have copies of their bodies, and count towards no project.
    fn shares_bodies(&self) -> bool {
        !self.project.is_empty()
    }

    fn stored_bytes(&self) -> i64 {
        RECORD_BYTES as i64 + self.encoded_len() as i64
    }

    fn records(&self) -> usize {
        self.messages.len() + records_in(self.encoded_len())
    }

    pub(crate) fn memory_bytes(&self) -> usize {
        self.encoded_len() + size_of_val(&*self.posted) + size_of_val(&*self.messages)
    }
}

impl Tables {
    fn kept_answer(&self, key: [u64; 2], now_ms: u64) -> Result<Option<KeptAnswer>, Fault> {
        Ok(self
            .answers
            .get(&key)?
            .filter(|answer| answer.ends_ms > now_ms))
    }
}

impl View<'_> {
    pub fn has_answer(&self, idempotency: &Idempotency) -> Result<bool, Fault> {
        Ok(self
            .tables
            .kept_answer(idempotency.key(), self.now_ms)?
            .is_some())
    }
}

impl Step<'_> {
    /// A command that changed nothing leaves no answer, so its repeat is a new try.
    pub fn run_once(
        &mut self,
        project: &str,
        idempotency: Idempotency,
        run: impl FnOnce(&mut Self) -> Result<Outcome, Fault>,
    ) -> Result<Outcome, Fault> {
        let key @ [high, low] = idempotency.key();
        if let Some(answer) = self.tables.answers.get(&key)? {
            self.touch(answer.records() + answer.posted.len());
            if answer.ends_ms <= self.now_ms {
                self.forget_answer([answer.ends_ms, high, low])?;
            } else if answer.fingerprint != idempotency.fingerprint {
                return Ok(Refusal::KeyReused.into());
            } else {
                return self.repeat(answer);
            }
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

        let ends_ms = self.now_ms + u64::from(idempotency.window_s) * 1000;
        let mut answer = KeptAnswer {
            fingerprint: idempotency.fingerprint,
            ends_ms,
            ..KeptAnswer::default()
        };
        match &outcome {
            Outcome::Posted(ids) => answer.posted = ids.iter().map(|id| id.0).collect(),
            Outcome::Claimed(Some(claim)) => {
                answer.claim = Some(claim.id);
                answer.claim_ttl_s = claim.ttl_s;
                let kept = claim
                    .messages
                    .iter()
                    .map(|message| self.keep(message, shares_bodies));
                answer.messages = kept.collect::<Result<_, _>>()?;
            }
            _ => return Ok(outcome),
        }
        if shares_bodies {
            answer.project = project.into();
            self.add_answer_bytes(project, answer.stored_bytes())?;
        }
        self.touch(answer.records());
        self.tables.answers.insert(key, answer);
        self.tables.answer_ends.insert([ends_ms, high, low], ());
        lower(&mut self.globals.answers_from_ms, ends_ms);
        self.effects.answer_kept(key);
        Ok(outcome)
    }

    fn keep(&self, message: &Message, shares_body: bool) -> Result<KeptMessage, Fault> {
        let Message {
            id: MessageId(id),
            position,
            ttl_s,
            age_s,
            claim_count,
            key_id,
            ..
        } = *message;
        let kept = KeptMessage {
            id,
            position,
            ttl_s,
            age_s,
            claim_count,
            key_id,
            ..KeptMessage::default()
        };
        Ok(match shares_body {
            true => KeptMessage {
                body_bytes: self.tables.shared_bodies.require(&[id])?.body_bytes,
                ..kept
            },
            false => KeptMessage {
                body: Bytes::clone(&message.body),
                ..kept
            },
        })
    }

    fn repeat(&mut self, mut answer: KeptAnswer) -> Result<Outcome, Fault> {
        if !self.has_reply_room() {
            return Ok(Outcome::Unfinished);
        }
        let reads_bodies = answer.shares_bodies() && self.with_bodies;
        for message in &mut answer.messages {
            self.reply_bytes += message.body.len() as u64 + u64::from(message.body_bytes);
            if reads_bodies {
                message.body = self.tables.bodies.require(&[message.id])?;
            }
        }
        Ok(answer.into())
    }

    /// Gives the work that it took.
    fn forget_answer(&mut self, end @ [_, high, low]: [u64; 3]) -> Result<usize, Fault> {
        let mut work = 1;
        if self.has_version_2() {
            let answer = self.tables.answers.require(&[high, low])?;
            work = answer.records();
            if answer.shares_bodies() {
                answer
                    .messages
                    .iter()
                    .try_for_each(|message| self.release_shared_body(message.id))?;
                self.add_answer_bytes(&answer.project, -answer.stored_bytes())?;
            }
        }
        self.tables.answers.remove([high, low]);
        self.tables.answer_ends.remove(end);
        Ok(work)
    }

    /// Says whether all that have run out are gone.
    pub fn forget_old_answers(&mut self) -> Result<bool, Fault> {
        let Some(from_ms) = self
            .globals
            .answers_from_ms
            .filter(|&from_ms| from_ms <= self.now_ms)
        else {
            return Ok(true);
        };
        self.globals.answers_from_ms = None;
        for (end @ [ends_ms, ..], ()) in
            self.tables
                .answer_ends
                .scan([from_ms, 0, 0], [u64::MAX, 0, 0], self.work_left + 1)?
        {
            if ends_ms > self.now_ms || self.work_left == 0 {
                self.globals.answers_from_ms = Some(ends_ms);
                return Ok(ends_ms > self.now_ms);
            }
            let work = self.forget_answer(end)?;
            self.spend(work);
        }
        Ok(true)
    }
}

impl From<KeptAnswer> for Outcome {
    fn from(answer: KeptAnswer) -> Self {
        let Some(claim) = answer.claim else {
            return Self::Posted(answer.posted.into_iter().map(MessageId).collect());
        };
        let messages = answer.messages.into_iter().map(
            |KeptMessage {
                 id,
                 position,
                 ttl_s,
                 age_s,
                 claim_count,
                 key_id,
                 body,
                 ..
             }| Message {
                id: MessageId(id),
                position,
                ttl_s,
                age_s,
                claim: Some(claim),
                claim_count,
                key_id,
                body,
            },
        );
        Self::Claimed(Some(ClaimView {
            id: claim,
            ttl_s: answer.claim_ttl_s,
            age_s: 0,
            messages: messages.collect(),
        }))
    }
}
