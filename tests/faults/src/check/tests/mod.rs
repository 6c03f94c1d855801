//! Each anomaly is reported, and the nearest history that is correct is not. This file builds the
//! events, and the others each test one subject.

mod cases;
mod claims;
mod cluster;
mod jobs;
mod keys;
mod messages;
mod order;
mod sqs;

use super::Anomaly::{self, *};
use super::{Case, history};
use crate::history::{Event, Message, Op, Outcome, Token};

fn message(token: Token, claim: Option<&str>) -> Message {
    Message {
        id: format!("m{token}"),
        token: Some(token),
        claim: claim.map(str::to_owned),
    }
}

fn found(tokens: &[Token], claim: Option<&str>) -> Outcome {
    Outcome::Messages(tokens.iter().map(|&token| message(token, claim)).collect())
}

/// Takes 10 ms.
fn event(start_ms: u64, op: Op, outcome: Outcome) -> Event {
    Event {
        start: start_ms * 1000,
        end: (start_ms + 10) * 1000,
        node: 1,
        queue: "jobs".into(),
        key: None,
        has_version_2: true,
        op,
        outcome,
    }
}

fn post(ms: u64, tokens: &[Token]) -> Event {
    event(
        ms,
        Op::Post {
            tokens: tokens.to_vec(),
            body_bytes: 0,
            group: None,
            priority: None,
            due: None,
        },
        found(tokens, None),
    )
}

fn post_to_group(ms: u64, group: u64, tokens: &[Token]) -> Event {
    Event {
        op: Op::Post {
            tokens: tokens.to_vec(),
            body_bytes: 0,
            group: Some(group),
            priority: None,
            due: None,
        },
        ..post(ms, tokens)
    }
}

/// For 2 s, and with room for no more than it got.
fn claim(ms: u64, id: &str, tokens: &[Token]) -> Event {
    event(
        ms,
        Op::Claim {
            limit: tokens.len().max(1),
            ttl_s: 2,
            wait_s: 0,
        },
        found(tokens, Some(id)),
    )
}

fn delete(ms: u64, token: Token, claim: &str) -> Event {
    event(
        ms,
        Op::Delete {
            message: message(token, None),
            claim: claim.into(),
        },
        Outcome::Done,
    )
}

fn release(ms: u64, claim: &str) -> Event {
    release_for(ms, claim, 0)
}

fn release_for(ms: u64, claim: &str, delay_s: u64) -> Event {
    event(
        ms,
        Op::Release {
            claim: claim.into(),
            delay_s,
        },
        Outcome::Done,
    )
}

fn read(ms: u64, token: Token, tokens: &[Token]) -> Event {
    event(
        ms,
        Op::Read {
            message: message(token, None),
        },
        found(tokens, None),
    )
}

fn list(ms: u64, tokens: &[Token]) -> Event {
    event(ms, Op::List, found(tokens, None))
}

fn unanswered(event: Event) -> Event {
    Event {
        outcome: Outcome::Unknown(String::new()),
        ..event
    }
}

fn refused(event: Event) -> Event {
    Event {
        outcome: Outcome::Unavailable(String::new()),
        ..event
    }
}

fn denied(event: Event) -> Event {
    Event {
        outcome: Outcome::Denied,
        ..event
    }
}

fn keyed(event: Event) -> Event {
    Event {
        key: Some(1),
        ..event
    }
}

fn on(queue: &str, event: Event) -> Event {
    Event {
        queue: queue.into(),
        ..event
    }
}

#[track_caller]
fn expect(kinds: &[Anomaly], events: &[Event]) {
    let verdict = history(events);
    assert_eq!(
        verdict.anomalies.keys().copied().collect::<Vec<_>>(),
        kinds,
        "{verdict}"
    );
}
