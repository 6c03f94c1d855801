//! How many full proposals a node may have in flight.
//!
//! Once sent, they wait in order on the leader, in every log and before every state thread, where
//! nothing can overtake them. So the backlog has to stay in the outbox, which is fair. The window
//! opens while full proposals come back about as soon as any does, as when the cluster is far apart
//! but idle, and closes when they start to queue.

use std::time::Duration;

const PROPOSALS_MAX: usize = 16;
/// A proposal that takes longer than the base by this, and by half, has waited behind others.
const QUEUEING_MIN: Duration = Duration::from_millis(5);
/// A lone proposal that takes less has only waited behind those of other nodes, which is no reason
/// to send more.
const SLOW_CLUSTER_TIME: Duration = Duration::from_millis(150);

pub(super) struct Window {
    size: usize,
    /// How long a proposal takes that waits behind no other.
    base: Duration,
}

impl Default for Window {
    fn default() -> Self {
        Self {
            size: 1,
            base: Duration::MAX,
        }
    }
}

impl Window {
    pub fn size(&self) -> usize {
        self.size
    }

    /// Learns from a proposal that has been applied.
    pub fn note(&mut self, took: Duration, was_full: bool) {
        self.base = self.base.min(took);
        if !was_full {
            return;
        }

        if took <= self.base + QUEUEING_MIN.max(self.base / 2) {
            self.size = (self.size + 1).min(PROPOSALS_MAX);
        } else if self.size > 1 {
            self.size /= 2;
        } else if took >= SLOW_CLUSTER_TIME {
            // It waited behind none of ours, so the cluster itself may have become slower.
            self.base += (took - self.base) / 64;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The sizes over a run in which a proposal takes `distance_ms`, plus `each_ms` for each in
    /// flight.
    fn sizes(window: &mut Window, distance_ms: u64, each_ms: u64) -> Vec<usize> {
        let step = |_| {
            let took_ms = distance_ms + each_ms * window.size() as u64;
            window.note(Duration::from_millis(took_ms), true);
            window.size()
        };
        (0..1000).map(step).collect()
    }

    #[test]
    fn it_stays_small_where_proposals_queue() {
        assert_eq!(
            sizes(&mut Window::default(), 1, 20).into_iter().max(),
            Some(2)
        );
    }

    #[test]
    fn it_stays_shut_while_other_nodes_keep_the_cluster_busy() {
        let mut window = Window::default();
        window.note(Duration::from_millis(2), false);
        assert_eq!(sizes(&mut window, 15, 5).into_iter().max(), Some(1));
    }

    #[test]
    fn it_opens_where_they_only_travel_far() {
        assert_eq!(
            sizes(&mut Window::default(), 170, 1)[20..],
            [PROPOSALS_MAX; 980]
        );
    }

    #[test]
    fn it_opens_again_in_a_cluster_that_has_become_slower() {
        let mut window = Window::default();
        sizes(&mut window, 1, 0);
        assert_eq!(sizes(&mut window, 400, 0).last(), Some(&PROPOSALS_MAX));
    }
}
