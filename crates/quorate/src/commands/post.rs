//! `quorate post`: posts bodies from the arguments, a file or standard input.
//!
//! The input is read while earlier batches are sent. Each batch has an idempotency key, so it can
//! be sent again to another node without making duplicates.

use std::fs::File;
use std::io::{BufRead, BufReader, IsTerminal, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use clap::Args;
use encoding_rs_io::DecodeReaderBytesBuilder;
use http::{HeaderValue, StatusCode};
use quorate_client::Client;
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};
use tokio::sync::mpsc;

use crate::output::{self, Progress};
use crate::remote::{Remote, queue_path};

const BATCH_SIZE_MAX: usize = 500;
/// Well under the default limit of a post. A batch that is refused all the same is sent one message
/// at a time.
const BATCH_BYTES: usize = 64 << 10;
/// No server takes more.
const LINE_BYTES_MAX: u64 = 16 << 20;

#[derive(Args)]
pub struct Arguments {
    queue: String,
    /// The bodies, as JSON [default: one a line from --file or standard input]
    #[arg(value_name = "BODY", allow_negative_numbers = true)]
    bodies: Vec<String>,
    /// A JSON Lines file; - is standard input
    #[arg(long, short, value_name = "FILE", conflicts_with = "bodies")]
    file: Option<PathBuf>,
    /// Take each body as plain text, and post it as a JSON string
    #[arg(long)]
    text: bool,
    /// The messages' life [default: the queue's]
    #[arg(long, value_name = "SECONDS")]
    ttl: Option<u32>,
    /// Their delay, on a queue that has a default delay
    #[arg(long, value_name = "SECONDS")]
    delay: Option<u32>,
    /// Their ordered group
    #[arg(long, value_name = "NAME")]
    group: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Serialize)]
struct Post<'a> {
    messages: Vec<NewMessage<'a>>,
}

#[derive(Serialize)]
struct NewMessage<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    ttl: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    delay: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    group: Option<&'a str>,
    body: &'a RawValue,
}

#[derive(Deserialize)]
struct Posted {
    /// The new messages' paths.
    #[serde(default)]
    resources: Vec<String>,
}

#[derive(Default, Serialize)]
struct Report {
    /// Kept only for `--json`.
    ids: Vec<String>,
    posted: usize,
}

/// The bodies in their order, with an error in the place of one that cannot be read.
type Bodies = mpsc::Receiver<anyhow::Result<Body>>;

struct Body {
    json: Box<RawValue>,
    /// Where it came from, such as "line 7", for an error to name.
    place: String,
}

impl Body {
    fn new(text: &str, place: String, is_text: bool) -> anyhow::Result<Self> {
        let json = match is_text {
            true => to_raw_value(text)?,
            false => serde_json::from_str(text).map_err(|error| {
                let cause = error.to_string().replace(" at line 1 ", " at ");
                anyhow!("{place} is not one JSON value ({cause}); for plain text, give --text")
            })?,
        };
        Ok(Self { json, place })
    }
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let mut bodies = start_reading(&arguments)?;
    let mut poster = Poster {
        client: arguments.remote.client()?,
        arguments: &arguments,
        report: Report::default(),
        progress: Progress::default(),
    };
    let result = poster.post_all(&mut bodies).await;
    drop(poster.progress);

    let count = poster.report.posted;
    result.with_context(|| format!("stopped after posting {count} messages"))?;
    if arguments.json {
        return output::json(&poster.report);
    }
    let plural = if count == 1 { "" } else { "s" };
    output::line(format_args!("Posted {count} message{plural}."))
}

fn start_reading(arguments: &Arguments) -> anyhow::Result<Bodies> {
    let (sender, bodies) = mpsc::channel(BATCH_SIZE_MAX);
    let is_text = arguments.text;

    if arguments.bodies.is_empty() {
        let input = open_input(arguments.file.as_deref())?;
        std::thread::spawn(move || {
            read_lines(input, is_text).try_for_each(|body| sender.blocking_send(body))
        });
        return Ok(bodies);
    }

    // All arguments are checked before any is posted.
    let mut given = Vec::new();
    for (text, number) in arguments.bodies.iter().zip(1..) {
        given.push(Body::new(text, format!("body {number}"), is_text)?);
    }
    tokio::spawn(async move {
        for body in given {
            sender.send(Ok(body)).await.ok();
        }
    });
    Ok(bodies)
}

fn open_input(file: Option<&Path>) -> anyhow::Result<Box<dyn Read + Send>> {
    match file {
        Some(path) if path.as_os_str() != "-" => {
            let context = || format!("cannot read {}", path.display());
            Ok(Box::new(File::open(path).with_context(context)?))
        }
        None if std::io::stdin().is_terminal() => {
            bail!("give the bodies as arguments, with --file, or on standard input")
        }
        _ => Ok(Box::new(std::io::stdin())),
    }
}

/// Follows a byte-order mark, and skips blank lines.
fn read_lines(input: impl Read, is_text: bool) -> impl Iterator<Item = anyhow::Result<Body>> {
    let decoder = DecodeReaderBytesBuilder::new()
        .utf8_passthru(true)
        .strip_bom(true)
        .build(input);
    let mut reader = BufReader::new(decoder);

    let lines = (1..).map_while(move |number| {
        let mut line = Vec::new();
        let mut bounded = reader.by_ref().take(LINE_BYTES_MAX);
        match bounded.read_until(b'\n', &mut line) {
            Ok(0) => None,
            Ok(_) => Some(parse_line(&line, number, is_text)),
            Err(error) => Some(Err(error).context(format!("cannot read line {number}"))),
        }
    });
    lines.filter_map(Result::transpose)
}

/// `None` for a blank line.
fn parse_line(line: &[u8], number: u64, is_text: bool) -> anyhow::Result<Option<Body>> {
    ensure!(
        (line.len() as u64) < LINE_BYTES_MAX,
        "line {number} is longer than {LINE_BYTES_MAX} bytes"
    );
    let text = match str::from_utf8(line) {
        // UTF-16 without a byte-order mark can pass as UTF-8 with zero bytes.
        Ok(text) if !text.contains('\0') => text.trim_end_matches(['\r', '\n']),
        _ => bail!("line {number} is not UTF-8; save the input as that"),
    };

    if text.trim().is_empty() {
        return Ok(None);
    }
    Body::new(text, format!("line {number}"), is_text).map(Some)
}

/// Fills a batch with what has been read, without waiting for more, so that a slow pipe's lines go
/// out as they come. After an error, the batch has the bodies that came before it.
fn fill_batch(batch: &mut Vec<Body>, bodies: &mut Bodies) -> anyhow::Result<()> {
    let mut bytes: usize = batch.iter().map(|body| body.json.get().len()).sum();
    while batch.len() < BATCH_SIZE_MAX
        && bytes < BATCH_BYTES
        && let Ok(next) = bodies.try_recv()
    {
        let body = next?;
        bytes += body.json.get().len();
        batch.push(body);
    }
    Ok(())
}

struct Poster<'a> {
    client: Client,
    arguments: &'a Arguments,
    report: Report,
    progress: Progress,
}

impl Poster<'_> {
    /// Stops at the first body that is bad or refused, with all before it posted.
    async fn post_all(&mut self, bodies: &mut Bodies) -> anyhow::Result<()> {
        while let Some(first) = bodies.recv().await {
            let mut batch = vec![first?];
            let filled = fill_batch(&mut batch, bodies);
            self.post_or_split(&batch).await?;
            filled?;
        }
        Ok(())
    }

    async fn post_or_split(&mut self, batch: &[Body]) -> anyhow::Result<()> {
        match self.post(batch).await {
            Err(error) if error.status() == Some(StatusCode::BAD_REQUEST) && batch.len() > 1 => {
                for body in batch {
                    let posted = self.post(std::slice::from_ref(body)).await;
                    posted.with_context(|| body.place.clone())?;
                }
                Ok(())
            }
            posted => posted.with_context(|| batch[0].place.clone()),
        }
    }

    async fn post(&mut self, batch: &[Body]) -> Result<(), quorate_client::Error> {
        let arguments = self.arguments;
        let messages = batch.iter().map(|body| NewMessage {
            ttl: arguments.ttl,
            delay: arguments.delay,
            group: arguments.group.as_deref(),
            body: &body.json,
        });
        let post = Post {
            messages: messages.collect(),
        };

        let request = self
            .client
            .post(queue_path(&arguments.queue) + "/messages")
            .json_body(&post)
            .header("idempotency-key", new_idempotency_key())
            .repeatable();
        let Posted { resources } = request.send_with_failover().await?.parse()?;

        if arguments.json {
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
}

fn new_idempotency_key() -> HeaderValue {
    let key = hex::encode(rand::random::<[u8; 16]>());
    HeaderValue::try_from(key).expect("hex digits are valid in a header")
}
