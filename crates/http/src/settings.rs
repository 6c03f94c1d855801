//! The port's settings. The doc comments of flags are the command line's help.

use std::time::Duration;

use clap::{Args, ValueEnum, value_parser};
use http::uri::Authority;
use ipnet::IpNet;
use quorate_service::parse_address_range;
use quorate_service::seconds;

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
    /// Proxies whose X-Forwarded-For gives the client's address in the log
    #[arg(long, value_name = "CIDR,...", value_delimiter = ',')]
    #[arg(value_parser = parse_address_range)]
    pub trusted_proxies: Vec<IpNet>,
    /// Origins whose web pages may call the API, such as https://app.example.com
    #[arg(long, value_name = "ORIGIN,...", value_delimiter = ',')]
    #[arg(value_parser = parse_origin)]
    pub cors_origins: Vec<String>,
    /// Queues that get series of their own in /metrics, shared evenly between projects
    #[arg(long, value_name = "N", default_value_t = 1000)]
    #[arg(value_parser = value_parser!(u32).range(..=100_000))]
    pub max_metric_queues: u32,
    /// Open connections; at the limit, idle ones make way, and new ones get one short request
    #[arg(long, value_name = "N", default_value_t = 16384)]
    #[arg(value_parser = value_parser!(u32).range(1..=1 << 24))]
    pub max_connections: u32,
    /// Size of a request's line and headers
    #[arg(long, value_name = "BYTES", default_value_t = 65536)]
    #[arg(value_parser = value_parser!(u32).range(8192..=1 << 20))]
    pub max_header_bytes: u32,
    /// Memory for the bodies of requests under way, and as much again for replies
    #[arg(long, value_name = "BYTES", default_value_t = 64 << 20)]
    #[arg(value_parser = value_parser!(u32).range(1 << 20..))]
    pub max_buffered_bytes: u32,
    /// Time for a client to start its first request, and to send a body
    #[arg(long, value_name = "SECONDS", default_value_t = 20, value_parser = seconds(1))]
    pub client_timeout: u32,
    /// Time after which a connection without a request is closed
    #[arg(long, value_name = "SECONDS", default_value_t = 120, value_parser = seconds(1))]
    pub idle_timeout: u32,
}

impl HttpSettings {
    pub(crate) fn client_time_max(&self) -> Duration {
        Duration::from_secs(self.client_timeout.into())
    }

    pub(crate) fn idle_time_max(&self) -> Duration {
        Duration::from_secs(self.idle_timeout.into())
    }
}

/// Gives the origin as a browser would send it.
fn parse_origin(text: &str) -> Result<String, String> {
    let origin = text.trim().trim_end_matches('/').to_ascii_lowercase();
    let host = origin
        .strip_prefix("https://")
        .or_else(|| origin.strip_prefix("http://"));
    match host.map(str::parse::<Authority>) {
        Some(Ok(_)) => Ok(origin),
        _ => Err("an origin is a scheme and a host, such as https://app.example.com".into()),
    }
}
