//! The flags of `quorate work`. Doc comments here are its help.

use std::ffi::OsString;

use clap::{Args, value_parser};

use crate::remote::Remote;

#[derive(Args)]
pub struct Arguments {
    pub(super) queue: String,
    /// Run without a shell. It gets the body on standard input, and QUORATE_QUEUE,
    /// QUORATE_MESSAGE_ID, QUORATE_ATTEMPT, QUORATE_ATTRIBUTES and QUORATE_ATTRIBUTE_<NAME>
    #[arg(last = true, required = true)]
    pub(super) command: Vec<OsString>,
    /// Commands to run at once
    #[arg(
        long,
        short = 'j',
        value_name = "N",
        default_value_t = 1,
        value_parser = value_parser!(u16).range(1..=1000)
    )]
    pub(super) concurrency: u16,
    /// The claim's ttl, which is renewed while the command runs
    #[arg(
        long,
        value_name = "SECONDS",
        default_value_t = 60,
        value_parser = value_parser!(u32).range(1..)
    )]
    pub(super) ttl: u32,
    /// End a command that runs for longer, and count that as a failure [default: no limit]
    #[arg(long, value_name = "SECONDS", value_parser = value_parser!(u32).range(1..))]
    pub(super) timeout: Option<u32>,
    /// How long a message is held back after its first failure. It doubles with each try, less
    /// some jitter
    #[arg(long, value_name = "SECONDS", default_value_t = 1)]
    pub(super) retry_delay: u32,
    /// The most that the delay grows to [default: 900, or as much as the server allows]
    #[arg(long, value_name = "SECONDS")]
    pub(super) max_retry_delay: Option<u32>,
    /// Exit statuses that make the message a dead letter at once
    #[arg(
        long,
        value_name = "CODE,...",
        value_delimiter = ',',
        value_parser = value_parser!(i32).range(1..=255)
    )]
    pub(super) reject_on_exit: Vec<i32>,
    /// Exit when no message is free, instead of waiting. The status is 1 if a command failed
    #[arg(long)]
    pub(super) until_empty: bool,
    /// Give a body that is a JSON string as its text, without the quotes
    #[arg(long)]
    pub(super) text: bool,
    /// Report each message as a line of JSON on standard output
    #[arg(long)]
    pub(super) json: bool,
    #[command(flatten)]
    pub remote: Remote,
}
