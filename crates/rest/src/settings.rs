//! The API's settings. Their doc comments are the command line's help.

use std::ops::RangeInclusive;

use clap::{Args, ValueEnum, value_parser};
use quorate_state_machine::proto::Quota;

/// A post must fit in one message between nodes.
const POST_BYTES_CEILING: i64 = 16 << 20;
/// Ten years.
const SECONDS_CEILING: i64 = 315_360_000;
/// A claim or a page is worked through in one step, while other requests wait.
const COUNT_CEILING: i64 = 1000;

#[derive(Clone, Args)]
#[group(skip)]
pub struct Settings {
    #[command(flatten)]
    pub http: HttpSettings,
    #[command(flatten)]
    pub behaviour: Behaviour,
    #[command(flatten)]
    pub limits: Limits,
    #[command(flatten)]
    pub projects: ProjectLimits,
    #[command(flatten)]
    pub subscriptions: quorate_notify::Settings,
}

#[derive(Debug, Clone, Args)]
#[command(next_help_heading = "Limits on each project (0 is none)")]
pub struct ProjectLimits {
    /// Requests a second to this node; more get 429
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = value_parser!(u32).range(..=100_000_000))]
    pub project_max_rate: u32,
    /// Queues
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub project_max_queues: u64,
    /// Bytes of all that it stores
    #[arg(long, value_name = "BYTES", default_value_t = 0)]
    pub project_max_bytes: u64,
}

impl ProjectLimits {
    pub(crate) fn quota(&self) -> Option<Quota> {
        Some(Quota {
            queues_max: self.project_max_queues,
            bytes_max: self.project_max_bytes,
        })
        .filter(|quota| *quota != Quota::default())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum RequestLog {
    All,
    Errors,
    None,
}

#[derive(Debug, Clone, Args)]
#[command(next_help_heading = "HTTP")]
pub struct HttpSettings {
    /// Which requests get a line in the log
    #[arg(
        long,
        value_name = "WHICH",
        default_value = "errors",
        ignore_case = true
    )]
    pub log_requests: RequestLog,
    /// Origins whose web pages may call the API, such as https://app.example.com
    #[arg(long, value_name = "ORIGIN,...", value_delimiter = ',', value_parser = crate::cors::parse_origin)]
    pub cors_origins: Vec<String>,
    /// Queues that get series of their own in /metrics
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u32).range(..=100_000))]
    pub max_metric_queues: u32,
    /// Open connections; at the limit, idle ones make way, and new ones get one short request
    #[arg(long, value_name = "N", default_value_t = 16384, value_parser = value_parser!(u32).range(1..=1 << 24))]
    pub max_connections: u32,
    /// Size of a request's line and headers
    #[arg(long, value_name = "BYTES", default_value_t = 65536, value_parser = value_parser!(u32).range(8192..=1 << 20))]
    pub max_header_bytes: u32,
    /// Memory for the bodies of requests under way, and as much again for replies
    #[arg(long, value_name = "BYTES", default_value_t = 64 << 20, value_parser = value_parser!(u32).range(1 << 20..))]
    pub max_buffered_bytes: u32,
    /// Time for a client to start its first request, and to send a body
    #[arg(long, value_name = "SECONDS", default_value_t = 20, value_parser = seconds(1))]
    pub client_timeout: u32,
    /// Time after which a connection without a request is closed
    #[arg(long, value_name = "SECONDS", default_value_t = 120, value_parser = seconds(1))]
    pub idle_timeout: u32,
}

#[derive(Debug, Clone, Args)]
#[command(next_help_heading = "API behaviour")]
pub struct Behaviour {
    /// Add an MD5 checksum of the body to each message in v1.1 and v2
    #[arg(long)]
    pub checksums: bool,
    /// Accept any Client-ID of 10 to 36 characters, not only a UUID
    #[arg(long)]
    pub any_client_id: bool,
    /// Let a v1 bulk delete remove claimed messages without naming their claim, as Zaqar does
    #[arg(long)]
    pub v1_bulk_delete_claimed: bool,
    /// Refuse a v2 bulk delete that has no claim_ids
    #[arg(long)]
    pub require_claim_ids: bool,
}

#[derive(Debug, Clone, Args)]
#[command(next_help_heading = "API limits")]
pub struct Limits {
    /// Size of a post, after any gzip is undone
    #[arg(long, value_name = "BYTES", default_value_t = 262_144, value_parser = value_parser!(u32).range(1..=POST_BYTES_CEILING))]
    pub max_post_bytes: u32,
    /// Size of a queue's metadata, and of any request body but a post
    #[arg(long, value_name = "BYTES", default_value_t = 65536, value_parser = value_parser!(u32).range(256..=1 << 20))]
    pub max_metadata_bytes: u32,
    /// Nesting of a request's JSON, the envelope included
    #[arg(long, value_name = "N", default_value_t = 256, value_parser = value_parser!(u32).range(4..))]
    pub max_json_depth: u32,
    /// Messages in a v1 post
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = value_parser!(u32).range(1..))]
    pub v1_max_post_messages: u32,
    /// Lowest ttl of a message
    #[arg(long, value_name = "SECONDS", default_value_t = 60, value_parser = seconds(1))]
    pub min_message_ttl: u32,
    /// A message's ttl where neither the post nor the queue gives one
    #[arg(long, value_name = "SECONDS", default_value_t = 3600, value_parser = seconds(1))]
    pub default_message_ttl: u32,
    /// Highest ttl of a message, grace included
    #[arg(long, value_name = "SECONDS", default_value_t = 1_209_600, value_parser = seconds(1))]
    pub max_message_ttl: u32,
    /// Longest delay of a message, at its post or its release
    #[arg(long, value_name = "SECONDS", default_value_t = 900, value_parser = seconds(0))]
    pub max_message_delay: u32,
    /// Lowest ttl of a claim
    #[arg(long, value_name = "SECONDS", default_value_t = 60, value_parser = seconds(1))]
    pub min_claim_ttl: u32,
    /// A claim's ttl where the request gives none
    #[arg(long, value_name = "SECONDS", default_value_t = 300, value_parser = seconds(1))]
    pub default_claim_ttl: u32,
    /// Highest ttl of a claim
    #[arg(long, value_name = "SECONDS", default_value_t = 43200, value_parser = seconds(1))]
    pub max_claim_ttl: u32,
    /// Lowest grace of a claim
    #[arg(long, value_name = "SECONDS", default_value_t = 60, value_parser = seconds(0))]
    pub min_claim_grace: u32,
    /// A claim's grace where the request gives none
    #[arg(long, value_name = "SECONDS", default_value_t = 60, value_parser = seconds(0))]
    pub default_claim_grace: u32,
    /// Highest grace of a claim
    #[arg(long, value_name = "SECONDS", default_value_t = 43200, value_parser = seconds(0))]
    pub max_claim_grace: u32,
    /// Longest wait of a claim
    #[arg(long, value_name = "SECONDS", default_value_t = 60, value_parser = value_parser!(u32).range(..=3600))]
    pub max_claim_wait: u32,
    /// How long the answer to a request with an Idempotency-Key is kept
    #[arg(long, value_name = "SECONDS", default_value_t = 300, value_parser = seconds(1))]
    pub idempotency_window: u32,
    /// Length of a message's group
    #[arg(long, value_name = "N", default_value_t = 128, value_parser = count())]
    pub max_group_length: u32,
    /// The limit of a claim or a listing that gives none
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = count())]
    pub default_limit: u32,
    /// Highest limit of a claim, and highest pop
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = count())]
    pub max_claim_limit: u32,
    /// Highest limit of a listing in v1.1 and v2
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = count())]
    pub max_page_limit: u32,
    /// Highest limit of a listing in v1
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = count())]
    pub v1_max_page_limit: u32,
    /// Ids in one GET
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = count())]
    pub max_get_ids: u32,
    /// Ids, and claim ids, in one DELETE
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = count())]
    pub max_delete_ids: u32,
    /// Length of a queue's name
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = count())]
    pub max_queue_name_length: u32,
    /// Length of a project id
    #[arg(long, value_name = "N", default_value_t = 256, value_parser = count())]
    pub max_project_id_length: u32,
}

fn seconds(min: i64) -> clap::builder::RangedI64ValueParser<u32> {
    value_parser!(u32).range(min..=SECONDS_CEILING)
}

fn count() -> clap::builder::RangedI64ValueParser<u32> {
    value_parser!(u32).range(1..=COUNT_CEILING)
}

impl Limits {
    pub(crate) fn message_ttl(&self) -> RangeInclusive<u32> {
        self.min_message_ttl..=self.max_message_ttl
    }

    pub(crate) fn claim_ttl(&self) -> RangeInclusive<u32> {
        self.min_claim_ttl..=self.max_claim_ttl
    }

    pub(crate) fn claim_grace(&self) -> RangeInclusive<u32> {
        self.min_claim_grace..=self.max_claim_grace
    }
}

impl Settings {
    /// Checks the settings against each other.
    pub fn check(&self) -> Result<(), String> {
        let limits = &self.limits;
        let ordered = [
            (
                ("min-message-ttl", limits.min_message_ttl),
                ("default-message-ttl", limits.default_message_ttl),
            ),
            (
                ("default-message-ttl", limits.default_message_ttl),
                ("max-message-ttl", limits.max_message_ttl),
            ),
            (
                ("min-claim-ttl", limits.min_claim_ttl),
                ("default-claim-ttl", limits.default_claim_ttl),
            ),
            (
                ("default-claim-ttl", limits.default_claim_ttl),
                ("max-claim-ttl", limits.max_claim_ttl),
            ),
            (
                ("min-claim-grace", limits.min_claim_grace),
                ("default-claim-grace", limits.default_claim_grace),
            ),
            (
                ("default-claim-grace", limits.default_claim_grace),
                ("max-claim-grace", limits.max_claim_grace),
            ),
            (
                ("default-limit", limits.default_limit),
                ("max-claim-limit", limits.max_claim_limit),
            ),
            (
                ("default-limit", limits.default_limit),
                ("max-page-limit", limits.max_page_limit),
            ),
            (
                ("default-limit", limits.default_limit),
                ("v1-max-page-limit", limits.v1_max_page_limit),
            ),
            (
                (
                    "min-subscription-ttl",
                    self.subscriptions.min_subscription_ttl,
                ),
                (
                    "default-subscription-ttl",
                    self.subscriptions.default_subscription_ttl,
                ),
            ),
            (
                ("max-post-bytes", limits.max_post_bytes),
                ("max-buffered-bytes", self.http.max_buffered_bytes),
            ),
        ];
        match ordered.into_iter().find(|((_, low), (_, high))| low > high) {
            Some(((low_name, low), (high_name, high))) => Err(format!(
                "--{low_name} ({low}) must not be above --{high_name} ({high})"
            )),
            None => Ok(()),
        }
    }
}
