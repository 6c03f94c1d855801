//! `quorate queue`.

use std::io::{IsTerminal, Write};

use anyhow::{bail, ensure};
use clap::{Args, Subcommand};
use http::{Method, StatusCode};
use quorate_client::Client;
use serde_json::{Map, Value, json};

use crate::output::{self, Progress, or_dash, printable};
use crate::remote::{Remote, all_pages, queue_path};

#[derive(Args)]
pub struct Common {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub remote: Remote,
}

#[derive(Args)]
pub struct Destruction {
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
        after_help = "Example:\n  quorate queue create jobs _max_claim_count=5 _dead_letter_queue=jobs-failed"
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
    Purge(Destruction),
    /// Delete a queue, with its messages and subscriptions
    #[command(after_help = "Example:\n  quorate queue delete jobs --yes")]
    Delete(Destruction),
    /// Move dead letters back to the queues that they came from
    #[command(after_help = "Example:\n  quorate queue redrive jobs-failed")]
    Redrive {
        name: String,
        /// Move all free messages to this queue instead
        #[arg(long, value_name = "NAME")]
        to: Option<String>,
        #[command(flatten)]
        common: Common,
    },
}

pub fn parse_entry(text: &str) -> Result<(String, Value), String> {
    let (key, value) = text.split_once('=').ok_or("give KEY=VALUE")?;
    // A queue's name may look like a number.
    let as_json = serde_json::from_str(value)
        .ok()
        .filter(|_| key != "_dead_letter_queue");
    Ok((key.to_owned(), as_json.unwrap_or_else(|| value.into())))
}

impl Common {
    pub fn report(&self, json: &Value, text: impl std::fmt::Display) -> anyhow::Result<()> {
        if self.json {
            output::json(json)
        } else {
            output::line(printable(&text.to_string()))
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
        } => {
            let (mut client, has_metadata) = (common.remote.client()?, !metadata.is_empty());
            let reply = client
                .put(queue_path(&name))
                .json(&Map::from_iter(metadata).into())
                .send_with_failover()
                .await?;
            let is_new = reply.status == StatusCode::CREATED;
            ensure!(
                is_new || !has_metadata,
                "the queue {name} exists, and has kept its metadata"
            );
            common.report(
                &json!({"name": name, "created": is_new}),
                if is_new {
                    format!("Created {name}.")
                } else {
                    format!("{name} exists.")
                },
            )
        }
        Command::Stats { name, common } => {
            let stats = stats(&mut common.remote.client()?, &name).await?;
            let row = [
                &stats["free"],
                &stats["claimed"],
                &stats["total"],
                &stats["oldest"]["age"],
            ]
            .map(|number| or_dash(number.as_u64()));
            if common.json {
                output::json(&stats)
            } else {
                output::table(["FREE", "CLAIMED", "TOTAL", "OLDEST (S)"], [row])
            }
        }
        Command::Purge(target) => {
            let mut client = target.confirmed("Purge").await?;
            let request = client
                .post(queue_path(&target.name) + "/purge")
                .json(&json!({"resource_types": ["messages"]}));
            request.send_with_failover().await?;
            target.common.report(
                &json!({"name": target.name, "purged": true}),
                format_args!("Purged {}.", target.name),
            )
        }
        Command::Delete(target) => {
            target
                .confirmed("Delete")
                .await?
                .delete(queue_path(&target.name))
                .send_with_failover()
                .await?;
            target.common.report(
                &json!({"name": target.name, "deleted": true}),
                format_args!("Deleted {}.", target.name),
            )
        }
        Command::Redrive { name, to, common } => redrive(&name, to, &common).await,
    }
}

async fn list(common: &Common) -> anyhow::Result<()> {
    let queues = all_pages(
        &mut common.remote.client()?,
        "/v2/queues?with_stats=true".into(),
        "queues",
    )
    .await?;
    let row = |queue: &Value| {
        let number = |key: &str| or_dash(queue["stats"][key].as_u64());
        let size = or_dash(queue["stats"]["bytes"].as_u64().map(output::size));
        [
            or_dash(queue["name"].as_str()),
            number("free"),
            number("claimed"),
            number("delayed"),
            size,
            number("oldest_age"),
        ]
    };
    if common.json {
        output::json(&queues)
    } else {
        output::table(
            ["NAME", "FREE", "CLAIMED", "DELAYED", "SIZE", "OLDEST (S)"],
            queues.iter().map(row),
        )
    }
}

/// The API would answer for a mistyped name with zeros.
async fn stats(client: &mut Client, name: &str) -> anyhow::Result<Value> {
    let mut stats: Value = client
        .get(queue_path(name) + "/stats")
        .send_with_failover()
        .await?
        .parse()?;
    match client
        .request(Method::HEAD, queue_path(name))
        .send_with_failover()
        .await
    {
        Err(error) if error.status() == Some(StatusCode::NOT_FOUND) => {
            bail!("the queue {name} does not exist")
        }
        exists => Ok(exists.map(|_| stats["messages"].take())?),
    }
}

impl Destruction {
    async fn confirmed(&self, verb: &str) -> anyhow::Result<Client> {
        let mut client = self.common.remote.client()?;
        let stats = stats(&mut client, &self.name).await?;
        if !self.yes && std::io::stdin().is_terminal() {
            write!(
                std::io::stderr(),
                "{verb} {}, with its {} messages? [y/N] ",
                printable(&self.name),
                stats["total"]
            )?;
            let mut answer = String::new();
            std::io::stdin().read_line(&mut answer)?;
            ensure!(
                ["y", "yes"].contains(&answer.trim().to_lowercase().as_str()),
                "nothing was changed"
            );
        }
        Ok(client)
    }
}

async fn redrive(name: &str, to: Option<String>, common: &Common) -> anyhow::Result<()> {
    let (mut client, mut progress) = (common.remote.client()?, Progress::default());
    let (mut moved, mut skipped, mut marker) = (0, 0, Value::Null);
    loop {
        let request = client
            .post(queue_path(name) + "/redrive")
            .json(&json!({"queue": to, "marker": marker}));
        let mut step: Value = request.repeatable().send_with_failover().await?.parse()?;
        moved += step["moved"].as_u64().unwrap_or(0);
        skipped += step["skipped"].as_u64().unwrap_or(0);
        marker = step["marker"].take();
        if marker.is_null() {
            drop(progress);
            let left = if skipped > 0 {
                format!(" Left {skipped} that are claimed or are not dead letters.")
            } else {
                String::new()
            };
            return common.report(
                &json!({"moved": moved, "skipped": skipped}),
                format_args!("Moved {moved} messages.{left}"),
            );
        }
        progress.show(format_args!("moved {moved}"));
    }
}
