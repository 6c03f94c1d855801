//! The budgets that the requests under way draw on, all together and project by project.

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use quorate_cluster::Unavailable;
use quorate_cluster::fair::{Budget, FairSemaphore, Pacer, Reservation};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, timeout_at};

use super::rate_limit::RateLimiter;
use crate::error::{Error, Result};

/// The account of requests that have no project, or whose project is not known yet.
pub const NO_PROJECT: &str = "\0";
/// Memory below this is part of what any request costs, and is not counted.
pub const UNCOUNTED_BYTES: usize = 4 << 10;

/// One project may have four fifths of the waiters, since it is often the only one.
const WAITER_SHARE: usize = 4;
/// One project may have two thirds of the memory for parsing.
const PARSED_SHARE: usize = 2;
const REPORTS_AT_ONCE: usize = 4;
/// Longer than a health trial takes on a node that works.
const ABANDONED_REPORT_TIME: Duration = Duration::from_millis(500);

/// The sizes of the budgets. They follow from the settings of the port that requests come in by.
pub struct Capacity {
    pub parsed_bytes_max: usize,
    /// Connections that may each be held by a waiting claim.
    pub waiters_max: usize,
    /// How long a request may wait for its share, in all.
    pub wait_max: Duration,
}

/// What a claim would keep from others by waiting.
#[derive(Clone, Copy)]
pub enum Connection<'a> {
    /// A connection that serves one request at a time.
    Exclusive,
    /// A connection with many requests, whose waiting claims count as one.
    Shared(&'a SharedConnection),
    /// A connection beyond the node's limit, on which nothing may wait.
    Spare,
}

/// The one place among the waiters that a connection's claims have between them.
#[derive(Clone, Default)]
pub struct SharedConnection(Arc<Mutex<Weak<Reservation>>>);

pub struct Admission {
    /// Shares out the processor, for work that grows with a request or a reply.
    pub pacer: Pacer,
    parsed: Budget,
    waiters: Budget,
    /// For scrapes and health trials, which cost far more than their requests do.
    reports: FairSemaphore,
    rate_limiter: Option<RateLimiter>,
    rate_max: u32,
    wait_max: Duration,
}

impl Admission {
    pub(crate) fn new(capacity: Capacity, rate_max: u32) -> Self {
        Self {
            pacer: Pacer::default(),
            parsed: Budget::with_multiple(capacity.parsed_bytes_max, PARSED_SHARE),
            waiters: Budget::with_multiple(capacity.waiters_max, WAITER_SHARE),
            reports: FairSemaphore::new(REPORTS_AT_ONCE),
            rate_limiter: RateLimiter::new(rate_max),
            rate_max,
            wait_max: capacity.wait_max,
        }
    }

    /// When a request that begins now stops waiting for its share.
    pub fn deadline(&self) -> Instant {
        Instant::now() + self.wait_max
    }

    /// Waits for memory to parse a body into.
    pub async fn reserve_parsed(
        &self,
        project: &str,
        bytes: usize,
        deadline: Instant,
    ) -> Result<Reservation> {
        by_deadline(deadline, self.parsed.take(project, bytes)).await
    }

    /// Counts one request against the project's rate.
    pub(crate) fn count_request(&self, project: &str) -> Result<()> {
        match &self.rate_limiter {
            Some(limiter) if !limiter.admits(project, std::time::Instant::now()) => {
                Err(Error::RateLimited {
                    per_second: self.rate_max,
                })
            }
            _ => Ok(()),
        }
    }

    /// Lets a claim hold its connection while it waits. `None` if the project has its share.
    pub(crate) fn admit_waiter(
        &self,
        project: &str,
        connection: Connection<'_>,
    ) -> Option<Arc<Reservation>> {
        let take = || self.waiters.try_take(project, 1).map(Arc::new);
        match connection {
            Connection::Spare => None,
            Connection::Exclusive => take(),
            Connection::Shared(SharedConnection(shared)) => {
                let mut shared = shared.lock();
                let place = shared.upgrade().or_else(take)?;
                *shared = Arc::downgrade(&place);
                Some(place)
            }
        }
    }

    /// Runs one of the few reports that may be under way at once, after `ready` has resolved.
    pub(crate) async fn run_report<T>(
        &self,
        project: &str,
        deadline: Instant,
        ready: impl Future<Output = ()>,
        report: impl Future<Output = T>,
    ) -> Result<T> {
        let permit = by_deadline(deadline, self.reports.acquire_when(project, ready)).await?;
        let mut permit = ReportPermit(Some(permit));

        let result = report.await;
        permit.0 = None;
        Ok(result)
    }
}

/// Some of a report's work goes on after its client has hung up. So a permit that is dropped
/// midway is kept for a while.
struct ReportPermit(Option<OwnedSemaphorePermit>);

impl Drop for ReportPermit {
    fn drop(&mut self) {
        if let Some(permit) = self.0.take() {
            tokio::spawn(async move {
                tokio::time::sleep(ABANDONED_REPORT_TIME).await;
                drop(permit);
            });
        }
    }
}

/// A request's waits for its share end at a deadline that is set as it begins. Otherwise they would
/// add up.
pub async fn by_deadline<T>(deadline: Instant, wait: impl Future<Output = T>) -> Result<T> {
    timeout_at(deadline, wait)
        .await
        .map_err(|_| Unavailable::Overloaded.into())
}
