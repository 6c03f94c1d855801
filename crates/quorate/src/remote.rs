//! The flags of every command that talks to a running cluster.

use std::path::PathBuf;

use anyhow::{Context, bail};
use clap::Args;
use http::{HeaderMap, HeaderValue, StatusCode};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use quorate_auth::DEFAULT_PROJECT;
use quorate_client::{Client, Error, RootCertificates, Url};
use serde::Deserialize;

use crate::replies::expected_statuses;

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
    /// The project. With a token it must be the token's own, except in `quorate token`
    #[arg(long, value_name = "ID", env = "QUORATE_PROJECT")]
    pub project: Option<String>,
}

#[derive(Deserialize)]
struct Identity {
    authentication: bool,
    project: Option<String>,
}

impl Remote {
    /// A node acts in the token's project, whatever project the request names. So this fails,
    /// before a command has changed anything, unless the two are the same.
    pub async fn check_project(&self) -> anyhow::Result<()> {
        // Without a token, a node either takes the named project or refuses the request.
        let Some(named) = self.project.as_ref().filter(|_| self.has_token()) else {
            return Ok(());
        };
        // An empty variable names none.
        if named.is_empty() {
            return Ok(());
        }

        let mut client = self.client()?;
        let reply = client.get("/whoami").send_with_failover().await;
        let identity: Identity = reply.and_then(|reply| reply.parse()).with_context(|| {
            format!("cannot tell whether the token is of the project {named:?}")
        })?;

        let own = identity.project.unwrap_or_default();
        if identity.authentication && own != *named {
            bail!(
                "the token is of the project {own:?}, but --project or QUORATE_PROJECT names \
                 {named:?}; nothing was done. Use a token of {named:?}"
            );
        }
        Ok(())
    }

    /// The project that commands act in, as words for a sentence. The wrong one looks like an empty
    /// one, so whatever finds nothing names it.
    pub async fn describe_project(&self, client: &mut Client) -> String {
        let mut project = self.project.clone().filter(|named| !named.is_empty());
        if project.is_none() && self.has_token() {
            let reply = client.get("/whoami").send_checked().await;
            match reply.and_then(|reply| reply.parse::<Identity>()) {
                Ok(identity) => project = identity.project,
                Err(_) => return "the token's project".to_owned(),
            }
        }
        let project = project.as_deref().unwrap_or(DEFAULT_PROJECT);
        format!("the project {project:?}")
    }

    /// A client with the token, the project and a new Client-ID. It takes for a success only what
    /// a node would send.
    pub fn client(&self) -> anyhow::Result<Client> {
        let client_id = uuid::Builder::from_random_bytes(rand::random()).into_uuid();
        let mut client = self
            .bare_client()?
            .expecting(expected_statuses)
            .with_header("client-id", client_id.to_string().try_into()?);

        if let Some(project) = &self.project {
            let project = HeaderValue::from_bytes(project.as_bytes())
                .context("--project has a control character")?;
            client = client.with_header("x-project-id", project);
        }
        if let Some(token) = self.read_token()? {
            let token =
                HeaderValue::from_str(token.trim()).context("the token has a control character")?;
            client = client.with_header("x-auth-token", token);
        }
        Ok(client)
    }

    /// A client that sends none of the REST API's headers.
    pub fn bare_client(&self) -> anyhow::Result<Client> {
        let roots = RootCertificates::new(self.ca.as_deref())?;
        let client = Client::new(self.url.clone()).with_root_certificates(roots);
        Ok(client.advising(advice_for))
    }

    pub fn has_token(&self) -> bool {
        self.token.is_some() || self.token_file.is_some()
    }

    /// `--token` wins over a file, and a file wins over `QUORATE_TOKEN`.
    fn read_token(&self) -> anyhow::Result<Option<String>> {
        let is_from_variable = self.token == std::env::var("QUORATE_TOKEN").ok();
        match &self.token_file {
            Some(path) if self.token.is_none() || is_from_variable => {
                let token = quorate_auth::read_secret(path).map_err(anyhow::Error::msg)?;
                Ok(Some(token))
            }
            _ => Ok(self.token.clone()),
        }
    }
}

/// For the errors that a mistake in these flags causes.
fn advice_for(error: &Error, url: &Url, headers: &HeaderMap) -> Option<&'static str> {
    let token = headers.get("x-auth-token");
    let has_token = token.is_some_and(|token| !token.is_empty());
    // A CA of the same name with another key gives the second.
    let is_of_other_ca =
        |cause: &str| cause.contains("UnknownIssuer") || cause.contains("BadSignature");

    match error {
        // A TLS port answers plain text with an alert, which hyper reads as a status line.
        Error::NoReply { cause, .. } if !url.is_secure() && cause.contains("invalid HTTP") => {
            Some("if the node has TLS, begin the URL with https://")
        }
        Error::NotSent { cause, .. } if is_of_other_ca(cause) => {
            Some("give the CA of the node's certificate with --ca or QUORATE_CA")
        }
        _ if error.status() == Some(StatusCode::UNAUTHORIZED) && !has_token => {
            Some("give a token with --token-file or QUORATE_TOKEN")
        }
        _ => None,
    }
}

/// The v2 path of a queue. The server judges the name; this only keeps it from being read as more
/// of the URL.
pub fn queue_path(name: &str) -> String {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
    format!("/v2/queues/{}", utf8_percent_encode(name, ESCAPED))
}
