//! One run of one load: its sizes, its clients and its verdict.

use std::cell::RefCell;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use bytes::Bytes;
use futures::future::try_join_all;
use futures::stream::{FuturesUnordered, TryStreamExt};
use tokio::runtime::Handle;
use tokio::sync::{Barrier, OnceCell};

use crate::cluster::Cluster;
use crate::http::Request;
use crate::memory::MB;
use crate::report::Report;
use crate::session::Session;
use crate::subscribers::{Behaviour, Subscriber};
use crate::tally::Tally;
use crate::target::{Size, Target};

/// Clients that make what a load needs. More would only be refused.
const SET_UP_CLIENTS: usize = 24;
/// For loads that store a few megabytes, with a margin for what compaction has yet to remove.
const STATE_GROWTH_BYTES_MAX: u64 = 32 * MB;

/// All of a load's clients run on one thread, and share this.
pub struct Run {
    pub target: Target,
    pub project: String,
    /// Only a benchmark's own cluster can be stopped, and have its disks measured.
    pub cluster: Option<Arc<Cluster>>,
    is_alone: bool,
    all_set_up: Arc<Barrier>,
    subscriber_runtime: Handle,
    /// Set when the load begins.
    end: OnceCell<Instant>,
    tally: RefCell<Tally>,
    report: RefCell<Report>,
}

impl Run {
    pub fn new(
        name: &'static str,
        target: Target,
        is_alone: bool,
        cluster: Option<Arc<Cluster>>,
        all_set_up: Arc<Barrier>,
        subscriber_runtime: Handle,
    ) -> Self {
        Self {
            target,
            // Random, so that a load can run twice on one cluster.
            project: format!("hostile-{name}-{:08x}", rand::random::<u32>()),
            cluster,
            is_alone,
            all_set_up,
            subscriber_runtime,
            end: OnceCell::new(),
            tally: RefCell::default(),
            report: RefCell::new(Report::new(name)),
        }
    }

    /// Picks by the [`Size`] of the run.
    pub fn sized(&self, full: usize, short: usize) -> usize {
        if self.target.size == Size::Full {
            full
        } else {
            short
        }
    }

    /// The clients of a load of a thousand at once. A dozen such loads together have a quarter of
    /// that each.
    pub fn client_count(&self) -> usize {
        self.sized(if self.is_alone { 1000 } else { 250 }, 8)
    }

    /// A request that takes this long has hung.
    pub fn patience(&self) -> Duration {
        Duration::from_secs(self.sized(30, 60) as u64)
    }

    pub fn request(&self, kind: &'static str, line: &str, served: u16) -> Request {
        Request::new(kind, &self.project, line, served)
    }

    pub fn post(&self, queue: &str, body: Bytes) -> Request {
        self.request("post", &format!("POST /v2/queues/{queue}/messages"), 201)
            .body(body)
    }

    /// Client `number`. The clients are spread evenly over the nodes.
    pub fn session(&self, number: usize) -> Session<'_> {
        let node = self.target.nodes[number % self.target.nodes.len()];
        Session::new(number, node, self.patience(), &self.tally)
    }

    pub fn subscriber(&self, behaviour: Behaviour) -> Result<Subscriber> {
        let _entered = self.subscriber_runtime.enter();
        Subscriber::listen(
            self.target.subscriber_address,
            behaviour,
            &mut self.report.borrow_mut().subscribers,
        )
    }

    /// Has each of the requests served.
    pub async fn set_up(&self, requests: impl IntoIterator<Item = Request>) -> Result<()> {
        let requests = RefCell::new(requests.into_iter());
        let next = || requests.borrow_mut().next();
        let client = async |number| {
            let mut session = self.session(number);
            while let Some(request) = next() {
                session.send_retrying(&request).await?;
            }
            anyhow::Ok(())
        };
        try_join_all((0..SET_UP_CLIENTS).map(client))
            .await
            .map(drop)
    }

    /// Ends the setting up, and waits for the other loads to end theirs. Later calls do nothing.
    pub async fn begin(&self) {
        let end = async || {
            self.all_set_up.wait().await;
            self.tally.borrow_mut().has_begun = true;
            Instant::now() + self.target.duration
        };
        self.end.get_or_init(end).await;
    }

    /// True until the load's time is up, and for a while longer if too few requests have been
    /// served.
    pub fn is_running(&self) -> bool {
        let Some(end) = self.end.get() else {
            return true;
        };
        match Instant::now().checked_duration_since(*end) {
            None => true,
            Some(overtime) => overtime < self.patience() && !self.starved_kinds().is_empty(),
        }
    }

    /// Runs `clients` clients at once, each to its end.
    pub async fn at_once(
        &self,
        clients: usize,
        client: impl AsyncFn(Session<'_>) -> Result<()>,
    ) -> Result<()> {
        let clients: FuturesUnordered<_> = (0..clients)
            .map(|number| client(self.session(number)))
            .collect();
        clients.try_collect().await
    }

    /// Begins the load, and has each client repeat `round` while it goes on.
    pub async fn repeat(
        &self,
        clients: usize,
        round: impl AsyncFn(&mut Session<'_>) -> Result<()>,
    ) -> Result<()> {
        self.begin().await;
        self.at_once(clients, async |mut session| {
            while self.is_running() {
                round(&mut session).await?;
            }
            Ok(())
        })
        .await
    }

    /// Deals the requests out to the clients, each of which repeats its own.
    pub async fn flood(&self, clients: usize, requests: &[Request]) -> Result<()> {
        self.repeat(clients, async |session| {
            let request = &requests[session.number % requests.len()];
            session.attempt(request).await;
            Ok(())
        })
        .await
    }

    /// Adds a measurement to the report.
    pub fn figure(&self, figure: String) {
        self.report.borrow_mut().figures.push(figure);
    }

    /// Fails the load, for this reason.
    pub fn miss(&self, miss: String) {
        self.report.borrow_mut().misses.push(miss);
    }

    /// Reports the times. The longest is held to the target only if the load is full and has the
    /// machine to itself.
    pub fn judge_times(&self, what: &str, mut times: Vec<Duration>, target: Duration) {
        times.sort();
        let Some(&longest) = times.last() else {
            return self.miss(format!("no {what} was timed"));
        };
        let percentile = |percent: usize| times[times.len() * percent / 100].as_millis();
        self.figure(format!(
            "{what} p50 {} ms, p99 {} ms, max {} ms",
            percentile(50),
            percentile(99),
            longest.as_millis()
        ));

        if self.is_alone && self.target.size == Size::Full && longest >= target {
            self.miss(format!(
                "a {what} took {} ms; the target is under {} ms",
                longest.as_millis(),
                target.as_millis()
            ));
        }
    }

    /// For a load that stores little. The cluster was new, so all that its state holds is growth.
    pub fn judge_disk(&self) {
        let Some(cluster) = self.cluster.as_ref().filter(|_| self.is_alone) else {
            return;
        };
        let bytes = cluster.state_bytes();
        self.figure(format!("state {} MB", bytes / MB));

        if bytes == 0 {
            self.miss("no state was found on disk".into());
        } else if bytes > STATE_GROWTH_BYTES_MAX {
            self.miss(format!(
                "the state grew by over {} MB",
                STATE_GROWTH_BYTES_MAX / MB
            ));
        }
    }

    pub async fn finish(self, outcome: Result<()>) -> Report {
        // The other loads wait even for one that failed to set itself up.
        self.begin().await;

        if let Err(error) = outcome {
            self.miss(format!("{error:#}"));
        } else if !self.tally.borrow().has_answers() {
            self.miss("no request was answered".into());
        }
        for kind in self.starved_kinds() {
            self.miss(format!("{kind}: too few were served"));
        }

        let tally = self.tally.into_inner();
        let mut report = self.report.into_inner();
        report.misses.extend(tally.describe_wrong_answers());
        report.figures.insert(0, tally.describe_served());
        report
    }

    /// The kinds of request that have been refused, and served too seldom to show what they cost.
    fn starved_kinds(&self) -> Vec<&'static str> {
        let enough = if self.is_alone { self.sized(3, 1) } else { 1 };
        self.tally.borrow().starved_kinds(enough as u64)
    }
}
