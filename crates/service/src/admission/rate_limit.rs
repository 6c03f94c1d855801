//! Each project's requests per second, on this node.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;

const PROJECTS_MAX: NonZeroUsize = NonZeroUsize::new(65_536).unwrap();
/// A project may use up this much of its allowance at once.
const BURST: Duration = Duration::from_secs(1);

pub(super) struct RateLimiter {
    /// The time in which a project earns one request.
    cost: Duration,
    /// When each project will have paid for the requests that it has made.
    paid_at: Mutex<LruCache<String, Instant>>,
}

impl RateLimiter {
    /// `None` for a rate of 0, which is no limit.
    pub fn new(per_second: u32) -> Option<Self> {
        Some(Self {
            cost: BURST.checked_div(per_second)?,
            paid_at: Mutex::new(LruCache::new(PROJECTS_MAX)),
        })
    }

    /// A request that is refused is not counted.
    pub fn admits(&self, project: &str, now: Instant) -> bool {
        let mut projects = self.paid_at.lock();
        let paid_at = projects.get_or_insert_mut_ref(project, || now);
        let with_this = (*paid_at).max(now) + self.cost;
        let is_admitted = with_this <= now + BURST;
        if is_admitted {
            *paid_at = with_this;
        }
        is_admitted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_project_gets_a_burst_and_then_its_rate() {
        let limiter = RateLimiter::new(10).unwrap();
        let start = Instant::now();
        let admitted = |project, after_ms| {
            (0..100)
                .filter(|_| limiter.admits(project, start + Duration::from_millis(after_ms)))
                .count()
        };
        assert_eq!(
            [
                admitted("a", 0),
                admitted("b", 0),
                admitted("a", 300),
                admitted("a", 60_000)
            ],
            [10, 10, 3, 10]
        );
    }
}
