//! What a client can tell of an outcome: the form in which the machine and the model are compared.

use bytes::Bytes;
use quorate_state_machine::proto::ClaimId;
use quorate_state_machine::{ClaimView, Message, MessageId, Outcome, Refusal};

use super::model::pairs;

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
}

pub fn seen(messages: &[Message]) -> Vec<Seen> {
    let see = |message: &Message| Seen {
        id: message.id,
        ttl_s: message.ttl_s,
        age_s: message.age_s,
        claim: message.claim,
        tries: message.claim_count,
        body: message.body.clone(),
    };
    messages.iter().map(see).collect()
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
