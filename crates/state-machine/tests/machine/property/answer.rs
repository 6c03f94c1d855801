//! What a client can tell of an outcome: the form in which the machine and the model are compared.

use bytes::Bytes;
use quorate_state_machine::proto::{ClaimId, Metadata};
use quorate_state_machine::{ClaimView, DeadLetter, Message, MessageId, Outcome, Refusal};

#[derive(Debug, Clone, PartialEq)]
pub enum Answer {
    Claim {
        id: ClaimId,
        ttl_s: u32,
        age_s: u64,
        messages: Vec<Seen>,
    },
    Popped(Vec<Seen>),
    Metadata(Vec<(String, String)>),
    Plain(Outcome),
}

/// A message without its position, which is opaque.
#[derive(Debug, Clone, PartialEq)]
pub struct Seen {
    pub id: MessageId,
    pub ttl_s: u32,
    pub age_s: u64,
    pub claim: Option<ClaimId>,
    pub tries: u32,
    pub body: Bytes,
    pub priority: u32,
    pub deliver_at_ms: Option<u64>,
    pub error: String,
    pub dead_letter: Option<DeadLetter>,
}

pub fn seen(messages: &[Message]) -> Vec<Seen> {
    let see = |message: &Message| {
        let details = message.details.as_deref();
        Seen {
            id: message.id,
            ttl_s: message.ttl_s,
            age_s: message.age_s,
            claim: message.claim,
            tries: message.claim_count,
            body: message.body.clone(),
            priority: message.priority(),
            deliver_at_ms: details.and_then(|details| details.deliver_at_ms),
            error: details
                .map(|details| details.error.clone())
                .unwrap_or_default(),
            dead_letter: details.and_then(|details| details.dead_letter.clone()),
        }
    };
    messages.iter().map(see).collect()
}

pub fn pairs(metadata: &Option<Metadata>) -> Vec<(String, String)> {
    metadata
        .iter()
        .flat_map(|all| &all.entries)
        .map(|entry| (entry.key.clone(), entry.value.clone()))
        .collect()
}

impl From<&ClaimView> for Answer {
    fn from(claim: &ClaimView) -> Self {
        Self::Claim {
            id: claim.id,
            ttl_s: claim.ttl_s,
            age_s: claim.age_s,
            messages: seen(&claim.messages),
        }
    }
}

impl From<&Outcome> for Answer {
    fn from(outcome: &Outcome) -> Self {
        match outcome {
            Outcome::Claimed(Some(claim)) => claim.into(),
            Outcome::Popped(messages) => Self::Popped(seen(messages)),
            Outcome::Metadata(metadata) => Self::Metadata(pairs(&Some(metadata.clone()))),
            other => Self::Plain(other.clone()),
        }
    }
}

impl From<Refusal> for Answer {
    fn from(refusal: Refusal) -> Self {
        Self::Plain(refusal.into())
    }
}
