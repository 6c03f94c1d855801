//! The subscriber of the load's queue, which puts each notification into the history.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;

use super::bodies::token_of;
use super::webhook::Webhook;
use crate::history::{Event, History, Op, Outcome, Token};

/// One message in this many is turned away once, so that retries meet the faults too.
const TURN_AWAY_EVERY: Token = 8;

pub async fn start_subscriber(history: Arc<History>) -> anyhow::Result<Webhook> {
    let seen = Mutex::new(HashSet::new());
    Webhook::start(move |notification| {
        let token = token_of(notification["body"].clone());
        let turns_away =
            token.is_some_and(|token| token % TURN_AWAY_EVERY == 0 && seen.lock().insert(token));
        let outcome = if turns_away {
            Outcome::Unavailable("turned away".into())
        } else {
            Outcome::Done
        };

        let now = history.now();
        let queue = notification["queue_name"]
            .as_str()
            .unwrap_or_default()
            .to_owned();
        history.record(Event {
            start: now,
            end: now,
            node: 0,
            queue,
            key: None,
            has_version_2: false,
            op: Op::Notify { token },
            outcome,
        });
        !turns_away
    })
    .await
}
