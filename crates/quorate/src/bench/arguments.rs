//! The benchmark's flags.

use std::slice::Chunks;
use std::time::Duration;

use clap::{Args, ValueEnum, value_parser};
use serde::Serialize;

use crate::remote::Remote;
use crate::values::parse_duration;

const ACCESS_KEY_ID: &str = "AWS_ACCESS_KEY_ID";
const SECRET_ACCESS_KEY: &str = "AWS_SECRET_ACCESS_KEY";

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum ProtocolName {
    /// Zaqar's API, v2
    Rest,
    /// Amazon SQS's JSON protocol, with every request signed
    Sqs,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Deletes {
    /// One request for a claim's messages
    Bulk,
    /// One request for each message
    Each,
}

impl Deletes {
    /// A claim's messages, as those of each request.
    pub fn split<T>(self, messages: &[T]) -> Chunks<'_, T> {
        messages.chunks(match self {
            Self::Bulk => messages.len().max(1),
            Self::Each => 1,
        })
    }
}

#[derive(Args)]
pub struct Arguments {
    /// The API to use
    #[arg(long, value_name = "NAME", default_value = "rest")]
    pub protocol: ProtocolName,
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
    /// Size of a body, which is a JSON string of random text, with its quotes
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
    /// For SQS on a closed cluster, from `quorate token create --sqs`
    #[arg(long, value_name = "ID", env = ACCESS_KEY_ID, hide_env_values = true)]
    pub access_key_id: Option<String>,
    /// That key's secret. Prefer the variable, since other users can see flags
    #[arg(long, value_name = "SECRET", env = SECRET_ACCESS_KEY, hide_env_values = true)]
    pub secret_access_key: Option<String>,
    #[command(flatten)]
    pub remote: Remote,
}

impl Arguments {
    pub fn deletes(&self) -> Deletes {
        self.delete.unwrap_or(match self.batch {
            1 => Deletes::Each,
            _ => Deletes::Bulk,
        })
    }

    /// The size of a body without its quotes. Both protocols thus store the same messages.
    pub fn text_bytes(&self) -> usize {
        self.body_size as usize - 2
    }

    /// The variables do not count, since they may be set for other programs.
    pub fn has_key_flags(&self) -> bool {
        self.access_key_id != std::env::var(ACCESS_KEY_ID).ok()
            || self.secret_access_key != std::env::var(SECRET_ACCESS_KEY).ok()
    }
}
