//! A benchmark's result.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

use super::arguments::{Arguments, ProtocolName};
use super::load::Totals;
use crate::output;

#[derive(Serialize)]
pub struct Report {
    protocol: ProtocolName,
    producers: u32,
    consumers: u32,
    batch: u32,
    body_size: u32,
    seconds: f64,
    posted: u64,
    deleted: u64,
    /// Deleted, or posted if there are no consumers.
    messages_per_second: f64,
    errors: u64,
    last_error: Option<String>,
    post: Latency,
    claim: Latency,
    delete: Latency,
}

#[derive(Serialize)]
struct Latency {
    requests: u64,
    p50_ms: f64,
    p99_ms: f64,
    max_ms: f64,
}

impl Latency {
    fn of(histogram: &Histogram<u64>) -> Self {
        let at = |quantile| histogram.value_at_quantile(quantile) as f64 / 1000.0;
        Self {
            requests: histogram.len(),
            p50_ms: at(0.5),
            p99_ms: at(0.99),
            max_ms: at(1.0),
        }
    }
}

impl Report {
    pub fn new(arguments: &Arguments, totals: &Totals, elapsed: Duration) -> Self {
        let counted = if arguments.consumers == 0 {
            totals.posted
        } else {
            totals.deleted
        };
        Self {
            protocol: arguments.protocol,
            producers: arguments.producers,
            consumers: arguments.consumers,
            batch: arguments.batch,
            body_size: arguments.body_size,
            seconds: elapsed.as_secs_f64(),
            posted: totals.posted,
            deleted: totals.deleted,
            messages_per_second: (counted as f64 / elapsed.as_secs_f64()).round(),
            errors: totals.errors,
            last_error: totals.last_error.as_ref().map(ToString::to_string),
            post: Latency::of(&totals.post),
            claim: Latency::of(&totals.claim),
            delete: Latency::of(&totals.delete),
        }
    }

    pub fn print(&self) -> anyhow::Result<()> {
        let Self {
            messages_per_second,
            posted,
            deleted,
            seconds,
            errors,
            ..
        } = self;
        output::line(format_args!(
            "{messages_per_second} messages/s: {posted} posted and {deleted} deleted \
             in {seconds:.1} s, {errors} errors"
        ))?;

        let used = [
            ("post", &self.post),
            ("claim", &self.claim),
            ("delete", &self.delete),
        ]
        .into_iter()
        .filter(|(_, latency)| latency.requests > 0);
        let rows = used.map(|(name, latency)| {
            let [p50, p99, max] =
                [latency.p50_ms, latency.p99_ms, latency.max_ms].map(|ms| format!("{ms:.2} ms"));
            [name.into(), latency.requests.to_string(), p50, p99, max]
        });
        output::table(["REQUEST", "COUNT", "P50", "P99", "MAX"], rows)?;

        if let Some(error) = &self.last_error {
            output::line(format_args!("Last error: {error}"))?;
        }
        Ok(())
    }
}
