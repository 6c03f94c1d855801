//! Short names for ids, so that stories do not depend on how ids are made.

use std::collections::HashMap;

use quorate_state_machine::MessageId;
use quorate_state_machine::proto::ClaimId;

use super::Result;

#[derive(Default)]
pub struct Names {
    messages: HashMap<MessageId, usize>,
    claims: Vec<ClaimId>,
}

impl Names {
    pub fn of_message(&mut self, id: MessageId) -> String {
        let next = self.messages.len() + 1;
        format!("m{}", self.messages.entry(id).or_insert(next))
    }

    pub fn of_claim(&mut self, id: ClaimId) -> String {
        if !self.claims.contains(&id) {
            self.claims.push(id);
        }
        format!("c{}", self.claims.iter().position(|claim| *claim == id).unwrap() + 1)
    }

    /// `unknown` is an id that was never given out.
    pub fn message(&self, name: &str) -> Result<MessageId> {
        if name == "unknown" {
            return Ok(MessageId(u64::MAX));
        }
        let number: usize = name.strip_prefix('m').ok_or("a message is named like m1")?.parse()?;
        Ok(*self.messages.iter().find(|(_, known)| **known == number).ok_or("no message has that name yet")?.0)
    }

    /// `unknown` is an id that was never given out, and `guessed-c1` is c1 with a wrong secret.
    pub fn claim(&self, name: &str) -> Result<ClaimId> {
        if name == "unknown" {
            return Ok(ClaimId { serial: u64::MAX, ..Default::default() });
        }
        if let Some(name) = name.strip_prefix("guessed-") {
            return self.claim(name).map(|claim| ClaimId { secret: !claim.secret, ..claim });
        }
        let number: usize = name.strip_prefix('c').ok_or("a claim is named like c1")?.parse()?;
        Ok(*self.claims.get(number.wrapping_sub(1)).ok_or("no claim has that name yet")?)
    }
}
