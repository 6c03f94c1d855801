//! Keeps the answers to commands that came with a key, so that a repeat gets the same one and changes nothing.

use bytes::Bytes;

use crate::machine::Step;
use crate::proto::{Idempotency, KeptAnswer, KeptMessage};
use crate::tables::Tables;
use crate::timers::lower;
use crate::{ClaimView, Fault, Message, MessageId, Outcome, Refusal, View};

impl Idempotency {
    pub fn key(&self) -> [u64; 2] {
        [self.key_high, self.key_low]
    }
}

impl Tables {
    fn kept_answer(&self, key: [u64; 2], now_ms: u64) -> Result<Option<KeptAnswer>, Fault> {
        Ok(self.answers.get(&key)?.filter(|answer| answer.ends_ms > now_ms))
    }
}

impl View<'_> {
    pub fn has_answer(&self, idempotency: &Idempotency) -> Result<bool, Fault> {
        Ok(self.tables.kept_answer(idempotency.key(), self.now_ms)?.is_some())
    }
}

impl Step<'_> {
    /// A command that changed nothing leaves no answer, so its repeat is a new try.
    pub fn run_once(
        &mut self,
        idempotency: Idempotency,
        run: impl FnOnce(&mut Self) -> Result<Outcome, Fault>,
    ) -> Result<Outcome, Fault> {
        let key @ [high, low] = idempotency.key();
        match self.tables.answers.get(&key)? {
            Some(answer) if answer.ends_ms <= self.now_ms => self.forget_answer([answer.ends_ms, high, low]),
            Some(answer) if answer.fingerprint != idempotency.fingerprint => return Ok(Refusal::KeyReused.into()),
            Some(_) if !self.has_reply_room() => return Ok(Outcome::Unfinished),
            Some(answer) => {
                self.reply_bytes += answer.messages.iter().map(|message| message.body.len() as u64).sum::<u64>();
                return Ok(answer.into());
            }
            None => {}
        }
        // Every replica keeps the bodies, since the repeat may come to any node.
        let with_bodies = std::mem::replace(&mut self.with_bodies, true);
        let outcome = run(self)?;
        self.with_bodies = with_bodies;

        let ends_ms = self.now_ms + u64::from(idempotency.window_s) * 1000;
        let mut answer = KeptAnswer { fingerprint: idempotency.fingerprint, ends_ms, ..KeptAnswer::default() };
        match &outcome {
            Outcome::Posted(ids) => answer.posted = ids.iter().map(|id| id.0).collect(),
            Outcome::Claimed(Some(claim)) => {
                (answer.claim, answer.claim_ttl_s) = (Some(claim.id), claim.ttl_s);
                answer.messages = claim.messages.iter().map(keep).collect();
            }
            _ => return Ok(outcome),
        }
        self.tables.answers.insert(key, answer);
        self.tables.answer_ends.insert([ends_ms, high, low], ());
        lower(&mut self.globals.answers_from_ms, ends_ms);
        self.effects.answer_kept(key);
        Ok(outcome)
    }

    fn forget_answer(&mut self, end @ [_, high, low]: [u64; 3]) {
        self.tables.answers.remove([high, low]);
        self.tables.answer_ends.remove(end);
    }

    /// Says whether all that have run out are gone.
    pub fn forget_old_answers(&mut self) -> Result<bool, Fault> {
        let Some(from_ms) = self.globals.answers_from_ms.filter(|&from_ms| from_ms <= self.now_ms) else {
            return Ok(true);
        };
        self.globals.answers_from_ms = None;
        for (end @ [ends_ms, ..], ()) in
            self.tables.answer_ends.scan([from_ms, 0, 0], [u64::MAX, 0, 0], self.work_left + 1)?
        {
            if ends_ms > self.now_ms || self.work_left == 0 {
                self.globals.answers_from_ms = Some(ends_ms);
                return Ok(ends_ms > self.now_ms);
            }
            self.forget_answer(end);
            self.spend(1);
        }
        Ok(true)
    }
}

fn keep(message: &Message) -> KeptMessage {
    let Message { id: MessageId(id), position, ttl_s, age_s, claim_count, key_id, .. } = *message;
    KeptMessage { id, position, ttl_s, age_s, claim_count, key_id, body: Bytes::clone(&message.body) }
}

impl From<KeptAnswer> for Outcome {
    fn from(answer: KeptAnswer) -> Self {
        let Some(claim) = answer.claim else { return Self::Posted(answer.posted.into_iter().map(MessageId).collect()) };
        let messages =
            answer.messages.into_iter().map(|KeptMessage { id, position, ttl_s, age_s, claim_count, key_id, body }| {
                Message { id: MessageId(id), position, ttl_s, age_s, claim: Some(claim), claim_count, key_id, body }
            });
        Self::Claimed(Some(ClaimView { id: claim, ttl_s: answer.claim_ttl_s, age_s: 0, messages: messages.collect() }))
    }
}
