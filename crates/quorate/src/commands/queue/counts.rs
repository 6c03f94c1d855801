//! `quorate queue list` and `stats`: how many messages queues hold.

use quorate_client::Client;
use serde::Deserialize;

use super::missing::ensure_exists;
use crate::commands::common::{Common, Whole, all_pages, counted};
use crate::output::{self, or_dash};
use crate::remote::queue_path;

#[derive(Deserialize)]
struct ListedQueue {
    name: String,
    #[serde(default)]
    stats: ListedStats,
}

#[derive(Default, Deserialize)]
struct ListedStats {
    #[serde(rename = "free")]
    ready: Option<u64>,
    claimed: Option<u64>,
    delayed: Option<u64>,
    bytes: Option<u64>,
    oldest_age: Option<u64>,
}

pub async fn list(common: &Common) -> anyhow::Result<()> {
    let mut client = common.remote.client()?;
    let path = "/v2/queues?with_stats=true".to_owned();
    let queues: Vec<Whole<ListedQueue>> = all_pages(&mut client, path).await?;
    if queues.is_empty() {
        let project = common.remote.describe_project(&mut client).await;
        output::note(format_args!("{project} has no queues"));
    }
    if common.json {
        return output::json(&queues);
    }

    let row = |ListedQueue { name, stats }| {
        [
            name,
            or_dash(stats.ready),
            or_dash(stats.claimed),
            or_dash(stats.delayed),
            or_dash(stats.bytes.map(output::size)),
            or_dash(stats.oldest_age),
        ]
    };
    output::table(
        ["NAME", "FREE", "CLAIMED", "DELAYED", "SIZE", "OLDEST (S)"],
        queues.into_iter().map(|queue| row(queue.known)),
    )
}

#[derive(Deserialize)]
struct StatsReply {
    messages: Whole<Stats>,
}

#[derive(Deserialize)]
pub struct Stats {
    #[serde(rename = "free")]
    ready: u64,
    claimed: u64,
    pub total: u64,
    /// A part of the free ones. An older server does not say.
    delayed: Option<u64>,
    oldest: Option<OldestMessage>,
}

#[derive(Deserialize)]
struct OldestMessage {
    age: u64,
}

impl Stats {
    /// In a sentence, where the free do not include the delayed.
    pub fn describe(&self) -> String {
        let unclaimed = match self.delayed {
            Some(delayed) => {
                format!(
                    "{} free, {delayed} delayed",
                    self.ready.saturating_sub(delayed)
                )
            }
            None => format!("{} free or delayed", self.ready),
        };
        let total = counted(self.total, "message");
        let mut text = format!("{total}: {unclaimed}, {} claimed.", self.claimed);
        if let Some(oldest) = &self.oldest {
            text += &format!(" The oldest is {} s old.", oldest.age);
        }
        text
    }
}

pub async fn stats(name: &str, common: &Common) -> anyhow::Result<()> {
    let stats = fetch_stats(&mut common.remote.client()?, name).await?;
    if common.json {
        return output::json(&stats);
    }

    let stats = stats.known;
    let row = [
        stats.ready.to_string(),
        stats.claimed.to_string(),
        stats.total.to_string(),
        or_dash(stats.oldest.map(|oldest| oldest.age)),
        or_dash(stats.delayed),
    ];
    output::table(["FREE", "CLAIMED", "TOTAL", "OLDEST (S)", "DELAYED"], [row])
}

/// Fails if there is no such queue. The API would answer for a mistyped name with zeros.
pub async fn fetch_stats(client: &mut Client, name: &str) -> anyhow::Result<Whole<Stats>> {
    let request = client.get(queue_path(name) + "/stats?detailed=true");
    let stats: StatsReply = request.send_with_failover().await?.parse()?;

    ensure_exists(client, name).await?;
    Ok(stats.messages)
}
