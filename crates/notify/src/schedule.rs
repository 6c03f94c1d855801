//! Which subscription is served next.

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};
use std::sync::atomic::Ordering::Relaxed;

use quorate_state_machine::SubscriptionId;
use tokio::time::Instant;

use crate::budgets::{Budgets, DeliveryBudget, DeliveryReservation};
use crate::plan::Plan;

const SLOW_REMEMBERED_MAX: usize = 65_536;

/// The subscriptions that have work. Each is unplanned, waiting for a reservation, delivering a
/// batch, or paused. So none has two batches under way.
#[derive(Default)]
pub(crate) struct Schedule {
    /// All of them, and whether the queue of each has changed since it was planned.
    known: HashMap<SubscriptionId, bool>,
    unplanned: VecDeque<SubscriptionId>,
    fast: Waiting,
    slow: Waiting,
    paused: BTreeSet<(Instant, SubscriptionId)>,
    /// Those whose last batch was slow.
    was_slow: HashSet<SubscriptionId>,
}

/// A plan with the reservation that lets it run.
pub(crate) struct Admitted {
    pub plan: Plan,
    pub reservation: DeliveryReservation,
    /// Whether the reservation is from the fast budget.
    pub is_fast: bool,
}

impl Schedule {
    /// Notes that these subscriptions may have work.
    pub fn add_all(&mut self, ids: impl IntoIterator<Item = SubscriptionId>) {
        for id in ids {
            self.add(id);
        }
    }

    fn add(&mut self, id: SubscriptionId) {
        if self.known.insert(id, true).is_none() {
            self.unplanned.push_back(id);
        }
    }

    /// Each must come back through [`planned`](Self::planned) or
    /// [`not_planned`](Self::not_planned).
    pub fn take_unplanned(&mut self, count_max: usize) -> Vec<SubscriptionId> {
        let count = count_max.min(self.unplanned.len());
        let ids: Vec<_> = self.unplanned.drain(..count).collect();
        self.known.extend(ids.iter().map(|&id| (id, false)));
        ids
    }

    /// Puts them back at the front.
    pub fn not_planned(&mut self, ids: &[SubscriptionId]) {
        for &id in ids.iter().rev() {
            self.unplanned.push_front(id);
        }
    }

    /// `None` means that it has nothing to deliver.
    pub fn planned(&mut self, id: SubscriptionId, plan: Option<Plan>) {
        match plan {
            Some(plan) if self.was_slow.contains(&id) => self.slow.push(plan),
            Some(plan) => self.fast.push(plan),
            None => self.finish(id),
        }
    }

    /// The plans that can be reserved for now. Each must come back through
    /// [`finish`](Self::finish) or [`pause`](Self::pause).
    pub fn admit(&mut self, budgets: &Budgets) -> Vec<Admitted> {
        let mut admitted = Vec::new();
        self.fast.admit(&budgets.fast, true, &mut admitted);
        self.slow.admit(&budgets.slow, false, &mut admitted);

        let has_waiters = !self.fast.projects.is_empty();
        budgets.fast_has_waiters.store(has_waiters, Relaxed);
        admitted
    }

    pub fn note_speed(&mut self, id: SubscriptionId, was_slow: bool) {
        if !was_slow {
            self.was_slow.remove(&id);
            return;
        }

        // Most of so many have ended. The others are found to be slow again.
        if self.was_slow.len() >= SLOW_REMEMBERED_MAX {
            self.was_slow.clear();
        }
        self.was_slow.insert(id);
    }

    /// Forgets the subscription, unless its queue has changed since it was planned.
    pub fn finish(&mut self, id: SubscriptionId) {
        if self.known.remove(&id) == Some(true) {
            self.add(id);
        }
    }

    /// For a subscription with work left undone, which is planned again at `until`.
    pub fn pause(&mut self, id: SubscriptionId, until: Instant) {
        self.paused.insert((until, id));
    }

    /// Ends the pauses that are over, and says when the next one is.
    pub fn resume(&mut self, now: Instant) -> Option<Instant> {
        while let Some(&(until, id)) = self.paused.first() {
            if until > now {
                return Some(until);
            }
            self.paused.pop_first();
            self.unplanned.push_back(id);
        }
        None
    }
}

/// The plans that wait for one budget.
#[derive(Default)]
struct Waiting {
    /// In the order in which they are served.
    projects: VecDeque<String>,
    plans: HashMap<String, VecDeque<Plan>>,
}

impl Waiting {
    fn push(&mut self, plan: Plan) {
        let plans = self.plans.entry(plan.project.clone()).or_default();
        if plans.is_empty() {
            self.projects.push_back(plan.project.clone());
        }
        plans.push_back(plan);
    }

    /// Goes round the projects, one plan each, until none can reserve for its next.
    fn admit(&mut self, budget: &DeliveryBudget, is_fast: bool, admitted: &mut Vec<Admitted>) {
        let mut still_waiting = VecDeque::new();
        while let Some(project) = self.projects.pop_front() {
            let plans = self
                .plans
                .get_mut(&project)
                .expect("a project is listed while it has plans");
            let Some(reservation) = budget.try_reserve(&project, plans[0].bytes) else {
                still_waiting.push_back(project);
                continue;
            };
            let plan = plans.pop_front().expect("it was just looked at");
            admitted.push(Admitted {
                plan,
                reservation,
                is_fast,
            });

            if plans.is_empty() {
                self.plans.remove(&project);
            } else {
                self.projects.push_back(project);
            }
        }
        self.projects = still_waiting;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wait(schedule: &mut Schedule, id: u64, project: &str, bytes: usize) {
        let id = SubscriptionId(id);
        schedule.planned(
            id,
            Some(Plan {
                id,
                project: project.into(),
                batch_size: 1,
                is_mail: false,
                bytes,
            }),
        );
    }

    #[test]
    fn large_batches_stay_within_the_bound_and_a_small_one_still_fits() {
        for projects in [1, 400] {
            let budgets = Budgets::new(1024);
            let mut schedule = Schedule::default();
            for id in 0..400 {
                schedule.note_speed(SubscriptionId(id), id % 2 == 0);
                wait(&mut schedule, id, &(id % projects).to_string(), 2 << 20);
            }

            let batches = schedule.admit(&budgets);
            assert!(
                (2..=16).contains(&batches.len()),
                "{} batches of 2 MiB",
                batches.len()
            );
            assert!(budgets.fast_has_waiters.load(Relaxed));

            wait(&mut schedule, 400, "healthy", 100 << 10);
            let admitted = schedule.admit(&budgets);
            let ids: Vec<_> = admitted.iter().map(|batch| batch.plan.id.0).collect();
            assert_eq!(ids, [400]);
        }
    }
}
