//! Keeps a client that does not read its replies from spending its project's reply budget.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::encoding::ChargedReply;

/// When a project's reply budget runs out, its clients that have taken this long over one reply
/// are cut off.
const REPLY_TIME_UNDER_PRESSURE: Duration = Duration::from_secs(2);

/// The charged replies that a connection's client may not have taken yet.
#[derive(Default)]
pub(super) struct UnsentReplies(Mutex<State>);

#[derive(Default)]
struct State {
    /// Oldest first, each with when it was made.
    replies: VecDeque<(Instant, ChargedReply)>,
    is_watched: bool,
}

impl State {
    fn forget_sent(&mut self) {
        self.replies.retain(|(_, reply)| !reply.is_sent());
    }
}

impl UnsentReplies {
    /// Whether the caller must now start a task that runs [`watch`](Self::watch).
    pub fn add(&self, reply: ChargedReply) -> bool {
        let mut state = self.0.lock();
        state.forget_sent();
        state.replies.push_back((Instant::now(), reply));
        !std::mem::replace(&mut state.is_watched, true)
    }

    /// Gives true as soon as a reply is overdue, and false once nothing is left unsent.
    pub async fn watch(&self, time_max: Duration) -> bool {
        let is_overdue = |(since, reply): &(Instant, ChargedReply)| {
            let allowed = if reply.is_budget_spent() {
                REPLY_TIME_UNDER_PRESSURE
            } else {
                time_max
            };
            since.elapsed() > allowed
        };
        loop {
            sleep(REPLY_TIME_UNDER_PRESSURE / 4).await;

            let mut state = self.0.lock();
            state.forget_sent();
            if state.replies.is_empty() {
                state.is_watched = false;
                return false;
            }
            if state.replies.iter().any(is_overdue) {
                return true;
            }
        }
    }
}
