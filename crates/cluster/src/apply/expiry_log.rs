//! Tells the operator of messages that their ttl has dropped.
//!
//! Any number of queues may expire at once, so the state thread only adds to a few counts here, and
//! they are logged at intervals. Every message is in one line's count.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use quorate_state_machine::INTERNAL_PROJECT;
use quorate_state_machine::proto::QueueName;

const REPORT_INTERVAL: Duration = Duration::from_secs(10);
/// How many queues one report names. The rest share a line.
const NAMED_QUEUES_MAX: usize = 32;

#[derive(Default)]
pub(crate) struct ExpiryLog(Mutex<Unreported>);

#[derive(Default)]
struct Unreported {
    counts: Counts,
    reported_at: Option<Instant>,
}

#[derive(Debug, Default, PartialEq)]
struct Counts {
    by_queue: Vec<(QueueName, u64)>,
    in_other_queues: u64,
}

impl ExpiryLog {
    pub fn add(&self, queue: &QueueName, count: u64) {
        if count == 0 || queue.project == INTERNAL_PROJECT {
            return;
        }

        let counts = &mut self.0.lock().counts;
        if let Some((_, total)) = counts.by_queue.iter_mut().find(|(name, _)| name == queue) {
            *total += count;
        } else if counts.by_queue.len() < NAMED_QUEUES_MAX {
            counts.by_queue.push((queue.clone(), count));
        } else {
            counts.in_other_queues += count;
        }
    }

    /// Logs the counts, unless that was done a short while ago.
    pub fn report_if_due(&self) {
        self.take(Instant::now(), REPORT_INTERVAL).log();
    }

    pub fn report_now(&self) {
        self.take(Instant::now(), Duration::ZERO).log();
    }

    /// Gives no counts within `interval` of the last time that it gave some.
    fn take(&self, now: Instant, interval: Duration) -> Counts {
        let mut unreported = self.0.lock();
        let is_early = unreported
            .reported_at
            .is_some_and(|at| now.saturating_duration_since(at) < interval);
        if is_early || unreported.counts.by_queue.is_empty() {
            return Counts::default();
        }

        unreported.reported_at = Some(now);
        std::mem::take(&mut unreported.counts)
    }
}

impl Counts {
    fn log(self) {
        for (queue, count) in self.by_queue {
            // As strings, the names are quoted and escaped.
            tracing::warn!(
                project = queue.project.as_str(),
                queue = queue.name.as_str(),
                count,
                "messages expired, and were dropped"
            );
        }

        if self.in_other_queues > 0 {
            tracing::warn!(
                count = self.in_other_queues,
                "messages expired in further queues, and were dropped"
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn queue(project: &str, name: impl ToString) -> QueueName {
        QueueName {
            project: project.into(),
            name: name.to_string(),
        }
    }

    #[test]
    fn the_first_count_is_due_at_once_and_later_ones_add_up_until_the_interval_ends() {
        let log = ExpiryLog::default();
        let jobs = queue("shop", "jobs");
        let start = Instant::now();
        let due_after = |seconds| {
            let now = start + Duration::from_secs(seconds);
            log.take(now, REPORT_INTERVAL).by_queue
        };
        assert_eq!(due_after(0), []);

        log.add(&jobs, 1);
        assert_eq!(due_after(1), [(jobs.clone(), 1)]);

        log.add(&jobs, 2);
        assert_eq!(due_after(10), []);
        log.add(&jobs, 3);
        assert_eq!(due_after(11), [(jobs.clone(), 5)]);
        assert_eq!(due_after(30), []);
    }

    #[test]
    fn many_queues_share_a_count_and_internal_ones_have_none() {
        let log = ExpiryLog::default();
        log.add(&queue(INTERNAL_PROJECT, "backlog"), 7);
        log.add(&queue("shop", "untouched"), 0);
        for number in 0..1000 {
            log.add(&queue("shop", number), 2);
        }

        let named = (0..NAMED_QUEUES_MAX).map(|number| (queue("shop", number), 2));
        let expected = Counts {
            by_queue: named.collect(),
            in_other_queues: 2 * (1000 - NAMED_QUEUES_MAX as u64),
        };
        assert_eq!(log.take(Instant::now(), REPORT_INTERVAL), expected);
    }
}
