//! The workload, whatever the server. It follows `quorate bench`, and reports in the same form.

use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use bytes::Bytes;
use serde_json::{Value, json};
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::plan::{Placement, Plan};

/// Bodies are cut from a pool this much larger than one, so that no window of a compressor sees one
/// twice.
const POOL_SPARE_BYTES: usize = 16 << 20;
const DEPTH_WAIT_MAX: Duration = Duration::from_secs(30);

/// Each producer and consumer has a connection of its own.
pub trait Queue {
    type Producer: Producer;
    type Consumer: Consumer;

    /// The port of the node that leads this queue.
    fn leader(&self) -> u16;
    async fn producer(&self, port: u16) -> Result<Self::Producer>;
    async fn consumer(&self, port: u16, batch: usize) -> Result<Self::Consumer>;
    async fn depth(&self) -> Result<usize>;
    async fn delete(self) -> Result<()>;
}

pub trait Producer: Send + 'static {
    /// Sends all the bodies, and only then waits for their acknowledgements.
    fn post(&mut self, bodies: Vec<Bytes>) -> impl Future<Output = Result<()>> + Send;
}

pub trait Consumer: Send + 'static {
    /// Receives up to a batch, acknowledges it, and says how many messages it had.
    fn take(&mut self) -> impl Future<Output = Result<usize>> + Send;
}

#[derive(Default)]
struct Tally {
    posted: usize,
    deleted: usize,
    post_times: Vec<Duration>,
}

struct Load {
    batch: usize,
    body_size: usize,
    backlog_max: usize,
    pool: &'static [u8],
    tally: Mutex<Tally>,
    backlog_shrank: Notify,
}

impl Load {
    fn new(plan: &Plan) -> Self {
        const ALPHABET: &[u8; 64] =
            b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
        let pool: Vec<_> = (0..plan.body_size + POOL_SPARE_BYTES)
            .map(|_| ALPHABET[fastrand::usize(..64)])
            .collect();
        Self {
            batch: plan.batch,
            body_size: plan.body_size,
            backlog_max: if plan.consumers == 0 {
                usize::MAX
            } else {
                plan.max_backlog
            },
            pool: pool.leak(),
            tally: Mutex::default(),
            backlog_shrank: Notify::new(),
        }
    }

    fn tally(&self) -> MutexGuard<'_, Tally> {
        self.tally.lock().expect("no client panics")
    }

    fn may_post(&self) -> bool {
        self.backlog() <= self.backlog_max
    }

    fn backlog(&self) -> usize {
        let tally = self.tally();
        tally.posted.saturating_sub(tally.deleted)
    }

    async fn produce(self: Arc<Self>, mut producer: impl Producer) -> Result<Infallible> {
        loop {
            while !self.may_post() {
                self.backlog_shrank.notified().await;
            }
            let body = |_| {
                let offset = fastrand::usize(..POOL_SPARE_BYTES);
                Bytes::from_static(&self.pool[offset..][..self.body_size])
            };
            let bodies = (0..self.batch).map(body).collect();
            let started = Instant::now();
            producer.post(bodies).await?;
            let mut tally = self.tally();
            tally.post_times.push(started.elapsed());
            tally.posted += self.batch;
        }
    }

    async fn consume(self: Arc<Self>, mut consumer: impl Consumer) -> Result<Infallible> {
        loop {
            let count = consumer.take().await?;
            self.tally().deleted += count;
            if self.may_post() {
                self.backlog_shrank.notify_one();
            }
        }
    }
}

/// Any error ends the run, since a figure with retries in it would understate the server.
pub async fn run(queue: impl Queue, plan: &Plan) -> Result<Value> {
    let ports: Vec<u16> = match plan.at {
        Placement::All => plan.ports.clone(),
        Placement::Leader => vec![queue.leader()],
        Placement::Follower => plan
            .ports
            .iter()
            .copied()
            .filter(|&port| port != queue.leader())
            .take(1)
            .collect(),
    };
    let mut producers = Vec::new();
    let mut consumers = Vec::new();
    for &port in ports.iter().cycle().take(plan.producers) {
        producers.push(queue.producer(port).await?);
    }
    for &port in ports.iter().cycle().take(plan.consumers) {
        consumers.push(queue.consumer(port, plan.batch).await?);
    }

    let load = Arc::new(Load::new(plan));
    let started = Instant::now();
    let mut clients = JoinSet::new();
    for producer in producers {
        clients.spawn(load.clone().produce(producer));
    }
    for consumer in consumers {
        clients.spawn(load.clone().consume(consumer));
    }
    tokio::select! {
        () = sleep(Duration::from_secs_f64(plan.seconds)) => {}
        Some(failed) = clients.join_next() => match failed?? {},
    }
    let report = report(plan, &mut load.tally(), started.elapsed());
    clients.shutdown().await;

    // Each client may have been stopped with a batch that it had not counted yet.
    let uncounted = (plan.producers + plan.consumers) * plan.batch;
    check_depth(&queue, load.backlog() + uncounted).await?;
    queue.delete().await?;
    Ok(report)
}

/// Makes sure that the messages counted as deleted did leave the server.
async fn check_depth(queue: &impl Queue, depth_max: usize) -> Result<()> {
    let started = Instant::now();
    loop {
        match queue.depth().await? {
            depth if depth <= depth_max => return Ok(()),
            depth if started.elapsed() > DEPTH_WAIT_MAX => {
                bail!("{depth} messages are left, not {depth_max} at most")
            }
            _ => sleep(Duration::from_millis(100)).await,
        }
    }
}

fn report(plan: &Plan, tally: &mut Tally, elapsed: Duration) -> Value {
    tally.post_times.sort_unstable();
    let times = &tally.post_times;
    let at = |percent: usize| {
        let rank = (times.len() * percent).div_ceil(100);
        times
            .get(rank.saturating_sub(1))
            .map_or(0.0, |time| time.as_micros() as f64 / 1000.0)
    };
    let counted = if plan.consumers == 0 {
        tally.posted
    } else {
        tally.deleted
    };
    json!({
        "seconds": elapsed.as_secs_f64(),
        "posted": tally.posted,
        "deleted": tally.deleted,
        "messages_per_second": (counted as f64 / elapsed.as_secs_f64()).round(),
        "errors": 0,
        "post": {
            "requests": times.len(),
            "p50_ms": at(50),
            "p99_ms": at(99),
            "max_ms": at(100),
        },
    })
}
