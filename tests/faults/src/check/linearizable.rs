//! Searches for an order in which a plain queue would have given all the answers of a short
//! history.

use porcupine_rs::{Model, Operation};

use super::cases::Case;
use super::verdict::{Anomaly, Verdict};
use crate::history::{Event, Op, Outcome, Token};

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
enum Holder {
    Nobody,
    Claim(String),
}

/// A claim that got no answer goes by a made-up id.
fn claim_id(claim: &Event) -> String {
    let given = claim
        .outcome
        .messages()
        .first()
        .and_then(|message| message.claim.clone());
    given.unwrap_or_else(|| format!("unanswered-{}-{}", claim.node, claim.start))
}

/// A node may release a claim whose answer it could not give, at any later time or never.
fn release_by_node(event: &Event) -> Option<Event> {
    let is_unanswered = matches!(event.op, Op::Claim { .. }) && event.outcome.is_uncertain();
    is_unanswered.then(|| Event {
        op: Op::Release {
            claim: claim_id(event),
            delay_s: 0,
        },
        ..event.clone()
    })
}

#[derive(Clone)]
struct PlainQueue;

impl Model for PlainQueue {
    type State = Vec<(Token, Holder)>;
    type Op = Event;
    type Metadata = ();

    fn init() -> Self::State {
        Vec::new()
    }

    fn step(state: &Self::State, event: &Event) -> (bool, Self::State) {
        let mut state = state.clone();
        let fits = apply(&mut state, event);
        (fits || event.outcome.is_uncertain(), state)
    }
}

/// Says whether the event's answer is the one that the model gives.
fn apply(state: &mut Vec<(Token, Holder)>, event: &Event) -> bool {
    let messages = event.outcome.messages();
    let answered: Vec<_> = event.outcome.tokens().collect();
    match &event.op {
        Op::Post { tokens, .. } => {
            state.extend(tokens.iter().map(|&token| (token, Holder::Nobody)));
            true
        }
        Op::Claim { limit, .. } => {
            let claim = Holder::Claim(claim_id(event));
            let mut taken = Vec::new();
            let ready = state
                .iter_mut()
                .filter(|(_, holder)| *holder == Holder::Nobody);
            for (token, holder) in ready.take(*limit) {
                *holder = claim.clone();
                taken.push(*token);
            }
            taken == answered
        }
        Op::Delete { message, claim } => {
            state.retain(|(token, holder)| {
                Some(*token) != message.token || *holder != Holder::Claim(claim.clone())
            });
            state.iter().any(|(token, _)| Some(*token) == message.token)
                == matches!(event.outcome, Outcome::Denied)
        }
        Op::Release { claim, .. } => {
            for (_, holder) in state.iter_mut() {
                if *holder == Holder::Claim(claim.clone()) {
                    *holder = Holder::Nobody;
                }
            }
            true
        }
        Op::Read { message } => {
            state.iter().any(|(token, _)| Some(*token) == message.token) != answered.is_empty()
        }
        Op::Reject { .. } | Op::Redrive | Op::Notify { .. } | Op::Sqs(_) => {
            unreachable!("no rival does this")
        }
        Op::List => {
            let expected = state
                .iter()
                .map(|(token, holder)| (Some(*token), *holder != Holder::Nobody));
            expected.eq(messages
                .iter()
                .map(|message| (message.token, message.claim.is_some())))
        }
    }
}

pub fn check(events: &[&Event], verdict: &mut Verdict) {
    let matters = |event: &&Event| match event.op {
        Op::Read { .. } | Op::List => event.outcome.succeeded(),
        _ => event.outcome.may_have_happened() || matches!(event.outcome, Outcome::Denied),
    };
    let operation = |event: &Event| Operation::<PlainQueue> {
        client_id: None,
        call_time: event.start as i64,
        // One that is placed after all the others has in effect never happened.
        return_time: if event.outcome.is_uncertain() {
            i64::MAX
        } else {
            event.end as i64
        },
        op: event.clone(),
        metadata: None,
    };
    let releases: Vec<_> = events.iter().copied().filter_map(release_by_node).collect();
    let operations: Vec<_> = events
        .iter()
        .copied()
        .chain(&releases)
        .filter(matters)
        .map(operation)
        .collect();

    // With less, there is no order to get wrong.
    let succeeded = events.iter().filter(|event| event.outcome.succeeded());
    verdict
        .judged
        .add_if(Case::ShortHistory, succeeded.count() > 2);
    if !porcupine_rs::check_operations(&operations) {
        let detail = format!("no order explains the history of {}", events[0].queue);
        verdict.report(Anomaly::NotLinearizable, detail);
    }
}
