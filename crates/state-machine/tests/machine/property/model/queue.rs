//! One queue of the model, and the rules that touch no other.

use std::cmp::Reverse;
use std::collections::HashSet;

use quorate_state_machine::proto::{ClaimId, Delete, Guard, PatchMetadata, Renew};
use quorate_state_machine::{Outcome, Refusal};

use super::message::{Message, after};
use crate::property::answer::Answer;

#[derive(Default)]
pub struct Queue {
    pub metadata: Vec<(String, String)>,
    /// In order of position.
    pub messages: Vec<Message>,
    pub claims: Vec<LiveClaim>,
    /// The server's default ttl, once a post or a move under version 2 has brought it.
    pub server_ttl_s: Option<u32>,
}

#[derive(Clone, Copy)]
pub struct LiveClaim {
    pub id: ClaimId,
    pub started_ms: u64,
    pub ttl_s: u32,
}

impl Queue {
    /// The index of the message that a claim or a pop takes next. Those that `taker` has taken
    /// already do not hold back their groups.
    pub fn next(&self, now_ms: u64, taker: Option<ClaimId>) -> Option<usize> {
        let mut groups = HashSet::new();
        self.messages
            .iter()
            .enumerate()
            .filter(|(_, message)| taker.is_none() || message.holder != taker)
            .filter(|(_, message)| message.group == 0 || groups.insert(message.group))
            .filter(|(_, message)| message.is_ready(now_ms))
            .min_by_key(|(index, message)| {
                (Reverse(message.priority), message.queue_time_ms, *index)
            })
            .map(|(index, _)| index)
    }

    /// In the order in which the claim took them.
    pub fn held_by(&self, claim: ClaimId) -> Vec<&Message> {
        let mut held: Vec<_> = self
            .messages
            .iter()
            .filter(|message| message.holder == Some(claim))
            .collect();
        held.sort_by_key(|message| message.place_in_claim);
        held
    }

    pub fn has_claim(&self, id: ClaimId) -> bool {
        self.claims.iter().any(|live| live.id == id)
    }

    pub fn setting(&self, key: &str) -> Option<&str> {
        self.metadata
            .iter()
            .find(|(name, _)| name == key)
            .map(|(_, value)| value.as_str())
    }

    pub fn number(&self, key: &str) -> Option<u32> {
        self.setting(key).map(|value| value.parse().unwrap())
    }

    pub fn expire(&mut self, now_ms: u64) {
        self.claims
            .retain(|live| after(live.started_ms, live.ttl_s) > now_ms);
        self.messages.retain(|message| message.ends_ms() > now_ms);
        for message in &mut self.messages {
            message
                .holder
                .take_if(|holder| self.claims.iter().all(|live| live.id != *holder));
        }
    }

    pub fn patch(&mut self, patch: &PatchMetadata) -> Answer {
        let mut metadata = self.metadata.clone();
        for edit in &patch.edits {
            match (
                metadata.iter().position(|(key, _)| *key == edit.key),
                edit.value.clone(),
            ) {
                (None, _) if edit.must_exist => {
                    return Refusal::NoSuchMetadataKey(edit.key.clone()).into();
                }
                (None, value) => metadata.extend(value.map(|value| (edit.key.clone(), value))),
                (Some(index), Some(value)) => metadata[index].1 = value,
                (Some(index), None) => drop(metadata.remove(index)),
            }
        }

        let fields: Vec<_> = metadata
            .iter()
            .map(|(key, value)| format!("{key:?}:{value}"))
            .collect();
        let bytes = format!("{{{}}}", fields.join(",")).len() as u64;
        if bytes > patch.bytes_max {
            return Refusal::MetadataTooLarge {
                bytes,
                bytes_max: patch.bytes_max,
            }
            .into();
        }
        self.metadata = metadata.clone();
        Answer::Metadata(metadata)
    }

    pub fn renew(&mut self, renew: &Renew, now_ms: u64) -> Answer {
        let Some(live) = self
            .claims
            .iter_mut()
            .find(|live| Some(live.id) == renew.claim)
        else {
            return Refusal::NoSuchClaim.into();
        };
        live.started_ms = now_ms;
        live.ttl_s = renew.ttl_s.unwrap_or(live.ttl_s);
        for message in self
            .messages
            .iter_mut()
            .filter(|message| message.holder == renew.claim)
        {
            message.live_until(
                after(now_ms, live.ttl_s + renew.grace_s),
                renew.message_ttl_max_s,
            );
        }
        Answer::Plain(Outcome::Done)
    }

    pub fn delete(&mut self, delete: &Delete) -> Answer {
        let names_a_live_claim = self
            .claims
            .iter()
            .any(|live| delete.claims.contains(&live.id));
        let mut named: Vec<_> = self
            .messages
            .iter()
            .filter(|message| delete.ids.contains(&message.id.0))
            .collect();

        // Of several offenders, the refusal names the one posted first.
        named.sort_by_key(|message| message.id);
        for &Message { id, holder, .. } in named {
            let refusal = match delete.guard() {
                Guard::Unclaimed if holder.is_some() => Refusal::MessageClaimed(id),
                Guard::HeldByClaims
                    if holder.is_some_and(|holder| delete.claims.contains(&holder)) =>
                {
                    continue;
                }
                Guard::HeldByClaims if holder.is_some() && names_a_live_claim => {
                    Refusal::HeldByAnotherClaim(id)
                }
                Guard::HeldByClaims => Refusal::ClaimDoesNotHold(id),
                _ => continue,
            };
            return refusal.into();
        }

        self.messages
            .retain(|message| !delete.ids.contains(&message.id.0));
        Answer::Plain(Outcome::Done)
    }
}
