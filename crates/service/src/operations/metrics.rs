//! The node's metrics. Some are counted as things happen; those here are read at each scrape.

use prometheus::TextEncoder;
use prometheus::proto::{Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType};
use quorate_cluster::{ClusterStatus, Node, NodeStats, NodeStatus, Role, StorageStats};
use quorate_state_machine::Summary;

use super::process_metrics;
use crate::caller::Caller;
use crate::error::Result;
use crate::operation::Operation;

impl Caller<'_> {
    /// Prometheus text, in which up to `queues_max` queues have series of their own.
    pub async fn metrics(&self, queues_max: usize) -> Result<String> {
        self.begin(Operation::Metrics)?;
        self.run_report(scrape(&self.service.node, queues_max))
            .await?
    }
}

async fn scrape(node: &Node, queues_max: usize) -> Result<String> {
    let (readiness, stats) = tokio::join!(node.readiness(), node.stats(queues_max));
    let status = node.status();

    let mut scrape = Scrape(prometheus::gather());
    scrape.one(
        "ready",
        "Whether /readyz would answer 200.",
        readiness.is_ok(),
    );
    scrape.process();
    scrape.raft(&status);
    scrape.peers(&status);
    scrape.own_disk(&status);
    scrape.storage(&node.storage_stats());
    // The queues' figures need the state thread. The rest must be seen even when that is hung.
    if let Ok(Some(stats)) = stats {
        scrape.totals(&stats);
        scrape.each_queue(&stats);
    }

    // The encoder refuses a family without samples.
    scrape.0.retain(|family| !family.get_metric().is_empty());
    Ok(TextEncoder::new().encode_to_string(&scrape.0)?)
}

type Labels = Vec<(&'static str, String)>;

struct Scrape(Vec<MetricFamily>);

impl Scrape {
    fn add(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (Labels, f64)>) {
        self.add_family(format!("quorate_{name}"), help, samples);
    }

    /// A name that ends in `_total` is a counter, and any other a gauge.
    fn add_family(
        &mut self,
        name: String,
        help: &str,
        samples: impl IntoIterator<Item = (Labels, f64)>,
    ) {
        let kind = if name.ends_with("_total") {
            MetricType::COUNTER
        } else {
            MetricType::GAUGE
        };
        let mut family = MetricFamily::default();
        family.set_name(name);
        family.set_help(help.into());
        family.set_field_type(kind);
        for (labels, value) in samples {
            family.mut_metric().push(sample(kind, labels, value));
        }
        self.0.push(family);
    }

    /// A metric without labels.
    fn one(&mut self, name: &str, help: &str, value: impl Into<u64>) {
        self.add(name, help, [(Labels::new(), value.into() as f64)]);
    }

    fn process(&mut self) {
        for (name, help, value) in process_metrics::read() {
            let sample = value.map(|value| (Labels::new(), value));
            self.add_family(format!("process_{name}"), help, sample);
        }
    }

    fn raft(&mut self, status: &ClusterStatus) {
        let is_leader = status.leader == Some(status.node_id);
        let voters = status
            .nodes
            .iter()
            .filter(|node| node.role != Role::Learner)
            .count();
        let log_end = status.log_last_index.map_or(0, |last| last + 1);
        let log_entries = log_end.saturating_sub(status.log_first_index);

        self.one("node_id", "This node's id.", status.node_id);
        self.one(
            "is_leader",
            "Whether this node believes that it leads.",
            is_leader,
        );
        self.one("term", "The Raft term.", status.term);
        self.one("voters", "The nodes that vote.", voters as u64);
        self.one("log_entries", "Entries in this node's log.", log_entries);
    }

    fn peers(&mut self, status: &ClusterStatus) {
        let mut each = |name, help, value: fn(&NodeStatus) -> Option<f64>| {
            let peers = status.nodes.iter().filter(|node| node.id != status.node_id);
            let sample =
                |peer: &NodeStatus| Some((vec![("peer", peer.id.to_string())], value(peer)?));
            self.add(name, help, peers.filter_map(sample));
        };
        each("peer_up", "Whether another member answers.", |peer| {
            Some(peer.problem.is_none().into())
        });
        each(
            "peer_lag_entries",
            "How far another member is behind.",
            |peer| peer.lag.map(|lag| lag as f64),
        );
        each(
            "peer_clock_skew_seconds",
            "Another member's wall clock minus this node's.",
            |peer| Some(peer.clock_skew_ms as f64 / 1000.0),
        );
    }

    fn own_disk(&mut self, status: &ClusterStatus) {
        let own = status.nodes.iter().find(|node| node.id == status.node_id);
        let is_low = own.is_some_and(|node| node.disk_low);
        let is_hung = own.is_some_and(|node| node.disk_hung);
        let is_slow = own.is_some_and(|node| node.disk_slow);

        self.one(
            "disk_low",
            "Whether this node's disk is nearly full.",
            is_low,
        );
        self.one(
            "disk_hung",
            "Whether this node's disk has stopped answering.",
            is_hung,
        );
        self.one(
            "disk_slow",
            "Whether this node's disk is far slower than those of a majority.",
            is_slow,
        );
    }

    fn storage(&mut self, stats: &StorageStats) {
        self.one(
            "disk_free_bytes",
            "Free space where the data directory is.",
            stats.disk.free_bytes,
        );
        self.one(
            "disk_size_bytes",
            "The size of that file system.",
            stats.disk.total_bytes,
        );

        let databases = [("log", stats.log), ("state", stats.state)];
        let label = |name: &str| vec![("database", name.to_owned())];
        self.add(
            "storage_bytes",
            "The size of the log's files, or of the state's tables.",
            databases.map(|(name, engine)| (label(name), engine.file_bytes as f64)),
        );
        self.add(
            "storage_write_stalled",
            "Whether writes are held up: by the disk, or by compaction.",
            databases.map(|(name, engine)| (label(name), engine.is_stalled.into())),
        );
        self.add(
            "storage_background_errors_total",
            "Flushes, compactions and removals of purged files that failed.",
            databases.map(|(name, engine)| (label(name), engine.background_errors as f64)),
        );
    }

    fn totals(&mut self, stats: &NodeStats) {
        let omitted = stats.queue_count.saturating_sub(stats.queues.len() as u64);
        let totals = &stats.totals;

        self.one(
            "waiting_claims",
            "Claims that wait on this node.",
            stats.waiting_claims as u64,
        );
        self.one("queues", "Queues in all projects.", stats.queue_count);
        self.one(
            "queues_omitted",
            "Queues past --max-metric-queues, which have no series.",
            omitted,
        );
        self.one(
            "messages_expired_total",
            "Messages whose ttl ran out, in all queues.",
            totals.expired,
        );
        self.one(
            "messages_dead_lettered_total",
            "Messages moved to a dead-letter queue, from all queues.",
            totals.dead_lettered,
        );
        self.one(
            "notifications_dropped_total",
            "Notifications that found a backlog full, or still waited when a subscription expired.",
            totals.notifications_dropped,
        );
    }

    fn each_queue(&mut self, stats: &NodeStats) {
        let mut each = |name, help, value: fn(&Summary) -> u64| {
            let samples = stats.queues.iter().map(|(queue, summary)| {
                let labels = vec![
                    ("project", queue.project.clone()),
                    ("queue", queue.name.clone()),
                ];
                (labels, value(summary) as f64)
            });
            self.add(name, help, samples);
        };
        each(
            "queue_free_messages",
            "Messages that are neither claimed nor delayed.",
            |queue| queue.free,
        );
        each(
            "queue_claimed_messages",
            "Messages under a claim.",
            |queue| queue.claimed,
        );
        each(
            "queue_delayed_messages",
            "Messages that are held back.",
            |queue| queue.delayed,
        );
        each("queue_body_bytes", "The size of the bodies.", |queue| {
            queue.body_bytes
        });
        each(
            "queue_oldest_message_age_seconds",
            "The age of the oldest message; 0 if there is none.",
            |queue| queue.oldest_age_s.unwrap_or(0),
        );
        each("queue_posted_total", "Messages posted.", |queue| {
            queue.totals.posted
        });
        each(
            "queue_deleted_total",
            "Messages deleted or popped.",
            |queue| queue.totals.deleted,
        );
        each(
            "queue_expired_total",
            "Messages whose ttl ran out.",
            |queue| queue.totals.expired,
        );
        each(
            "queue_dead_lettered_total",
            "Messages moved to the dead-letter queue.",
            |queue| queue.totals.dead_lettered,
        );
    }
}

fn sample(kind: MetricType, labels: Labels, value: f64) -> Metric {
    let label_pair = |(name, value): (&str, String)| {
        let mut pair = LabelPair::default();
        pair.set_name(name.into());
        pair.set_value(value);
        pair
    };
    let mut metric = Metric::default();
    metric.set_label(labels.into_iter().map(label_pair).collect());

    if kind == MetricType::COUNTER {
        let mut counter = Counter::default();
        counter.set_value(value);
        metric.set_counter(counter);
    } else {
        let mut gauge = Gauge::default();
        gauge.set_value(value);
        metric.set_gauge(gauge);
    }
    metric
}
