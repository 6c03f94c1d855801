//! The benchmark's flags.

use std::time::Duration;

use clap::{Args, ValueEnum, value_parser};

use crate::remote::Remote;
use crate::values::parse_duration;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Deletes {
    /// One request for a claim's messages, with claim_ids
    Bulk,
    /// One request for each message, by its href
    Each,
}

#[derive(Args)]
pub struct Arguments {
    /// Clients that post, each waiting for its acknowledgement
    #[arg(
        long,
        value_name = "N",
        default_value_t = 32,
        value_parser = value_parser!(u32).range(..=10_000)
    )]
    pub producers: u32,
    /// Clients that claim a batch and then delete it
    #[arg(
        long,
        value_name = "N",
        default_value_t = 32,
        value_parser = value_parser!(u32).range(..=10_000)
    )]
    pub consumers: u32,
    /// Messages in a post and in a claim
    #[arg(
        long,
        value_name = "N",
        default_value_t = 10,
        value_parser = value_parser!(u32).range(1..=1000)
    )]
    pub batch: u32,
    /// Size of a body, which is random text
    #[arg(
        long,
        alias = "body-bytes",
        value_name = "BYTES",
        default_value_t = 1024,
        value_parser = value_parser!(u32).range(2..=16 << 20)
    )]
    pub body_size: u32,
    /// How long to run
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = parse_duration)]
    pub duration: Duration,
    /// Stop sooner, after this many messages
    #[arg(long, value_name = "N")]
    pub messages: Option<u64>,
    /// Producers pause above this many undeleted messages, if there are consumers
    #[arg(long, value_name = "N", default_value_t = 5000)]
    pub max_backlog: u64,
    /// How consumers delete [default: bulk, or each with --batch 1]
    #[arg(long, value_name = "HOW")]
    pub delete: Option<Deletes>,
    /// Use and keep this queue; consumers delete whatever it holds [default: a new one, deleted at
    /// the end]
    #[arg(long, value_name = "NAME")]
    pub queue: Option<String>,
    /// Print the result as JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub remote: Remote,
}
