//! When to campaign, how long to keep to a leader, and when a leader counts as cut off.
//!
//! openraft would decide these by fixed times, which are also its limits on a reply: one heartbeat
//! interval for a heartbeat, and half an election timeout for a vote. Slow disks or a long distance
//! would then stop the cluster. So openraft is given times that are far too long to matter, and
//! `ticker.rs` triggers it by the times here. They are those of the election timeout, stretched by
//! a *slack* that follows how long a majority really takes to reply.
//!
//! No promise rests on any of this: every read is confirmed by a majority, and none relies on a
//! lease.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::types::Vote;

const SLACK_MAX: Duration = Duration::from_secs(10);
/// A reply may wait for the fsync before its own, and a heartbeat for the reply to the one before.
const REPLY_TIMES_PER_SLACK: u32 = 4;
/// The head start, in election timeouts, that a node with a sick disk gives the others.
const HEAD_START: u32 = 4;

pub(super) struct Timers {
    pub election_timeout: Duration,
    state: Mutex<State>,
}

struct State {
    slack: Duration,
    /// The leader that last called or was answered, and when.
    heard: Option<(Vote, Instant)>,
    /// The last campaign, change of vote or hand-over.
    waiting_since: Instant,
    campaigns_at_once: bool,
    campaigns_last: bool,
    has_stopped_campaigning: bool,
    /// While this node leads: how long its majority has been overdue, which is zero if all is well.
    overdue: Option<Duration>,
}

impl Timers {
    pub fn new(election_timeout: Duration) -> Self {
        let state = State {
            slack: Duration::ZERO,
            heard: None,
            waiting_since: Instant::now(),
            campaigns_at_once: false,
            campaigns_last: false,
            has_stopped_campaigning: false,
            overdue: None,
        };
        Self {
            election_timeout,
            state: Mutex::new(state),
        }
    }

    /// Longer than any time that this module goes by, for openraft's own timeouts.
    pub fn openraft_timeout(&self) -> Duration {
        2 * self.election_timeout + SLACK_MAX
    }

    pub fn slack(&self) -> Duration {
        self.state.lock().slack
    }

    /// How long a peer is given to answer a call, or to catch up with one entry.
    pub fn call_timeout(&self) -> Duration {
        2 * self.election_timeout + self.slack()
    }

    /// What fits into half an election timeout needs no slack, so a fast cluster fails over as soon
    /// as ever.
    pub fn expect_replies_in(&self, time: Duration) {
        let wanted = time.saturating_mul(REPLY_TIMES_PER_SLACK);
        self.state.lock().slack = wanted
            .saturating_sub(self.election_timeout / 2)
            .min(SLACK_MAX);
    }

    pub fn campaign_at_once(&self) {
        self.state.lock().campaigns_at_once = true;
    }

    pub fn campaign_last(&self, is_last: bool) {
        self.state.lock().campaigns_last = is_last;
    }

    pub fn stop_campaigning(&self) {
        self.state.lock().has_stopped_campaigning = true;
    }

    /// Call this for each append, and again for its reply, since the leader's next heartbeat waits
    /// for that.
    pub fn hear_from(&self, leader: Vote, own_vote: Option<Vote>) {
        if Some(leader) >= own_vote {
            self.state.lock().heard = Some((leader, Instant::now()));
        }
    }

    /// The leader is handing over, so candidates are no longer turned down for its sake.
    pub fn forget_leader(&self, leader: Vote) {
        let mut state = self.state.lock();
        if state.heard.take_if(|(heard, _)| *heard == leader).is_some() {
            state.waiting_since = Instant::now();
        }
    }

    /// Whether there is a live leader, for whose sake candidates are turned down.
    pub fn has_live_leader(&self, own_vote: Option<Vote>) -> bool {
        let state = self.state.lock();
        let is_live = |(leader, at): (Vote, Instant)| {
            Some(leader) >= own_vote && at.elapsed() < self.election_timeout
        };
        state.overdue == Some(Duration::ZERO) || state.heard.is_some_and(is_live)
    }

    /// Says how long this leader's majority has been overdue; `None` if this node does not lead.
    pub fn set_overdue(&self, overdue: Option<Duration>) {
        self.state.lock().overdue = overdue;
    }

    /// This node leads, but no majority has answered it in time.
    pub fn is_cut_off(&self) -> bool {
        self.state
            .lock()
            .overdue
            .is_some_and(|overdue| !overdue.is_zero())
    }

    /// The heartbeats of a leader that is cut off could keep the nodes that it still reaches from
    /// electing another. So it falls silent for the length of an election, tries again, and so on.
    /// From the second time on it is silent for long enough that even a node which campaigns last
    /// gets its chance.
    pub fn is_silent(&self) -> bool {
        let state = self.state.lock();
        let Some(overdue) = state.overdue.filter(|overdue| !overdue.is_zero()) else {
            return false;
        };
        let first_silence = 2 * self.election_timeout + state.slack;
        let Some(since_first) = overdue.checked_sub(first_silence) else {
            return true;
        };

        let trying = 2 * self.election_timeout;
        let silence = (3 + HEAD_START) * self.election_timeout + 2 * state.slack;
        since_first.as_millis() % (trying + silence).as_millis().max(1) >= trying.as_millis()
    }

    /// `wait` is the random part, which keeps the nodes from campaigning together.
    pub fn is_campaign_due(&self, wait: Duration, own_vote: Option<Vote>) -> bool {
        let state = self.state.lock();
        let heard = state.heard.filter(|(leader, _)| Some(*leader) >= own_vote);
        let leader_live_until = heard.map(|(_, at)| at + self.election_timeout);
        let head_start = if state.campaigns_last {
            HEAD_START * self.election_timeout + state.slack
        } else {
            Duration::ZERO
        };

        let waiting_since = leader_live_until
            .unwrap_or(state.waiting_since)
            .max(state.waiting_since);
        let due = waiting_since + wait + state.slack + head_start;
        !state.has_stopped_campaigning && (state.campaigns_at_once || Instant::now() >= due)
    }

    pub fn restart_wait(&self) {
        let mut state = self.state.lock();
        state.waiting_since = Instant::now();
        state.campaigns_at_once = false;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_leader_that_is_cut_off_leaves_time_for_the_last_node_to_campaign() {
        let timeout = Duration::from_millis(750);
        let step = Duration::from_millis(10);
        for reply_time in [
            Duration::ZERO,
            Duration::from_millis(170),
            Duration::from_secs(2),
        ] {
            let timers = Timers::new(timeout);
            timers.expect_replies_in(reply_time);
            let is_silent_after = |steps: u32| {
                timers.state.lock().overdue = Some(step * steps);
                timers.is_silent()
            };
            let silences: Vec<bool> = (1..6000).map(is_silent_after).collect();
            let longest = silences
                .split(|is_silent| !is_silent)
                .map(<[bool]>::len)
                .max()
                .unwrap();

            let latest_campaign = (2 + HEAD_START) * timeout + 2 * timers.slack();
            assert!(
                step * longest as u32 > latest_campaign,
                "with replies in {reply_time:?}"
            );
            assert!(silences[0] && silences.contains(&false));
        }
    }
}
