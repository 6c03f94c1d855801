//! `quorate queue`: lists, creates, counts, empties, deletes and redrives queues.

use std::io::{IsTerminal, Write};

use anyhow::{bail, ensure};
use clap::{Args, Subcommand};
use http::{Method, StatusCode};
use quorate_client::Client;
use quorate_state_machine::metadata::{DEAD_LETTER_ON_EXPIRY, DEAD_LETTER_QUEUE, MAX_CLAIM_COUNT};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::common::{Common, Whole, all_pages};
use crate::output::{self, Progress, or_dash, printable};
use crate::remote::{Remote, queue_path};
use crate::values::parse_entry;

/// How many ids one redrive may name.
const REDRIVE_IDS_MAX: usize = 100;
const FAILURES_STAY: &str = "a message that keeps failing is tried until it expires";
const EXPIRED_ARE_DROPPED: &str = "expired messages are dropped";

// The queue of a command that destroys messages.
#[derive(Args)]
pub struct Target {
    name: String,
    /// Do not ask first, as is done at a terminal
    #[arg(long, short)]
    yes: bool,
    #[command(flatten)]
    common: Common,
}

#[derive(Subcommand)]
pub enum Command {
    /// List the project's queues and what they hold
    #[command(after_help = "Example:\n  quorate queue list")]
    List(Common),
    /// Create a queue
    #[command(
        after_help = "Example:\n  quorate queue create jobs _max_claim_count=5 \
            _dead_letter_queue=jobs-failed"
    )]
    Create {
        name: String,
        /// Metadata. A value that is not JSON is a string
        #[arg(value_name = "KEY=VALUE", value_parser = parse_entry)]
        metadata: Vec<(String, Value)>,
        #[command(flatten)]
        common: Common,
    },
    /// Count a queue's messages
    #[command(after_help = "Example:\n  quorate queue stats jobs --json")]
    Stats {
        name: String,
        #[command(flatten)]
        common: Common,
    },
    /// Delete a queue's messages
    #[command(after_help = "Example:\n  quorate queue purge jobs")]
    Purge(Target),
    /// Delete a queue, with its messages and subscriptions
    #[command(after_help = "Example:\n  quorate queue delete jobs --yes")]
    Delete(Target),
    /// Move dead letters back to the queues that they came from
    #[command(after_help = "Examples:\n  quorate queue redrive jobs-failed\n  \
            quorate queue redrive jobs-failed --id m000000000000002a")]
    Redrive {
        name: String,
        /// Move all free messages to this queue instead
        #[arg(long, value_name = "NAME")]
        to: Option<String>,
        /// Move only this message; may be given several times
        #[arg(long = "id", value_name = "ID")]
        ids: Vec<String>,
        #[command(flatten)]
        common: Common,
    },
}

impl Command {
    pub fn remote(&self) -> &Remote {
        match self {
            Self::List(common)
            | Self::Create { common, .. }
            | Self::Stats { common, .. }
            | Self::Purge(Target { common, .. })
            | Self::Delete(Target { common, .. })
            | Self::Redrive { common, .. } => &common.remote,
        }
    }
}

pub async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::List(common) => list(&common).await,
        Command::Create {
            name,
            metadata,
            common,
        } => create(&name, Map::from_iter(metadata), &common).await,
        Command::Stats { name, common } => stats(&name, &common).await,
        Command::Purge(target) => purge(&target).await,
        Command::Delete(target) => delete(&target).await,
        Command::Redrive {
            name,
            to,
            ids,
            common,
        } => redrive(&name, to.as_deref(), &ids, &common).await,
    }
}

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

async fn list(common: &Common) -> anyhow::Result<()> {
    let mut client = common.remote.client()?;
    let path = "/v2/queues?with_stats=true".to_owned();
    let queues: Vec<Whole<ListedQueue>> = all_pages(&mut client, path).await?;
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

#[derive(Serialize)]
struct CreateReport<'a> {
    created: bool,
    name: &'a str,
}

async fn create(name: &str, metadata: Map<String, Value>, common: &Common) -> anyhow::Result<()> {
    let mut client = common.remote.client()?;
    let request = client.put(queue_path(name)).json_body(&metadata);
    let created = request.send_with_failover().await?.status == StatusCode::CREATED;
    ensure!(
        created || metadata.is_empty(),
        "the queue {name} exists, and has kept its metadata"
    );

    if let Some(warning) = dead_letter_warning(&metadata) {
        output::note(format_args!("warning: {warning}"));
    }

    let text = match created {
        true => format!("Created {name}."),
        false => format!("{name} exists."),
    };
    common.report(&CreateReport { created, name }, text)
}

/// The API accepts half of a dead-letter policy, as Zaqar does, though it does nothing. The
/// console's `queue.js` has the same rule.
fn dead_letter_warning(metadata: &Map<String, Value>) -> Option<String> {
    let is_set = |key| metadata.get(key).is_some_and(|value| !value.is_null());
    let has_queue = is_set(DEAD_LETTER_QUEUE);
    let has_maximum = is_set(MAX_CLAIM_COUNT);
    let moves_expired = metadata.get(DEAD_LETTER_ON_EXPIRY) == Some(&Value::Bool(true));

    let (set, missing, result) = match (has_queue, has_maximum, moves_expired) {
        (false, true, _) => (MAX_CLAIM_COUNT, DEAD_LETTER_QUEUE, FAILURES_STAY),
        (true, false, false) => (DEAD_LETTER_QUEUE, MAX_CLAIM_COUNT, FAILURES_STAY),
        (false, false, true) => (
            DEAD_LETTER_ON_EXPIRY,
            DEAD_LETTER_QUEUE,
            EXPIRED_ARE_DROPPED,
        ),
        _ => return None,
    };
    Some(format!("{set} is set without {missing}, so {result}"))
}

#[derive(Deserialize)]
struct StatsReply {
    messages: Whole<Stats>,
}

#[derive(Deserialize)]
struct Stats {
    #[serde(rename = "free")]
    ready: u64,
    claimed: u64,
    total: u64,
    /// A part of the free ones. An older server does not say.
    delayed: Option<u64>,
    oldest: Option<OldestMessage>,
}

#[derive(Deserialize)]
struct OldestMessage {
    age: u64,
}

async fn stats(name: &str, common: &Common) -> anyhow::Result<()> {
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
async fn fetch_stats(client: &mut Client, name: &str) -> anyhow::Result<Whole<Stats>> {
    let request = client.get(queue_path(name) + "/stats?detailed=true");
    let stats: StatsReply = request.send_with_failover().await?.parse()?;

    let request = client.request(Method::HEAD, queue_path(name));
    match request.send_with_failover().await {
        Ok(_) => Ok(stats.messages),
        Err(error) if error.status() == Some(StatusCode::NOT_FOUND) => {
            bail!("the queue {name} does not exist")
        }
        Err(error) => Err(error.into()),
    }
}

#[derive(Serialize)]
struct PurgeRequest {
    resource_types: [&'static str; 1],
}

#[derive(Serialize)]
struct PurgeReport<'a> {
    name: &'a str,
    purged: bool,
}

async fn purge(target: &Target) -> anyhow::Result<()> {
    let Target { name, common, .. } = target;
    let mut client = common.remote.client()?;
    confirm(&mut client, "Purge", target).await?;

    let purge = PurgeRequest {
        resource_types: ["messages"],
    };
    let request = client.post(queue_path(name) + "/purge").json_body(&purge);
    request.send_with_failover().await?;

    let report = PurgeReport { name, purged: true };
    common.report(&report, format_args!("Purged {name}."))
}

#[derive(Serialize)]
struct DeleteReport<'a> {
    deleted: bool,
    name: &'a str,
}

async fn delete(target: &Target) -> anyhow::Result<()> {
    let Target { name, common, .. } = target;
    let mut client = common.remote.client()?;
    confirm(&mut client, "Delete", target).await?;

    client.delete(queue_path(name)).send_with_failover().await?;

    let report = DeleteReport {
        deleted: true,
        name,
    };
    common.report(&report, format_args!("Deleted {name}."))
}

/// Fails if there is no such queue, or if the user at a terminal does not say yes.
async fn confirm(client: &mut Client, verb: &str, target: &Target) -> anyhow::Result<()> {
    let total = fetch_stats(client, &target.name).await?.known.total;
    if target.yes || !std::io::stdin().is_terminal() {
        return Ok(());
    }

    let name = printable(&target.name);
    write!(
        std::io::stderr(),
        "{verb} {name}, with its {total} messages? [y/N] "
    )?;
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;

    let is_yes = matches!(answer.trim().to_lowercase().as_str(), "y" | "yes");
    ensure!(is_yes, "nothing was changed");
    Ok(())
}

#[derive(Serialize)]
struct RedriveRequest<'a> {
    queue: Option<&'a str>,
    marker: Option<String>,
    /// An older server refuses this field, so it cannot move more than was asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    ids: Option<&'a [String]>,
}

#[derive(Deserialize)]
struct RedriveStep {
    moved: u64,
    skipped: u64,
    /// Where the next request goes on, if there is more to do.
    marker: Option<String>,
}

#[derive(Serialize)]
struct RedriveReport {
    moved: u64,
    skipped: u64,
}

/// Without `ids`, it goes through the whole queue.
async fn redrive(
    name: &str,
    to: Option<&str>,
    ids: &[String],
    common: &Common,
) -> anyhow::Result<()> {
    let mut client = common.remote.client()?;
    let path = queue_path(name) + "/redrive";
    let mut id_batches = ids.chunks(REDRIVE_IDS_MAX);
    let mut next = RedriveRequest {
        queue: to,
        marker: None,
        ids: id_batches.next(),
    };
    let mut moved = 0;
    let mut skipped = 0;

    let mut progress = Progress::default();
    loop {
        let request = client.post(&path).json_body(&next).repeatable();
        let step: RedriveStep = request.send_with_failover().await?.parse()?;
        moved += step.moved;
        skipped += step.skipped;

        next.marker = step.marker.filter(|_| ids.is_empty());
        next.ids = id_batches.next();
        if next.marker.is_none() && next.ids.is_none() {
            break;
        }
        progress.show(format_args!("moved {moved}"));
    }
    drop(progress);

    let mut text = format!("Moved {moved} messages.");
    if skipped > 0 {
        let causes = match ids {
            [] => "claimed or are not dead letters",
            _ => "missing, claimed, behind another of their group, or not dead letters",
        };
        text += &format!(" Left {skipped} that are {causes}.");
    }
    common.report(&RedriveReport { moved, skipped }, text)
}
