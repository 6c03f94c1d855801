//! What the request metrics cannot tell apart by status.

use std::sync::LazyLock;

use prometheus::{IntCounter, register_int_counter};

use crate::error::{Kind, SqsError};

/// Throttling is a 503 here, like a failure of the cluster. Alerts subtract this count.
static THROTTLED: LazyLock<IntCounter> = LazyLock::new(|| {
    register_int_counter!(
        "quorate_sqs_throttled_requests_total",
        "SQS requests that got 503 because their project was over its rate."
    )
    .expect("registered once")
});

/// A series that is there from the start shows its first rise.
pub(crate) fn register() {
    LazyLock::force(&THROTTLED);
}

pub(crate) fn count_error(error: &SqsError) {
    if error.kind == Kind::RequestThrottled {
        THROTTLED.inc();
    }
}
