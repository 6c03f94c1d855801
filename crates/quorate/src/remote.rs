//! The flags of every command that talks to a running cluster.

use std::path::PathBuf;

use anyhow::Context;
use clap::Args;
use http::HeaderValue;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use quorate_client::{Client, Trust, Url};
use serde_json::Value;

#[derive(Args)]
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
    /// The token. Prefer the variable, since other users can see flags
    #[arg(
        long,
        value_name = "TOKEN",
        env = "QUORATE_TOKEN",
        hide_env_values = true
    )]
    token: Option<String>,
    /// A file that holds the token
    #[arg(long, value_name = "FILE", env = "QUORATE_TOKEN_FILE")]
    token_file: Option<PathBuf>,
    /// The CA of an https URL [default: the system's]
    #[arg(long, value_name = "FILE", env = "QUORATE_CA")]
    ca: Option<PathBuf>,
    /// The project, on an open node or for `quorate token`. Otherwise the token decides
    #[arg(long, value_name = "ID", env = "QUORATE_PROJECT")]
    pub project: Option<String>,
}

impl Remote {
    pub fn client(&self) -> anyhow::Result<Client> {
        let client_id = uuid::Builder::from_random_bytes(rand::random()).into_uuid();
        let mut client = Client::new(self.url.clone())
            .with_header("client-id", client_id.to_string().try_into()?);
        if let Some(project) = &self.project {
            let project = HeaderValue::from_bytes(project.as_bytes())
                .context("--project has a control character")?;
            client = client.with_header("x-project-id", project);
        }
        // A flag wins over the other's variable.
        let is_from_variable = self.token == std::env::var("QUORATE_TOKEN").ok();
        let file = self
            .token_file
            .as_deref()
            .filter(|_| self.token.is_none() || is_from_variable);
        if let Some(token) = file
            .map(quorate_auth::read_secret)
            .transpose()
            .map_err(anyhow::Error::msg)?
            .or(self.token.clone())
        {
            client = client.with_header(
                "x-auth-token",
                token
                    .trim()
                    .try_into()
                    .context("the token has a control character")?,
            );
        }
        Ok(client.trusting(Trust::new(self.ca.as_deref())?))
    }
}

/// The v2 path of a queue. The server judges the name; this only keeps it from being read as more
/// of the URL.
pub fn queue_path(name: &str) -> String {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
    format!("/v2/queues/{}", utf8_percent_encode(name, ESCAPED))
}

pub fn new_idempotency_key() -> HeaderValue {
    HeaderValue::try_from(hex::encode(rand::random::<[u8; 16]>()))
        .expect("hex digits are valid in a header")
}

/// The items under `key` of a listing, through all of its links.
pub async fn all_pages(
    client: &mut Client,
    first: String,
    key: &str,
) -> anyhow::Result<Vec<Value>> {
    let (mut next, mut items) = (Some(first), Vec::new());
    while let Some(path) = next {
        let mut page: Value = client.get(path).send_with_failover().await?.parse()?;
        next = page["links"][0]["href"].as_str().map(str::to_owned);
        items.extend(
            page.get_mut(key)
                .and_then(Value::as_array_mut)
                .map(std::mem::take)
                .unwrap_or_default(),
        );
    }
    Ok(items)
}
