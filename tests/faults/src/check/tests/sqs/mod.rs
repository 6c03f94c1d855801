//! The checks of SQS. This file builds the events, which are in a FIFO queue and in one group
//! unless a test says otherwise.

mod cases;
mod messages;
mod order;
mod visibility;

use super::{event, expect, on, unanswered};
use crate::check::Anomaly::*;
use crate::history::sqs::{Action, Answer, Entry, Message, Receipt};
use crate::history::{Event, Op, Outcome, Token};

fn sqs_event(ms: u64, action: Action, answer: Answer) -> Event {
    on(
        "jobs.fifo",
        event(ms, Op::Sqs(action), Outcome::Sqs(answer)),
    )
}

/// Each message's sequence number is its token.
fn found(tokens: &[Token], handle: Option<&str>) -> Answer {
    let message = |&token: &Token| Message {
        id: format!("m{token}"),
        token: Some(token),
        sequence_number: Some(token.into()),
        handle: handle.map(str::to_owned),
    };
    Answer::Messages(tokens.iter().map(message).collect())
}

fn send(ms: u64, tokens: &[Token]) -> Event {
    send_to_group(ms, 7, tokens)
}

fn send_to_group(ms: u64, group: u64, tokens: &[Token]) -> Event {
    let entry = |&token: &Token| Entry {
        token,
        group: Some(group),
    };
    let entries = tokens.iter().map(entry).collect();
    sqs_event(ms, Action::Send { entries }, found(tokens, None))
}

/// For 2 s, and with room for more.
fn receive(ms: u64, handle: &str, tokens: &[Token]) -> Event {
    let action = Action::Receive {
        limit: 10,
        visibility_s: 2,
        wait_s: 0,
        attempt: None,
    };
    sqs_event(ms, action, found(tokens, Some(handle)))
}

/// A receive with the one attempt id.
fn attempt(ms: u64, handle: &str, tokens: &[Token]) -> Event {
    let mut event = receive(ms, handle, tokens);
    if let Op::Sqs(Action::Receive { attempt, .. }) = &mut event.op {
        *attempt = Some(1);
    }
    event
}

fn receipts(token: Token, handle: &str) -> Vec<Receipt> {
    let handle = handle.to_owned();
    vec![Receipt { token, handle }]
}

fn delete(ms: u64, token: Token, handle: &str) -> Event {
    let receipts = receipts(token, handle);
    sqs_event(
        ms,
        Action::Delete { receipts },
        Answer::Accepted(vec![true]),
    )
}

fn change(ms: u64, token: Token, handle: &str, visibility_s: u64) -> Event {
    let action = Action::Change {
        receipts: receipts(token, handle),
        visibility_s,
    };
    sqs_event(ms, action, Answer::Accepted(vec![true]))
}

fn count(ms: u64, messages: u64) -> Event {
    sqs_event(ms, Action::Count, Answer::Count(messages))
}

fn denied(event: Event) -> Event {
    Event {
        outcome: Outcome::Sqs(Answer::Accepted(vec![false])),
        ..event
    }
}

/// Changes the first message of the answer.
fn altered(mut event: Event, alter: impl FnOnce(&mut Message)) -> Event {
    if let Outcome::Sqs(Answer::Messages(messages)) = &mut event.outcome {
        alter(&mut messages[0]);
    }
    event
}

fn standard(events: Vec<Event>) -> Vec<Event> {
    events.into_iter().map(|event| on("jobs", event)).collect()
}

/// Message 1 is sent, and is received at 20 ms with the handle `a`. Then come the `later` events.
fn held<const N: usize>(later: [Event; N]) -> Vec<Event> {
    let first = [send(0, &[1]), receive(20, "a", &[1])];
    first.into_iter().chain(later).collect()
}
