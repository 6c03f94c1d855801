//! The flags of every command that talks to a running cluster.

use anyhow::Context;
use clap::Args;
use http::HeaderValue;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use quorate_client::{Client, Url};

#[derive(Debug, Args)]
#[command(next_help_heading = "Connection")]
pub struct Remote {
    /// Nodes or load balancers, tried in turn
    #[arg(
        long,
        alias = "urls",
        value_name = "URL,...",
        env = "QUORATE_URL",
        value_delimiter = ',',
        default_value = "http://127.0.0.1:8888"
    )]
    pub url: Vec<Url>,
    /// The project whose queues to use
    #[arg(long, value_name = "ID", env = "QUORATE_PROJECT")]
    pub project: Option<String>,
}

impl Remote {
    pub fn client(&self) -> anyhow::Result<Client> {
        let client_id = uuid::Builder::from_random_bytes(rand::random()).into_uuid();
        let mut client = Client::new(self.url.clone()).with_header("client-id", client_id.to_string().try_into()?);
        if let Some(project) = &self.project {
            let project = HeaderValue::from_bytes(project.as_bytes()).context("--project has a control character")?;
            client = client.with_header("x-project-id", project);
        }
        Ok(client)
    }
}

/// The v2 path of a queue. The server judges the name; this only keeps it from being read as more of the URL.
pub fn queue_path(name: &str) -> String {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
    format!("/v2/queues/{}", utf8_percent_encode(name, ESCAPED))
}
