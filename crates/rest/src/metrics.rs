//! `/metrics`. Requests are counted as they end; the rest is read from the node at each scrape.

use std::sync::LazyLock;
use std::time::Duration;

use http::{HeaderValue, StatusCode};
use prometheus::proto::{Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType};
use prometheus::{HistogramVec, TextEncoder, register_histogram_vec};
use quorate_cluster::{ClusterStatus, Role, StorageVitals, Vitals};
use quorate_state_machine::Summary;

use crate::call::Call;
use crate::error::{ApiError, ApiResult};
use crate::reply::{self, Content};

const DURATION_BOUNDS_S: [f64; 14] = [
    0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 60.0,
];

static REQUESTS: LazyLock<HistogramVec> = LazyLock::new(|| {
    let (help, labels) = (
        "Time to answer a request. Its count is the number of requests.",
        ["route", "method", "status"],
    );
    register_histogram_vec!(
        "quorate_http_request_duration_seconds",
        help,
        &labels,
        DURATION_BOUNDS_S.into()
    )
    .expect("registered once")
});

/// `route` and `method` must come from the table of routes, so that clients cannot make up series.
pub(crate) fn count_request(route: &str, method: &str, status: StatusCode, elapsed: Duration) {
    REQUESTS
        .with_label_values(&[route, method, status.as_str()])
        .observe(elapsed.as_secs_f64());
}

type Labels = Vec<(&'static str, String)>;

struct Scrape(Vec<MetricFamily>);

impl Scrape {
    /// A name that ends in `_total` is a counter.
    fn add(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (Labels, f64)>) {
        let is_counter = name.ends_with("_total");
        let mut family = MetricFamily::default();
        family.set_name(format!("quorate_{name}"));
        family.set_help(help.into());
        family.set_field_type(if is_counter {
            MetricType::COUNTER
        } else {
            MetricType::GAUGE
        });
        for (labels, value) in samples {
            let pair = |(name, value): (&str, String)| {
                let mut pair = LabelPair::default();
                pair.set_name(name.into());
                pair.set_value(value);
                pair
            };
            let (mut metric, mut counter, mut gauge) =
                (Metric::default(), Counter::default(), Gauge::default());
            metric.set_label(labels.into_iter().map(pair).collect());
            counter.set_value(value);
            gauge.set_value(value);
            if is_counter {
                metric.set_counter(counter)
            } else {
                metric.set_gauge(gauge)
            }
            family.mut_metric().push(metric);
        }
        self.0.push(family);
    }

    fn one(&mut self, name: &str, help: &str, value: impl Into<u64>) {
        self.add(name, help, [(Labels::new(), value.into() as f64)]);
    }

    fn cluster(&mut self, status: &ClusterStatus) {
        self.add(
            "build_info",
            "The release.",
            [(vec![("release", env!("CARGO_PKG_VERSION").into())], 1.0)],
        );
        self.one("node_id", "This node's id.", status.node_id);
        self.one(
            "is_leader",
            "Whether this node believes that it leads.",
            status.leader == Some(status.node_id),
        );
        self.one("term", "The Raft term.", status.term);
        self.one(
            "voters",
            "The nodes that vote.",
            status
                .nodes
                .iter()
                .filter(|node| node.role != Role::Learner)
                .count() as u64,
        );
        self.one(
            "log_entries",
            "Entries in this node's log.",
            status
                .log_last_index
                .map_or(0, |last| (last + 1).saturating_sub(status.log_first_index)),
        );
        let peers = || {
            status
                .nodes
                .iter()
                .filter(|node| node.id != status.node_id)
                .map(|node| (vec![("peer", node.id.to_string())], node))
        };
        self.add(
            "peer_up",
            "Whether another member answers.",
            peers().map(|(labels, node)| (labels, node.problem.is_none().into())),
        );
        self.add(
            "peer_lag_entries",
            "How far another member is behind.",
            peers().filter_map(|(labels, node)| Some((labels, node.lag? as f64))),
        );
        let skews = peers().map(|(labels, node)| (labels, node.clock_skew_ms as f64 / 1000.0));
        self.add(
            "peer_clock_skew_seconds",
            "Another member's wall clock minus this node's.",
            skews,
        );
        let own = status.nodes.iter().find(|node| node.id == status.node_id);
        self.one(
            "disk_low",
            "Whether this node's disk is nearly full.",
            own.is_some_and(|node| node.disk_low),
        );
        self.one(
            "disk_hung",
            "Whether this node's disk has stopped answering.",
            own.is_some_and(|node| node.disk_hung),
        );
        self.one(
            "disk_slow",
            "Whether this node's disk is far slower than those of a majority.",
            own.is_some_and(|node| node.disk_slow),
        );
    }

    fn storage(&mut self, vitals: &StorageVitals) {
        self.one(
            "disk_free_bytes",
            "Free space where the data directory is.",
            vitals.disk.free_bytes,
        );
        self.one(
            "disk_size_bytes",
            "The size of that file system.",
            vitals.disk.total_bytes,
        );
        let databases = || {
            [("log", vitals.log), ("state", vitals.state)]
                .map(|(name, stats)| (vec![("database", name.to_owned())], stats))
        };
        self.add(
            "storage_bytes",
            "The size of the log's files, or of the state's tables.",
            databases().map(|(labels, stats)| (labels, stats.file_bytes as f64)),
        );
        let stalls = databases().map(|(labels, stats)| (labels, stats.is_stalled.into()));
        self.add(
            "storage_write_stalled",
            "Whether writes are held up: by the disk, or by compaction.",
            stalls,
        );
        let errors = databases().map(|(labels, stats)| (labels, stats.background_errors as f64));
        self.add(
            "storage_background_errors_total",
            "Flushes, compactions and removals of purged files that failed.",
            errors,
        );
    }

    fn queues(&mut self, vitals: &Vitals) {
        self.one(
            "waiting_claims",
            "Claims that wait on this node.",
            vitals.waiting_claims as u64,
        );
        self.one("queues", "Queues in all projects.", vitals.queue_count);
        self.one(
            "queues_omitted",
            "Queues past --max-metric-queues, which have no series.",
            vitals
                .queue_count
                .saturating_sub(vitals.queues.len() as u64),
        );
        self.one(
            "messages_expired_total",
            "Messages whose ttl ran out, in all queues.",
            vitals.totals.expired,
        );
        self.one(
            "messages_dead_lettered_total",
            "Messages moved to a dead-letter queue, from all queues.",
            vitals.totals.dead_lettered,
        );
        self.one(
            "notifications_dropped_total",
            "Notifications for which a subscriber's backlog had no room.",
            vitals.totals.notifications_dropped,
        );
        let mut each = |name, help, value: fn(&Summary) -> u64| {
            let samples = vitals.queues.iter().map(|(queue, summary)| {
                (
                    vec![
                        ("project", queue.project.clone()),
                        ("queue", queue.name.clone()),
                    ],
                    value(summary) as f64,
                )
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

pub(crate) async fn scrape(call: &Call<'_>) -> ApiResult {
    let node = &call.app.node;
    let (is_ready, vitals) = tokio::join!(
        node.readiness(),
        node.vitals(call.app.settings.http.max_metric_queues as usize)
    );
    let mut scrape = Scrape(prometheus::gather());
    scrape.one(
        "ready",
        "Whether /readyz would answer 200.",
        is_ready.is_ok(),
    );
    scrape.cluster(&node.status());
    scrape.storage(&node.storage_vitals());
    // The queues' figures need the state thread. The rest must be seen even when that is hung.
    if let Ok(Some(vitals)) = vitals {
        scrape.queues(&vitals);
    }
    scrape.0.retain(|family| !family.get_metric().is_empty());
    let text = TextEncoder::new()
        .encode_to_string(&scrape.0)
        .map_err(|error| ApiError::unavailable(error.to_string(), false))?;
    Ok(reply::typed(
        StatusCode::OK,
        HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8"),
        Content::Whole(text.into()),
    ))
}
