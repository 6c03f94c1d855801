//! The table of loads. docs/performance.md describes each.
//!
//! A load is an async function of a [`Run`], and a row in [`LOADS`]. It makes what it needs with
//! `set_up`, and then sends requests with `flood` or `repeat`, which wait until all loads are set
//! up. `posts.rs`, `claims.rs`, `queues.rs` and `subscriptions.rs` group them by what they send.
//! Those of the other protocol are in `sqs.rs`.

mod claims;
mod posts;
mod queues;
mod sqs;
mod subscriptions;

use anyhow::Result;
use futures::future::LocalBoxFuture;

use crate::run::Run;

type Body = fn(&Run) -> LocalBoxFuture<'_, Result<()>>;

pub struct Load {
    pub name: &'static str,
    /// The settings that it needs beyond the defaults.
    pub(crate) flags: &'static [&'static str],
    /// The nodes' `ulimit -n`.
    pub(crate) files_max: Option<u32>,
    pub(crate) run: Body,
}

pub static LOADS: &[Load] = &[
    Load::new("fan-out", |run| Box::pin(subscriptions::fan_out(run))),
    Load::new("templates", |run| Box::pin(subscriptions::templates(run))),
    Load::new("keyed-claims", |run| Box::pin(claims::keyed(run))),
    Load::new("quota", |run| Box::pin(subscriptions::quota(run)))
        .flags(&["--project-max-bytes", "1000000"]),
    Load::new("filtered-listings", |run| {
        Box::pin(queues::filtered_listings(run))
    }),
    Load::new("gzip", |run| Box::pin(posts::empty_gzip(run))),
    Load::new("waiters", |run| Box::pin(claims::waiters(run, 300))).files_max(1024),
    Load::new("more-waiters", |run| Box::pin(claims::waiters(run, 1200))).files_max(1024),
    Load::new("expiry", |run| Box::pin(claims::after_expiry(run, false))).flags(SHORT_TTLS),
    Load::new("mixed-expiry", |run| {
        Box::pin(claims::after_expiry(run, true))
    })
    .flags(SHORT_TTLS),
    Load::new("fairness", |run| {
        Box::pin(posts::beside_a_quiet_project(run))
    }),
    Load::new("hanging-subscribers", |run| {
        Box::pin(subscriptions::hanging(run))
    }),
    // A thousand at once, each as large as the limits allow.
    Load::new("tiny-messages", |run| Box::pin(posts::tiny_messages(run))),
    Load::new("pops", |run| Box::pin(posts::pops(run))),
    Load::new("large-headers", |run| Box::pin(posts::large_headers(run))),
    Load::new("slow-claims", |run| Box::pin(claims::read_slowly(run))),
    Load::new("slow-reads", |run| Box::pin(queues::slow_reads(run))),
    Load::new("renewals", |run| Box::pin(claims::renewals(run))),
    Load::new("metadata", |run| Box::pin(queues::metadata(run))),
    Load::new("redrives", |run| Box::pin(queues::redrives(run))),
    Load::new("large-options", |run| {
        Box::pin(subscriptions::large_options(run))
    }),
    Load::new("queue-deletes", |run| {
        Box::pin(subscriptions::queue_deletes(run))
    }),
    Load::new("sqs-escaped", |run| Box::pin(sqs::escaped_batches(run))),
    Load::new("sqs-forms", |run| Box::pin(sqs::forms(run))),
    Load::new("sqs-slow-receives", |run| Box::pin(sqs::slow_receives(run))),
    Load::new("sqs-deduplication", |run| {
        Box::pin(sqs::deduplication_ids(run))
    }),
    Load::new("sqs-tenants", |run| Box::pin(sqs::tenants(run))),
    Load::new("sqs-long-polls", |run| Box::pin(sqs::long_polls(run, 1200))).files_max(1024),
];

const SHORT_TTLS: &[&str] = &["--min-message-ttl", "1"];

impl Load {
    const fn new(name: &'static str, run: Body) -> Self {
        Self {
            name,
            flags: &[],
            files_max: None,
            run,
        }
    }

    const fn flags(self, flags: &'static [&'static str]) -> Self {
        Self { flags, ..self }
    }

    const fn files_max(self, files_max: u32) -> Self {
        Self {
            files_max: Some(files_max),
            ..self
        }
    }

    /// Whether it runs on nodes with the default settings, and so beside other loads.
    pub fn can_share(&self) -> bool {
        self.flags.is_empty() && self.files_max.is_none()
    }
}
