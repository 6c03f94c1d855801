//! The limits that operations are held to. The doc comments of flags are the command line's help.

use std::ops::RangeInclusive;

use clap::builder::RangedI64ValueParser;
use clap::{Args, value_parser};
use quorate_state_machine::proto::Quota;

use crate::error::{Result, in_range};

/// A post must fit in one message between nodes.
const POST_BYTES_CEILING: i64 = 16 << 20;
/// Ten years.
const SECONDS_CEILING: i64 = 315_360_000;
/// A claim or a page is worked through in one step, while other requests wait.
const COUNT_CEILING: i64 = 1000;

pub struct Settings {
    pub limits: Limits,
    pub projects: ProjectLimits,
    pub subscriptions: quorate_notify::Settings,
}

#[derive(Debug, Clone, Args)]
#[command(next_help_heading = "Limits on each project (0 is none)")]
pub struct ProjectLimits {
    /// Requests a second to this node; more get 429
    #[arg(long, value_name = "N", default_value_t = 0)]
    #[arg(value_parser = value_parser!(u32).range(..=100_000_000))]
    pub project_max_rate: u32,
    /// Queues
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub project_max_queues: u64,
    /// Bytes of all that it stores
    #[arg(long, value_name = "BYTES", default_value_t = 0)]
    pub project_max_bytes: u64,
}

impl ProjectLimits {
    /// `None` if there is no limit on what a project stores.
    pub(crate) fn quota(&self) -> Option<Quota> {
        let quota = Quota {
            queues_max: self.project_max_queues,
            bytes_max: self.project_max_bytes,
        };
        (quota != Quota::default()).then_some(quota)
    }
}

#[derive(Debug, Clone, Args)]
#[command(next_help_heading = "API limits")]
pub struct Limits {
    /// Size of a post, after any gzip is undone
    #[arg(long, value_name = "BYTES", default_value_t = 262_144)]
    #[arg(value_parser = value_parser!(u32).range(1..=POST_BYTES_CEILING))]
    pub max_post_bytes: u32,
    /// Size of a queue's metadata, and of any request body but a post
    #[arg(long, value_name = "BYTES", default_value_t = 65536)]
    #[arg(value_parser = value_parser!(u32).range(256..=1 << 20))]
    pub max_metadata_bytes: u32,
    /// Nesting of a request's JSON, the envelope included
    #[arg(long, value_name = "N", default_value_t = 256)]
    #[arg(value_parser = value_parser!(u32).range(4..))]
    pub max_json_depth: u32,
    /// Messages in a v1 post
    #[arg(long, value_name = "N", default_value_t = 100)]
    #[arg(value_parser = value_parser!(u32).range(1..))]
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
    #[arg(long, value_name = "SECONDS", default_value_t = 60)]
    #[arg(value_parser = value_parser!(u32).range(..=3600))]
    pub max_claim_wait: u32,
    /// How long the answer to a request with an Idempotency-Key is kept
    #[arg(long, value_name = "SECONDS", default_value_t = 300, value_parser = seconds(1))]
    pub idempotency_window: u32,
    /// Longest life of a new pre-signed URL; 0 for no limit
    #[arg(long, value_name = "SECONDS", default_value_t = 0, value_parser = seconds(0))]
    pub max_signed_url_ttl: u32,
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
    /// Length of the name of a queue that REST makes
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = count())]
    pub max_queue_name_length: u32,
    /// Length of a project id
    #[arg(long, value_name = "N", default_value_t = 256, value_parser = count())]
    pub max_project_id_length: u32,
}

/// The parser of a flag in seconds.
pub fn seconds(min: i64) -> RangedI64ValueParser<u32> {
    value_parser!(u32).range(min..=SECONDS_CEILING)
}

fn count() -> RangedI64ValueParser<u32> {
    value_parser!(u32).range(1..=COUNT_CEILING)
}

impl Limits {
    pub fn message_ttl(&self) -> RangeInclusive<u32> {
        self.min_message_ttl..=self.max_message_ttl
    }

    pub fn message_delay(&self) -> RangeInclusive<u32> {
        0..=self.max_message_delay
    }

    pub fn claim_limit(&self) -> RangeInclusive<u32> {
        1..=self.max_claim_limit
    }

    pub fn claim_ttl(&self) -> RangeInclusive<u32> {
        self.min_claim_ttl..=self.max_claim_ttl
    }

    pub fn claim_grace(&self) -> RangeInclusive<u32> {
        self.min_claim_grace..=self.max_claim_grace
    }

    pub fn claim_wait(&self) -> RangeInclusive<u32> {
        0..=self.max_claim_wait
    }

    /// No page is longer than the most generous version of the API allows.
    pub(crate) fn check_page_limit(&self, limit: usize) -> Result<()> {
        let limit = u32::try_from(limit).unwrap_or(u32::MAX);
        let limit_max = self.max_page_limit.max(self.v1_max_page_limit);
        in_range("limit", limit, 1..=limit_max).map(drop)
    }

    /// Checks the limits against each other.
    pub fn check(&self) -> Result<(), String> {
        check_order(&[
            ("min-message-ttl", self.min_message_ttl),
            ("default-message-ttl", self.default_message_ttl),
            ("max-message-ttl", self.max_message_ttl),
        ])?;
        check_order(&[
            ("min-claim-ttl", self.min_claim_ttl),
            ("default-claim-ttl", self.default_claim_ttl),
            ("max-claim-ttl", self.max_claim_ttl),
        ])?;
        check_order(&[
            ("min-claim-grace", self.min_claim_grace),
            ("default-claim-grace", self.default_claim_grace),
            ("max-claim-grace", self.max_claim_grace),
        ])?;

        let default_limit = ("default-limit", self.default_limit);
        check_order(&[default_limit, ("max-claim-limit", self.max_claim_limit)])?;
        check_order(&[default_limit, ("max-page-limit", self.max_page_limit)])?;
        check_order(&[default_limit, ("v1-max-page-limit", self.v1_max_page_limit)])
    }
}

/// Fails if one of these flags, each with its value, is above the next.
pub fn check_order(flags: &[(&str, u32)]) -> Result<(), String> {
    for [(low_name, low), (high_name, high)] in flags.array_windows() {
        if low > high {
            return Err(format!(
                "--{low_name} ({low}) must not be above --{high_name} ({high})"
            ));
        }
    }
    Ok(())
}
