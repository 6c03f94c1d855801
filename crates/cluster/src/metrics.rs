//! What this process counts of its own work.

use std::sync::LazyLock;

use prometheus::{
    Histogram, IntCounter, exponential_buckets, register_histogram, register_int_counter,
};

pub(crate) static FSYNC_SECONDS: LazyLock<Histogram> = LazyLock::new(|| {
    let buckets = exponential_buckets(0.000_125, 2.0, 16).expect("the bounds are valid");
    register_histogram!(
        "quorate_log_fsync_duration_seconds",
        "Time to write and fsync one group of log entries.",
        buckets
    )
    .expect("registered once")
});

pub(crate) static LEADER_CHANGES: LazyLock<IntCounter> = LazyLock::new(|| {
    register_int_counter!(
        "quorate_leader_changes_total",
        "Elections whose winner this node has heard of."
    )
    .expect("registered once")
});
