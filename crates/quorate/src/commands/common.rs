//! What several commands share: `--json`, and the reading of replies and listings.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::time::Duration;

use anyhow::bail;
use clap::Args;
use http::{Method, StatusCode};
use quorate_client::{Client, Error, Reply};
use quorate_state_machine::metadata::{DEAD_LETTER_QUEUE, MAX_CLAIM_COUNT};
use serde::de::{DeserializeOwned, Error as _};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::output::{self, printable};
use crate::remote::{Remote, queue_path};

/// A worker asks for the policy while it holds a claim that it no longer renews.
const POLICY_TIMEOUT: Duration = Duration::from_secs(2);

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

/// In their order. An id that is given twice would be missing the second time.
pub fn without_repeats(ids: &[String]) -> Vec<String> {
    let mut seen = BTreeSet::new();
    ids.iter().filter(|id| seen.insert(*id)).cloned().collect()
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

pub async fn queue_exists(client: &mut Client, name: &str) -> Result<bool, Error> {
    let request = client.request(Method::HEAD, queue_path(name));
    match request.send_with_failover().await {
        Ok(_) => Ok(true),
        Err(error) if error.status() == Some(StatusCode::NOT_FOUND) => Ok(false),
        Err(error) => Err(error),
    }
}

pub struct DeadLetterPolicy {
    pub queue: String,
    pub tries_max: Option<u32>,
}

impl DeadLetterPolicy {
    /// `None` if the queue keeps its own messages, or if one quick request cannot tell.
    pub async fn of(client: &mut Client, name: &str) -> Option<Self> {
        let request = client.get(queue_path(name)).timeout(POLICY_TIMEOUT);
        let reply = request.send_checked().await.ok()?;
        let metadata: BTreeMap<String, &RawValue> = reply.parse().ok()?;

        let queue: String = serde_json::from_str(metadata.get(DEAD_LETTER_QUEUE)?.get()).ok()?;
        let tries_max = metadata.get(MAX_CLAIM_COUNT);
        let tries_max = tries_max.and_then(|count| count.get().parse().ok());
        (queue != name).then_some(Self { queue, tries_max })
    }
}

/// Tells a node that lacks the route from one that lacks what the route names.
pub fn lacks_route(error: &Error) -> bool {
    error.status() == Some(StatusCode::NOT_FOUND)
        && error.to_string().starts_with("there is no route")
}

pub async fn get_page(client: &mut Client, path: String) -> anyhow::Result<Reply> {
    match client.get(path).send_with_failover().await {
        Err(error) if lacks_route(&error) => {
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
