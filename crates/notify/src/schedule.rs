//! Which subscription is served next.

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use quorate_state_machine::SubscriptionId;
use tokio::time::Instant;

use crate::budgets::{Budgets, DeliveryBudget, DeliveryReservation};
use crate::held::{Entry, Held};
use crate::plan::Plan;

const SLOW_REMEMBERED_MAX: usize = 65_536;
const HELD_CHECK_INTERVAL: Duration = Duration::from_secs(60);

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
    /// Those that wait for Keystone, and for the mail server. They are paused too, so that they are
    /// planned now and then, but such a plan is not run.
    held: [Held; 2],
    /// Those that were let go, with their index in `held` and their project.
    probes: HashMap<SubscriptionId, (usize, String)>,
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
    pub fn planned(&mut self, id: SubscriptionId, plan: Option<Plan>, now: Instant) {
        let subscriber_hash = plan.as_ref().map(|plan| plan.subscriber_hash);
        for held in &mut self.held {
            if let Some(entry) = held.get_mut(id)
                && Some(entry.subscriber_hash) == subscriber_hash
            {
                entry.check_at = now + HELD_CHECK_INTERVAL;
                self.paused.insert((entry.check_at, id));
                return;
            }
            held.remove(id);
        }

        match plan {
            Some(plan) if self.was_slow.contains(&id) => self.slow.push(plan),
            Some(plan) => self.fast.push(plan),
            None => self.finish(id),
        }
    }

    /// The plans that can be reserved for now. Each must come back through
    /// [`finish`](Self::finish), [`pause`](Self::pause) or [`hold`](Self::hold).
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

        if let Some((service, project)) = self.probes.remove(&id) {
            for entry in self.held[service].take_after_success(&project) {
                self.probe(service, entry);
            }
        }
    }

    /// For a subscription whose batch failed by the cluster's own set-up.
    pub fn hold(&mut self, plan: Plan, now: Instant) {
        let check_at = now + HELD_CHECK_INTERVAL;
        self.probes.remove(&plan.id);
        self.pause(plan.id, check_at);
        self.held[usize::from(plan.is_mail)].insert(plan, now, check_at);
    }

    fn probe(&mut self, service: usize, entry: Entry) {
        // If it is not paused, it is being planned already.
        if self.paused.remove(&(entry.check_at, entry.id)) {
            self.unplanned.push_back(entry.id);
        }
        self.probes.insert(entry.id, (service, entry.project));
    }

    /// For a subscription with work left undone, which is planned again at `until`.
    pub fn pause(&mut self, id: SubscriptionId, until: Instant) {
        self.paused.insert((until, id));
    }

    /// Ends the pauses that are over and starts the probes that are due. Says when to call again.
    pub fn resume(&mut self, now: Instant) -> Option<Instant> {
        for service in 0..self.held.len() {
            if let Some(entry) = self.held[service].take_probe_if_due(now) {
                self.probe(service, entry);
            }
        }

        let next_pause_end = self.end_pauses(now);
        let next_probes = self.held.iter().filter_map(Held::next_probe_at);
        next_probes.chain(next_pause_end).min()
    }

    fn end_pauses(&mut self, now: Instant) -> Option<Instant> {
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
                subscriber_hash: 0,
                bytes,
            }),
            Instant::now(),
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

    const MANY: u64 = 2000;

    /// One project has many mail subscriptions, and another has the last three.
    fn mail_plan(id: SubscriptionId) -> Plan {
        Plan {
            id,
            project: if id.0 < MANY { "many" } else { "few" }.into(),
            batch_size: 1,
            is_mail: true,
            subscriber_hash: 0,
            bytes: 1,
        }
    }

    /// Does all that is due at `now`, as the leader would, and counts the batches.
    fn serve(schedule: &mut Schedule, now: Instant, fails: fn(u64) -> bool) -> u64 {
        let budgets = Budgets::new(1024);
        let mut count = 0;
        schedule.resume(now);
        loop {
            for id in schedule.take_unplanned(usize::MAX) {
                schedule.planned(id, Some(mail_plan(id)), now);
            }
            let batches = schedule.admit(&budgets);
            if batches.is_empty() {
                return count;
            }

            for Admitted { plan, .. } in batches {
                count += 1;
                if fails(plan.id.0) {
                    schedule.hold(plan, now);
                } else {
                    schedule.finish(plan.id);
                }
            }
        }
    }

    fn all_held(now: Instant) -> Schedule {
        let mut schedule = Schedule::default();
        schedule.add_all((0..MANY + 3).map(SubscriptionId));
        assert_eq!(serve(&mut schedule, now, |_| true), MANY + 3);
        schedule
    }

    #[test]
    fn a_broken_set_up_costs_a_few_tries_and_one_success_lets_all_go() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut schedule = all_held(start);

        let tries = (1..=300).map(|second| serve(&mut schedule, at(second), |_| true));
        let tries: u64 = tries.sum();
        assert!((30..=40).contains(&tries), "{tries} tries");

        assert_eq!(serve(&mut schedule, at(310), |_| false), MANY + 3);
        assert!(schedule.known.is_empty() && schedule.probes.is_empty());
        assert_eq!(schedule.resume(at(310)), None);
    }

    #[test]
    fn one_projects_refused_addresses_do_not_keep_back_anothers() {
        let start = Instant::now();
        let mut schedule = all_held(start);
        for second in [10, 20] {
            let now = start + Duration::from_secs(second);
            assert!(serve(&mut schedule, now, |id| id < MANY) < 10);
        }
        assert!(schedule.known.keys().all(|id| id.0 < MANY));
    }

    #[test]
    fn a_held_subscription_that_ends_or_moves_does_not_wait_for_its_turn() {
        let start = Instant::now();
        let mut schedule = all_held(start);
        let now = start + HELD_CHECK_INTERVAL;
        schedule.end_pauses(now);

        for id in schedule.take_unplanned(usize::MAX) {
            let moved = Plan {
                subscriber_hash: 1,
                ..mail_plan(id)
            };
            schedule.planned(id, (id.0 == 7).then_some(moved), now);
        }
        assert_eq!(schedule.admit(&Budgets::new(1024)).len(), 1);
        assert_eq!(schedule.known.len(), 1);
        assert_eq!(schedule.resume(now), None);
    }
}
