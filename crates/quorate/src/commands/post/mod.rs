//! `quorate post`: posts bodies from the arguments, a file or standard input.
//!
//! The input is read while earlier batches are sent. Each batch has an idempotency key, so it can
//! be sent again to another node without making duplicates.
//!
//! - `bodies.rs`: reads the input.
//! - `fields.rs`: the flags that apply to every message.
//! - `node_check.rs`: finds the nodes that would ignore some of those.
//! - `position.rs`: what a failure says is stored, and what is in doubt.

mod bodies;
mod fields;
mod node_check;
mod position;

use std::path::PathBuf;

use anyhow::{Context, anyhow, bail};
use bodies::{BATCH_SIZE_MAX, Bodies, Body, start_reading};
use clap::{Args, value_parser};
use fields::{FieldFlags, Fields};
use http::{HeaderValue, StatusCode};
use node_check::NodeCheck;
use position::{Position, Span};
use quorate_client::{Client, Error};
use quorate_state_machine::metadata::DEFAULT_MESSAGE_DELAY;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

use super::common::counted;
use crate::output::{self, Progress};
use crate::remote::{Remote, queue_path};
use crate::signals::StopSignals;

/// Well under the default limit of a post. A batch that is refused all the same is sent one message
/// at a time.
const BATCH_BYTES: usize = 64 << 10;
const EXPORTED_FIELDS: &str = "the export's schedules, priorities and attributes";

#[derive(Args)]
pub struct Arguments {
    queue: String,
    /// The bodies, as JSON [default: one a line from --file or standard input]
    #[arg(value_name = "BODY", allow_negative_numbers = true)]
    bodies: Vec<String>,
    /// A JSON Lines file of bodies, or one from `quorate queue export`; - is standard input
    #[arg(long, short, value_name = "FILE", conflicts_with = "bodies")]
    file: Option<PathBuf>,
    /// Start at this line of the input, to go on after a failure
    #[arg(
        long,
        value_name = "N",
        default_value_t = 1,
        value_parser = value_parser!(u64).range(1..),
        conflicts_with = "bodies"
    )]
    from_line: u64,
    /// Take each body as plain text, and post it as a JSON string
    #[arg(long)]
    text: bool,
    #[command(flatten)]
    fields: FieldFlags,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    pub remote: Remote,
}

#[derive(Serialize)]
struct Post<'a> {
    messages: Vec<NewMessage<'a>>,
}

#[derive(Serialize)]
struct NewMessage<'a> {
    #[serde(flatten)]
    fields: &'a Fields,
    body: &'a RawValue,
}

#[derive(Deserialize)]
struct Posted {
    /// The new messages' paths.
    resources: Vec<String>,
}

#[derive(Default, Serialize)]
struct Report {
    /// Kept only for `--json`.
    ids: Vec<String>,
    posted: usize,
}

#[derive(Serialize)]
struct FailureReport<'a> {
    #[serde(flatten)]
    report: &'a Report,
    #[serde(flatten)]
    position: &'a Position,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let fields = arguments.fields.to_fields()?;
    let mut bodies = start_reading(
        &arguments.bodies,
        arguments.file.as_deref(),
        arguments.from_line,
        arguments.text,
    )?;
    let mut poster = Poster {
        client: arguments.remote.client()?,
        arguments: &arguments,
        fields,
        node_check: NodeCheck::default(),
        has_checked_for_export: false,
        position: Position::new(arguments.from_line, arguments.bodies.is_empty()),
        report: Report::default(),
        progress: Progress::default(),
    };

    let mut signals = StopSignals::listen()?;
    let result = tokio::select! {
        result = poster.post_all(&mut bodies) => result,
        () = signals.next() => Err(anyhow!("interrupted")),
    };
    drop(poster.progress);

    let count = poster.report.posted;
    if let Err(error) = result {
        if arguments.json {
            let report = FailureReport {
                report: &poster.report,
                position: &poster.position,
            };
            // The post's own failure matters more than one to print this.
            output::json(&report).ok();
        }
        let position = poster.position.explain();
        bail!("stopped after posting {count} messages: {error:#}. {position}");
    }
    if arguments.json {
        return output::json(&poster.report);
    }
    output::line(format_args!("Posted {}.", counted(count as u64, "message")))
}

/// Fills a batch with what has been read, without waiting for more, so that a slow pipe's lines go
/// out as they come. After an error, the batch has the bodies that came before it.
fn fill_batch(batch: &mut Vec<Body>, bodies: &mut Bodies) -> anyhow::Result<()> {
    let mut bytes: usize = batch.iter().map(|body| body.bytes).sum();
    while batch.len() < BATCH_SIZE_MAX
        && bytes < BATCH_BYTES
        && let Ok(next) = bodies.try_recv()
    {
        let body = next?;
        bytes += body.bytes;
        batch.push(body);
    }
    Ok(())
}

struct Poster<'a> {
    client: Client,
    arguments: &'a Arguments,
    fields: Fields,
    node_check: NodeCheck,
    /// Whether an exported message has had a field that older nodes ignore.
    has_checked_for_export: bool,
    position: Position,
    report: Report,
    progress: Progress,
}

impl Poster<'_> {
    /// Stops at the first body that is bad or refused, with all before it posted.
    async fn post_all(&mut self, bodies: &mut Bodies) -> anyhow::Result<()> {
        self.check_nodes().await?;

        while let Some(first) = bodies.recv().await {
            let mut batch = vec![first?];
            let filled = fill_batch(&mut batch, bodies);
            self.check_nodes_for_export(&batch).await?;
            for body in &mut batch {
                body.fields.override_with(&self.fields);
            }

            self.post_or_split(&batch).await?;
            self.check_last_node().await?;
            filled?;
        }
        Ok(())
    }

    /// Fails, before anything is posted, if a node would ignore a flag.
    async fn check_nodes(&mut self) -> anyhow::Result<()> {
        let flags = self.fields.newer_flags();
        if flags.is_empty() {
            return Ok(());
        }
        let Some(url) = self.node_check.find_older_node(&self.client).await else {
            return Ok(());
        };

        if flags == ["--delay"] && self.honours_zaqar_delay().await {
            self.fields.use_zaqar_delay();
            return Ok(());
        }
        bail!("{url} is too old for {}; upgrade it", flags.join(" and "))
    }

    /// The same, before the first exported message that has such a field.
    async fn check_nodes_for_export(&mut self, batch: &[Body]) -> anyhow::Result<()> {
        let has_newer_field = |body: &Body| !body.fields.newer_flags().is_empty();
        if self.has_checked_for_export || !batch.iter().any(has_newer_field) {
            return Ok(());
        }

        self.has_checked_for_export = true;
        match self.node_check.find_older_node(&self.client).await {
            Some(url) => bail!("{url} is too old for {EXPORTED_FIELDS}; upgrade it"),
            None => Ok(()),
        }
    }

    /// Every release honours Zaqar's `delay`, but only on a queue that has a default delay.
    async fn honours_zaqar_delay(&mut self) -> bool {
        let request = self.client.get(queue_path(&self.arguments.queue));
        let reply = request.send_with_failover().await;
        let metadata = reply.and_then(|reply| reply.parse::<Value>());
        metadata.is_ok_and(|metadata| metadata[DEFAULT_MESSAGE_DELAY].as_u64() > Some(0))
    }

    /// A node that did not answer the first check may have taken a post since.
    async fn check_last_node(&mut self) -> anyhow::Result<()> {
        let mut flags = self.fields.newer_flags();
        if self.has_checked_for_export {
            flags.push(EXPORTED_FIELDS);
        }
        if flags.is_empty() {
            return Ok(());
        }

        let url = self.client.url().to_string();
        let flags = flags.join(" and ");
        match self.node_check.is_current(self.client.clone()).await {
            Ok(true) => Ok(()),
            Ok(false) => bail!("{url} is too old for {flags}, which its messages lack; upgrade it"),
            Err(error) => Err(error).context(format!("cannot tell whether {url} knows {flags}")),
        }
    }

    async fn post_or_split(&mut self, batch: &[Body]) -> anyhow::Result<()> {
        // To split a batch that may be stored would double it.
        let is_refused = |error: &Error| {
            error.status() == Some(StatusCode::BAD_REQUEST) && !error.may_have_happened()
        };
        match self.post(batch).await {
            Err(error) if is_refused(&error) && batch.len() > 1 => {
                for single in batch.chunks(1) {
                    let posted = self.post(single).await;
                    posted.with_context(|| self.position.name(span_of(single)))?;
                }
                Ok(())
            }
            posted => posted.with_context(|| self.position.name(span_of(batch))),
        }
    }

    /// Posts the batch, and keeps the position true at every step, since a signal can end any.
    async fn post(&mut self, batch: &[Body]) -> Result<(), Error> {
        let span = span_of(batch);
        self.position.in_doubt = Some(span);
        let resources = self.send(batch).await.inspect_err(|error| {
            if !error.may_have_happened() {
                self.position.in_doubt = None;
            }
        })?;
        self.position.in_doubt = None;
        self.position.next_line = span.last + 1;

        if self.arguments.json {
            let ids = resources.iter().filter_map(|path| path.rsplit('/').next());
            self.report.ids.extend(ids.map(str::to_owned));
        }
        self.report.posted += batch.len();
        if self.report.posted > BATCH_SIZE_MAX {
            self.progress
                .show(format_args!("posted {}", self.report.posted));
        }
        Ok(())
    }

    /// Gives the new messages' paths.
    async fn send(&mut self, batch: &[Body]) -> Result<Vec<String>, Error> {
        let messages = batch.iter().map(|body| NewMessage {
            fields: &body.fields,
            body: &body.json,
        });
        let post = Post {
            messages: messages.collect(),
        };

        let request = self
            .client
            .post(queue_path(&self.arguments.queue) + "/messages")
            .json_body(&post)
            .header("idempotency-key", new_idempotency_key())
            .repeatable();
        let Posted { resources } = request.send_with_failover().await?.parse()?;
        Ok(resources)
    }
}

/// `batch` is not empty.
fn span_of(batch: &[Body]) -> Span {
    Span {
        first: batch[0].number,
        last: batch[batch.len() - 1].number,
    }
}

fn new_idempotency_key() -> HeaderValue {
    let key = hex::encode(rand::random::<[u8; 16]>());
    HeaderValue::try_from(key).expect("hex digits are valid in a header")
}
