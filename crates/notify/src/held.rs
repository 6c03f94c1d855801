//! The subscriptions that wait for the operator to mend one service, such as the mail server.
//!
//! A try costs two log entries, and a failure of the set-up can last for ever. So they are not each
//! tried again: one at a time is let go as a *probe*, and each that gets through lets more go. A
//! pause for the whole service would not do, since a mail server may refuse to relay to only some
//! addresses, and one tenant could then stop the mail of all.

use std::collections::{BTreeMap, HashMap};
use std::ops::Bound::{Excluded, Unbounded};
use std::time::Duration;

use quorate_state_machine::SubscriptionId;
use tokio::time::Instant;

use crate::plan::Plan;

const PROBE_INTERVAL_MIN: Duration = Duration::from_secs(1);
const PROBE_INTERVAL_MAX: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Held {
    entries: HashMap<SubscriptionId, Entry>,
    /// By project and turn.
    order: BTreeMap<(String, u64), SubscriptionId>,
    turns: u64,
    /// Projects take turns, so that one's many subscriptions do not keep back another's.
    last_project: String,
    probe_interval: Duration,
    last_probe: Option<Instant>,
}

pub(crate) struct Entry {
    pub id: SubscriptionId,
    pub project: String,
    pub subscriber_hash: u64,
    /// When it is next read, to see if it has ended or has another subscriber.
    pub check_at: Instant,
    turn: u64,
}

impl Held {
    pub fn insert(&mut self, plan: Plan, now: Instant, check_at: Instant) {
        if self.entries.is_empty() {
            self.last_probe = Some(now);
        }

        self.turns += 1;
        self.order
            .insert((plan.project.clone(), self.turns), plan.id);
        let entry = Entry {
            id: plan.id,
            project: plan.project,
            subscriber_hash: plan.subscriber_hash,
            check_at,
            turn: self.turns,
        };
        self.entries.insert(plan.id, entry);
    }

    pub fn get_mut(&mut self, id: SubscriptionId) -> Option<&mut Entry> {
        self.entries.get_mut(&id)
    }

    pub fn remove(&mut self, id: SubscriptionId) -> Option<Entry> {
        let entry = self.entries.remove(&id)?;
        self.order.remove(&(entry.project.clone(), entry.turn));
        Some(entry)
    }

    /// `None` while nothing is held.
    pub fn next_probe_at(&self) -> Option<Instant> {
        let last_probe = self.last_probe.filter(|_| !self.entries.is_empty())?;
        Some(last_probe + self.probe_interval.max(PROBE_INTERVAL_MIN))
    }

    pub fn take_probe_if_due(&mut self, now: Instant) -> Option<Entry> {
        if self.next_probe_at()? > now {
            return None;
        }

        self.last_probe = Some(now);
        self.probe_interval = (self.probe_interval + PROBE_INTERVAL_MIN).min(PROBE_INTERVAL_MAX);
        self.take_of_next_project()
    }

    /// Those to let go once a probe of this project is no longer held up. Two are its own, so that
    /// their number doubles even while every other project's fail.
    pub fn take_after_success(&mut self, project: &str) -> Vec<Entry> {
        self.probe_interval = Duration::ZERO;
        let taken = [
            self.take_of(project),
            self.take_of(project),
            self.take_of_next_project(),
        ];
        taken.into_iter().flatten().collect()
    }

    fn take_of(&mut self, project: &str) -> Option<Entry> {
        let turns = (project.to_owned(), 0)..(project.to_owned(), u64::MAX);
        let (_, &id) = self.order.range(turns).next()?;
        self.remove(id)
    }

    fn take_of_next_project(&mut self) -> Option<Entry> {
        let after_last = (Excluded((self.last_project.clone(), u64::MAX)), Unbounded);
        let next = self.order.range(after_last).next();
        let (_, &id) = next.or(self.order.first_key_value())?;

        let entry = self.remove(id)?;
        self.last_project.clone_from(&entry.project);
        Some(entry)
    }
}
