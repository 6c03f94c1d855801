//! The settings of subscriptions. Their doc comments are the command line's help.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, value_parser};
use ipnet::IpNet;

#[derive(Clone, Args)]
#[group(skip)]
#[command(next_help_heading = "Subscriptions")]
pub struct Settings {
    /// Addresses that webhooks may go to, though they are private
    #[arg(long, value_name = "CIDR,...", value_delimiter = ',')]
    #[arg(value_parser = parse_address_range)]
    pub notify_allow: Vec<IpNet>,
    /// Addresses that webhooks may not go to. Of the two lists, the narrower match wins
    #[arg(long, value_name = "CIDR,...", value_delimiter = ',')]
    #[arg(value_parser = parse_address_range)]
    pub notify_deny: Vec<IpNet>,
    /// Time for a subscriber to answer
    #[arg(
        long,
        value_name = "SECONDS",
        default_value_t = 10,
        value_parser = value_parser!(u32).range(1..=600)
    )]
    pub notify_timeout: u32,
    /// The CA of https subscribers [default: the system's]
    #[arg(long, value_name = "FILE")]
    pub notify_ca: Option<PathBuf>,
    /// Notify a subscriber only once it has confirmed
    #[arg(long)]
    pub require_confirmation: bool,
    /// Send messages to a new mail address only once its owner has confirmed
    #[arg(long)]
    pub require_mail_confirmation: bool,
    /// This cluster's URL as others know it, for the link in a confirmation and the URLs of SQS
    /// queues
    #[arg(long, value_name = "URL")]
    pub public_url: Option<quorate_client::Url>,
    /// The mail server: smtp://HOST:25, smtp://HOST:587?tls=required or smtps://HOST, with USER@ to
    /// log in
    #[arg(long, value_name = "URL")]
    pub smtp_url: Option<String>,
    /// Holds that user's password
    #[arg(long, value_name = "FILE")]
    pub smtp_password_file: Option<PathBuf>,
    /// Send that password even without TLS
    #[arg(long)]
    pub smtp_allow_plaintext_password: bool,
    /// The CA of the mail server [default: the system's]
    #[arg(long, value_name = "FILE")]
    pub smtp_ca: Option<PathBuf>,
    /// The envelope sender of all mail, and its From unless a subscription names one
    #[arg(long, value_name = "ADDRESS", default_value = "quorate@localhost")]
    pub mail_from: lettre::message::Mailbox,
    /// Subscriptions of one queue
    #[arg(
        long,
        value_name = "N",
        default_value_t = 100,
        value_parser = value_parser!(u32).range(..=1000)
    )]
    pub max_subscriptions: u32,
    /// Lowest ttl of a subscription
    #[arg(
        long,
        value_name = "SECONDS",
        default_value_t = 60,
        value_parser = value_parser!(u32).range(1..)
    )]
    pub min_subscription_ttl: u32,
    /// A subscription's ttl where the request gives none
    #[arg(
        long,
        value_name = "SECONDS",
        default_value_t = 3600,
        value_parser = value_parser!(u32).range(1..)
    )]
    pub default_subscription_ttl: u32,
    /// Notifications that may wait for one new subscription; more are dropped
    #[arg(
        long,
        value_name = "N",
        default_value_t = 100_000,
        value_parser = value_parser!(u64).range(1..)
    )]
    pub max_notify_backlog: u64,
    /// The same in bytes
    #[arg(
        long,
        value_name = "BYTES",
        default_value_t = 256 << 20,
        value_parser = value_parser!(u64).range(1..)
    )]
    pub max_notify_backlog_bytes: u64,
}

impl Settings {
    pub(crate) fn timeout(&self) -> Duration {
        Duration::from_secs(self.notify_timeout.into())
    }
}

/// For a setting that takes addresses and ranges. A lone address is a range of one.
pub fn parse_address_range(text: &str) -> Result<IpNet, String> {
    let text = text.trim();
    text.parse()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
        .map_err(|_| "give an address or a range, such as 10.1.0.0/16".into())
}
