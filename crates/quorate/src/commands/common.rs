//! What several commands share: `--json`, and the reading of replies and listings.

use std::fmt::Display;

use anyhow::bail;
use clap::Args;
use http::StatusCode;
use quorate_client::{Client, Reply};
use serde::de::{DeserializeOwned, Error as _};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

use crate::output::{self, printable};
use crate::remote::Remote;

#[derive(Args)]
pub struct Common {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub remote: Remote,
}

impl Common {
    /// Prints `json` or `text`, as the flag says.
    pub fn report(&self, json: &impl Serialize, text: impl Display) -> anyhow::Result<()> {
        if self.json {
            output::json(json)
        } else {
            output::line(printable(&text.to_string()))
        }
    }
}

/// Such as "1 message" or "2 messages".
pub fn counted(count: u64, noun: &str) -> String {
    let plural = if count == 1 { "" } else { "s" };
    format!("{count} {noun}{plural}")
}

/// The fields of a reply that a command reads, with the whole of it. It is serialized whole, so
/// that `--json` also shows fields that this release does not know.
pub struct Whole<T> {
    pub known: T,
    json: Value,
}

impl<'de, T: DeserializeOwned> Deserialize<'de> for Whole<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let json = Value::deserialize(deserializer)?;
        let known = T::deserialize(&json).map_err(D::Error::custom)?;
        Ok(Self { known, json })
    }
}

impl<T> Serialize for Whole<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.json.serialize(serializer)
    }
}

#[derive(Deserialize)]
struct Page<T> {
    #[serde(alias = "queues", alias = "subscriptions", alias = "projects")]
    items: Vec<T>,
    /// To the next page, if there may be one.
    #[serde(default)]
    links: Vec<Link>,
}

#[derive(Deserialize)]
pub struct Link {
    pub href: String,
}

/// Tells a node that lacks the route from one that lacks what the route names.
pub async fn get_page(client: &mut Client, path: String) -> anyhow::Result<Reply> {
    match client.get(path).send_with_failover().await {
        Err(error)
            if error.status() == Some(StatusCode::NOT_FOUND)
                && error.to_string().starts_with("there is no route") =>
        {
            let url = client.url();
            bail!("{url} is too old for this command, or is the wrong URL: {error}")
        }
        reply => Ok(reply?),
    }
}

/// The queues, subscriptions or projects of a listing, from all of its pages.
pub async fn all_pages<T: DeserializeOwned>(
    client: &mut Client,
    first_path: String,
) -> anyhow::Result<Vec<T>> {
    let mut items = Vec::new();
    let mut next_path = Some(first_path);
    while let Some(path) = next_path {
        let page: Page<T> = get_page(client, path).await?.parse()?;
        items.extend(page.items);
        next_path = page.links.into_iter().next().map(|link| link.href);
    }
    Ok(items)
}
