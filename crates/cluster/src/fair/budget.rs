//! An amount that projects share.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::fifo::ProjectFifos;

/// A bounded amount, of which projects hold [`Reservation`]s.
///
/// A project may hold a fixed multiple of what it leaves free. So no project can take it all, busy
/// projects end up with equal shares, and a small request fits where large ones do not.
#[derive(Debug, Clone)]
pub struct Budget(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    capacity: usize,
    multiple: usize,
    ledger: Mutex<Ledger>,
    freed: Notify,
    waiting: ProjectFifos,
}

#[derive(Debug, Default)]
struct Ledger {
    held: HashMap<Arc<str>, usize>,
    total: usize,
    /// The total without what any project holds beyond the largest share. Its overdraft stops only
    /// itself.
    counted: usize,
}

/// A part of a [`Budget`], which counts until this is dropped.
#[derive(Debug)]
pub struct Reservation {
    budget: Budget,
    project: Arc<str>,
    amount: usize,
}

impl Budget {
    /// A project that is alone may hold half.
    pub fn new(capacity: usize) -> Self {
        Self::with_multiple(capacity, 1)
    }

    /// A project may hold `multiple` times what it leaves free.
    pub fn with_multiple(capacity: usize, multiple: usize) -> Self {
        let ledger = Mutex::default();
        Self(Arc::new(Shared {
            capacity,
            multiple,
            ledger,
            freed: Notify::new(),
            waiting: ProjectFifos::default(),
        }))
    }

    /// Counts what exists already, whether or not it fits.
    pub fn reserve(&self, project: &str, amount: usize) -> Reservation {
        self.enter(&mut self.0.ledger.lock(), project, amount)
    }

    /// `None` if the project may not hold this much more.
    pub fn try_take(&self, project: &str, amount: usize) -> Option<Reservation> {
        let mut ledger = self.0.ledger.lock();
        self.0
            .admits(&ledger, project, amount)
            .then(|| self.enter(&mut ledger, project, amount))
    }

    /// Waits until the amount fits, behind the project's earlier callers.
    pub async fn take(&self, project: &str, amount: usize) -> Reservation {
        if !self.0.waiting.is_waiting(project)
            && let Some(reservation) = self.try_take(project, amount)
        {
            return reservation;
        }

        // Boxed, so that the callers who never wait carry no memory for it.
        let take = || self.try_take(project, amount);
        Box::pin(self.0.waiting.at_head(project, self.when_freed(take))).await
    }

    /// Whether the project could take anything more.
    pub fn has_capacity_for(&self, project: &str) -> bool {
        self.0.admits(&self.0.ledger.lock(), project, 1)
    }

    /// Waits until the project could take something, and takes nothing.
    pub async fn wait_for_capacity(&self, project: &str) {
        self.when_freed(|| self.has_capacity_for(project).then_some(()))
            .await;
    }

    pub fn held_by(&self, project: &str) -> usize {
        self.0.ledger.lock().held_by(project)
    }

    /// Whether all projects together hold more than the capacity.
    pub fn is_overdrawn(&self) -> bool {
        self.0.ledger.lock().total > self.0.capacity
    }

    async fn when_freed<T>(&self, attempt: impl Fn() -> Option<T>) -> T {
        loop {
            // Made before the attempt, so that it hears of a release in between.
            let freed = self.0.freed.notified();
            if let Some(result) = attempt() {
                return result;
            }
            freed.await;
        }
    }

    fn enter(&self, ledger: &mut Ledger, project: &str, amount: usize) -> Reservation {
        let project = ledger
            .held
            .get_key_value(project)
            .map_or_else(|| project.into(), |(name, _)| name.clone());
        self.0.change(ledger, &project, 0, amount);
        Reservation {
            budget: self.clone(),
            project,
            amount,
        }
    }
}

impl Shared {
    fn admits(&self, ledger: &Ledger, project: &str, amount: usize) -> bool {
        // A huge request must get in some time. It asks for what fits beside one project's full
        // share, and overdraws.
        let asked_max = self.capacity / (self.multiple + 1).pow(2) * self.multiple;
        let amount = amount.min(asked_max.max(1));

        let left = self.capacity.saturating_sub(ledger.counted + amount);
        ledger.total == 0 || ledger.held_by(project) + amount <= left * self.multiple
    }

    /// Replaces one of a project's amounts with another.
    fn change(&self, ledger: &mut Ledger, project: &Arc<str>, old: usize, new: usize) {
        let held = ledger.held.entry(project.clone()).or_default();
        let before = *held;
        let after = before - old + new;
        *held = after;
        if after == 0 {
            ledger.held.remove(project);
        }

        let share_max = (self.capacity * self.multiple).div_ceil(self.multiple + 1);
        ledger.total = ledger.total - old + new;
        ledger.counted = ledger.counted - before.min(share_max) + after.min(share_max);
    }
}

impl Ledger {
    fn held_by(&self, project: &str) -> usize {
        self.held.get(project).copied().unwrap_or(0)
    }
}

impl Reservation {
    pub fn amount(&self) -> usize {
        self.amount
    }

    /// Corrects an estimate, whether or not the new amount fits.
    pub fn resize(&mut self, amount: usize) {
        let shared = &self.budget.0;
        let old = std::mem::replace(&mut self.amount, amount);
        shared.change(&mut shared.ledger.lock(), &self.project, old, amount);
        if amount < old {
            shared.freed.notify_waiters();
        }
    }

    /// Whether the project that holds this could take more.
    pub fn project_has_capacity(&self) -> bool {
        self.budget.has_capacity_for(&self.project)
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.resize(0);
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    fn fill(budget: &Budget, project: &str, amount: usize) -> Vec<Reservation> {
        std::iter::from_fn(|| budget.try_take(project, amount)).collect()
    }

    #[test]
    fn each_project_leaves_some_for_the_next() {
        let budget = Budget::new(1000);
        let held = ["a", "b", "c"].map(|project| fill(&budget, project, 1));
        assert_eq!(held.each_ref().map(Vec::len), [500, 250, 125]);

        drop(held);
        assert!(budget.0.ledger.lock().held.is_empty());
        assert_eq!(fill(&Budget::with_multiple(1000, 4), "a", 1).len(), 800);
    }

    #[test]
    fn large_requests_of_any_number_of_projects_leave_enough_for_a_small_one() {
        let budget = Budget::new(1000);
        let held: Vec<_> = (0..100)
            .filter_map(|project| budget.try_take(&project.to_string(), 100))
            .collect();
        assert_eq!(held.len(), 9);
        assert!(budget.try_take("small", 50).is_some());
    }

    #[test]
    fn an_overdraft_stops_only_its_own_project() {
        let budget = Budget::new(1000);
        let _first = budget.try_take("a", 5000).unwrap();
        assert!(budget.is_overdrawn());
        assert!(!budget.has_capacity_for("a"));
        assert!(budget.has_capacity_for("b"));

        let _second = budget.try_take("b", 5000).unwrap();
        assert!(!budget.has_capacity_for("c"));
    }

    #[test]
    fn one_project_cannot_keep_out_a_request_of_any_size() {
        for multiple in [1, 2, 4] {
            let budget = Budget::with_multiple(1 << 20, multiple);
            let _all = budget.reserve("a", 5 << 20);
            assert!(
                budget.try_take("b", 5 << 20).is_some(),
                "with a multiple of {multiple}"
            );
        }
    }

    #[test]
    fn a_caller_waits_behind_its_own_project_only() {
        let budget = Budget::new(1000);
        let mut held = budget.reserve("a", 400);
        let mut large = Box::pin(budget.take("a", 200));
        assert!((&mut large).now_or_never().is_none());
        assert!(budget.take("a", 1).now_or_never().is_none());
        assert!(budget.take("b", 1).now_or_never().is_some());

        held.resize(100);
        assert_eq!(large.now_or_never().unwrap().amount(), 200);
    }
}
