//! Reads a queue's messages page by page, and claims none.

use std::collections::BTreeMap;

use clap::ValueEnum;
use quorate_client::Client;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::commands::common::{Link, get_page};
use crate::remote::queue_path;

pub const PAGE_SIZE_MAX: u32 = 1000;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum State {
    All,
    Free,
    Claimed,
    Delayed,
    /// Those that have moved from this queue to its dead-letter queue
    Dead,
}

impl State {
    fn name(self) -> &'static str {
        match self {
            Self::All => "all",
            Self::Free => "free",
            Self::Claimed => "claimed",
            Self::Delayed => "delayed",
            Self::Dead => "dead",
        }
    }
}

#[derive(Deserialize)]
pub struct Page {
    /// Where the messages are. For dead letters that is another queue, or none.
    pub queue: Option<String>,
    /// Each is a [`Message`]. They are kept as text, so that no body is spelled anew.
    pub messages: Vec<Box<RawValue>>,
    links: Vec<Link>,
}

#[derive(Deserialize)]
pub struct Message {
    pub id: String,
    pub state: String,
    /// When its claim or its delay ends.
    pub until: Option<String>,
    pub posted_at: Option<String>,
    pub claim_count: u32,
    pub error: Option<String>,
    pub dead_letter: Option<DeadLetter>,
    /// It is behind another of its group.
    #[serde(default)]
    pub blocked: bool,
    pub ttl: u32,
    pub age: u64,
    pub deliver_at: Option<String>,
    pub priority: u32,
    pub group: Option<String>,
    /// SQS gave it a group on a standard queue, where that orders nothing.
    #[serde(default)]
    pub group_is_tenant: bool,
    pub attributes: BTreeMap<String, String>,
    #[serde(default)]
    pub attribute_types: BTreeMap<String, String>,
    pub body: Box<RawValue>,
}

#[derive(Serialize, Deserialize)]
pub struct DeadLetter {
    pub queue: String,
    pub reason: String,
    pub at: Option<String>,
    pub claim_count: u32,
}

pub struct Pages {
    client: Client,
    next_path: Option<String>,
}

impl Pages {
    pub fn new(client: Client, queue: &str, state: State, page_size: u32) -> Self {
        let queue = queue_path(queue);
        let path = format!("{queue}/browse?state={}&limit={page_size}", state.name());
        Self {
            client,
            next_path: Some(path),
        }
    }

    /// A page may be empty though more follow.
    pub async fn next(&mut self) -> anyhow::Result<Option<Page>> {
        let Some(path) = self.next_path.take() else {
            return Ok(None);
        };
        let mut page: Page = get_page(&mut self.client, path).await?.parse()?;
        self.next_path = page.links.pop().map(|link| link.href);
        Ok(Some(page))
    }

    pub fn may_have_more(&self) -> bool {
        self.next_path.is_some()
    }
}
