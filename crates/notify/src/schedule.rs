//! Which subscription is served next.

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};
use std::sync::atomic::Ordering::Relaxed;

use quorate_state_machine::SubscriptionId;
use tokio::time::Instant;

use crate::lanes::{Lane, Lanes, Place};
use crate::plan::Plan;

const SLOW_REMEMBERED_MAX: usize = 65_536;

/// The subscriptions that have work. Each is unplanned, waiting for room, taking its turn, or
/// paused.
#[derive(Default)]
pub(crate) struct Schedule {
    /// All of them, and whether there has been news since each was planned.
    known: HashMap<SubscriptionId, bool>,
    unplanned: VecDeque<SubscriptionId>,
    quick: Waiting,
    slow: Waiting,
    paused: BTreeSet<(Instant, SubscriptionId)>,
    /// Those whose last turn was slow.
    was_slow: HashSet<SubscriptionId>,
}

/// A turn that has room to run.
pub(crate) struct Turn {
    pub plan: Plan,
    pub place: Place,
    pub is_in_quick_lane: bool,
}

impl Schedule {
    pub fn add(&mut self, id: SubscriptionId) {
        if self.known.insert(id, true).is_none() {
            self.unplanned.push_back(id);
        }
    }

    /// Each must come back through [`planned`](Self::planned) or
    /// [`not_planned`](Self::not_planned).
    pub fn take_unplanned(&mut self, count_max: usize) -> Vec<SubscriptionId> {
        let ids: Vec<_> = self
            .unplanned
            .drain(..count_max.min(self.unplanned.len()))
            .collect();
        self.known.extend(ids.iter().map(|&id| (id, false)));
        ids
    }

    pub fn not_planned(&mut self, ids: &[SubscriptionId]) {
        ids.iter()
            .rev()
            .for_each(|&id| self.unplanned.push_front(id));
    }

    pub fn planned(&mut self, id: SubscriptionId, plan: Option<Plan>) {
        match plan {
            Some(plan) if self.was_slow.contains(&id) => self.slow.push(plan),
            Some(plan) => self.quick.push(plan),
            None => self.end_turn(id),
        }
    }

    /// The turns that there is room for now.
    pub fn begin_turns(&mut self, lanes: &Lanes) -> Vec<Turn> {
        let mut turns = Vec::new();
        self.quick.admit(&lanes.quick, |plan, place| {
            turns.push(Turn {
                plan,
                place,
                is_in_quick_lane: true,
            })
        });
        self.slow.admit(&lanes.slow, |plan, place| {
            turns.push(Turn {
                plan,
                place,
                is_in_quick_lane: false,
            })
        });
        lanes
            .is_quick_lane_needed
            .store(!self.quick.projects.is_empty(), Relaxed);
        turns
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

    pub fn end_turn(&mut self, id: SubscriptionId) {
        if self.known.remove(&id) == Some(true) {
            self.add(id);
        }
    }

    /// Ends a turn that left work undone, which is taken up again at `until`.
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

/// The plans that wait for room in one lane.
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

    /// Goes round the projects, one turn each, until none has room for its next.
    fn admit(&mut self, lane: &Lane, mut begin: impl FnMut(Plan, Place)) {
        let mut without_room = VecDeque::new();
        while let Some(project) = self.projects.pop_front() {
            let plans = self
                .plans
                .get_mut(&project)
                .expect("a project is listed while it has plans");
            let Some(place) = lane.try_take(&project, plans[0].bytes) else {
                without_room.push_back(project);
                continue;
            };
            begin(plans.pop_front().expect("it was just looked at"), place);

            if plans.is_empty() {
                self.plans.remove(&project);
            } else {
                self.projects.push_back(project);
            }
        }
        self.projects = without_room;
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
    fn large_turns_stay_within_the_bound_and_leave_room_for_a_small_one() {
        for projects in [1, 400] {
            let lanes = Lanes::new(1024);
            let mut schedule = Schedule::default();
            for id in 0..400 {
                schedule.note_speed(SubscriptionId(id), id % 2 == 0);
                wait(&mut schedule, id, &(id % projects).to_string(), 2 << 20);
            }
            let turns = schedule.begin_turns(&lanes);
            assert!(
                (2..=16).contains(&turns.len()),
                "{} turns of 2 MiB",
                turns.len()
            );
            assert!(lanes.is_quick_lane_needed.load(Relaxed));

            wait(&mut schedule, 400, "healthy", 100 << 10);
            assert_eq!(
                Vec::from_iter(
                    schedule
                        .begin_turns(&lanes)
                        .iter()
                        .map(|turn| turn.plan.id.0)
                ),
                [400]
            );
        }
    }
}
