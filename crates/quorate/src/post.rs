//! `quorate post`.

use std::io::{BufRead, BufReader, IsTerminal, Read};
use std::path::PathBuf;

use anyhow::{Context, anyhow, bail, ensure};
use clap::Args;
use encoding_rs_io::DecodeReaderBytesBuilder;
use http::StatusCode;
use quorate_client::Client;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use tokio::sync::mpsc;

use crate::output::{self, Progress};
use crate::remote::{Remote, new_idempotency_key, queue_path};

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

/// A body as JSON, and where it came from.
struct Body {
    json: String,
    place: String,
}

impl Body {
    fn new(text: &str, place: String, is_text: bool) -> anyhow::Result<Self> {
        if is_text {
            return Ok(Self {
                json: json!(text).to_string(),
                place,
            });
        }
        match serde_json::from_str::<&RawValue>(text) {
            Ok(json) => Ok(Self {
                json: json.get().to_owned(),
                place,
            }),
            Err(error) => {
                let cause = error.to_string().replace(" at line 1 ", " at ");
                Err(anyhow!(
                    "{place} is not one JSON value ({cause}); for plain text, give --text"
                ))
            }
        }
    }
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let (sender, mut bodies) = mpsc::channel(BATCH_SIZE_MAX);
    if arguments.bodies.is_empty() {
        let (input, is_text) = (open_input(arguments.file.as_ref())?, arguments.text);
        std::thread::spawn(move || {
            read_lines(input, is_text).try_for_each(|body| sender.blocking_send(body))
        });
    } else {
        let given = arguments
            .bodies
            .iter()
            .zip(1..)
            .map(|(text, number)| Body::new(text, format!("body {number}"), arguments.text));
        let given = given.collect::<anyhow::Result<Vec<_>>>()?;
        tokio::spawn(async move {
            for body in given {
                sender.send(Ok(body)).await.ok();
            }
        });
    }
    let mut poster = Poster {
        client: arguments.remote.client()?,
        arguments: &arguments,
        ids: Vec::new(),
        count: 0,
        progress: Progress::default(),
    };
    let result = poster.post_all(&mut bodies).await;
    let Poster {
        count,
        ids,
        progress,
        ..
    } = poster;
    drop(progress);
    result.with_context(|| format!("stopped after posting {count} messages"))?;
    match arguments.json {
        true => output::json(&json!({"posted": count, "ids": ids})),
        false => output::line(format_args!(
            "Posted {count} message{}.",
            if count == 1 { "" } else { "s" }
        )),
    }
}

fn open_input(file: Option<&PathBuf>) -> anyhow::Result<Box<dyn Read + Send>> {
    match file {
        Some(path) if path.as_os_str() != "-" => {
            Ok(Box::new(std::fs::File::open(path).with_context(|| {
                format!("cannot read {}", path.display())
            })?))
        }
        None if std::io::stdin().is_terminal() => {
            bail!("give the bodies as arguments, with --file, or on standard input")
        }
        _ => Ok(Box::new(std::io::stdin())),
    }
}

/// Follows a byte-order mark, and skips blank lines.
fn read_lines(input: impl Read, is_text: bool) -> impl Iterator<Item = anyhow::Result<Body>> {
    let mut reader = BufReader::new(
        DecodeReaderBytesBuilder::new()
            .utf8_passthru(true)
            .strip_bom(true)
            .build(input),
    );
    let lines = (1..).map_while(move |number| {
        let mut line = Vec::new();
        let read = reader
            .by_ref()
            .take(LINE_BYTES_MAX)
            .read_until(b'\n', &mut line);
        (!matches!(read, Ok(0))).then(|| (number, read.map(|_| line)))
    });
    let parse = move |(number, line): (u64, std::io::Result<Vec<u8>>)| {
        let line = line.with_context(|| format!("cannot read line {number}"))?;
        ensure!(
            (line.len() as u64) < LINE_BYTES_MAX,
            "line {number} is longer than {LINE_BYTES_MAX} bytes"
        );
        let text = str::from_utf8(&line)
            .ok()
            .filter(|text| !text.contains('\0'));
        let text = text
            .with_context(|| format!("line {number} is not UTF-8; save the input as that"))?
            .trim_end_matches(['\r', '\n']);
        (!text.trim().is_empty())
            .then(|| Body::new(text, format!("line {number}"), is_text))
            .transpose()
    };
    lines.filter_map(move |line| parse(line).transpose())
}

struct Poster<'a> {
    client: Client,
    arguments: &'a Arguments,
    /// Kept only for `--json`.
    ids: Vec<String>,
    count: usize,
    progress: Progress,
}

impl Poster<'_> {
    /// Posts what has been read without waiting for more, so a slow pipe's lines go out as they
    /// come.
    async fn post_all(
        &mut self,
        bodies: &mut mpsc::Receiver<anyhow::Result<Body>>,
    ) -> anyhow::Result<()> {
        while let Some(first) = bodies.recv().await {
            let (mut batch, mut bad_input) = (vec![first?], Ok(()));
            let mut bytes = batch[0].json.len();
            while bad_input.is_ok()
                && batch.len() < BATCH_SIZE_MAX
                && bytes < BATCH_BYTES
                && let Ok(next) = bodies.try_recv()
            {
                bad_input = next.map(|body| {
                    bytes += body.json.len();
                    batch.push(body);
                });
            }
            match self.post(&batch).await {
                Err(error)
                    if error.status() == Some(StatusCode::BAD_REQUEST) && batch.len() > 1 =>
                {
                    for body in batch.chunks(1) {
                        self.post(body)
                            .await
                            .with_context(|| body[0].place.clone())?;
                    }
                }
                result => result.with_context(|| batch[0].place.clone())?,
            }
            bad_input?;
        }
        Ok(())
    }

    async fn post(&mut self, batch: &[Body]) -> Result<(), quorate_client::Error> {
        let Arguments {
            queue,
            ttl,
            delay,
            group,
            ..
        } = self.arguments;
        let given = [
            ("ttl", json!(ttl)),
            ("delay", json!(delay)),
            ("group", json!(group)),
        ]
        .into_iter()
        .filter(|(_, value)| !value.is_null());
        let fields: String = given
            .map(|(key, value)| format!("\"{key}\":{value},"))
            .collect();
        let messages: Vec<_> = batch
            .iter()
            .map(|body| format!("{{{fields}\"body\":{}}}", body.json))
            .collect();
        let request = self
            .client
            .post(queue_path(queue) + "/messages")
            .body(format!("{{\"messages\":[{}]}}", messages.join(",")));
        let reply: Value = request
            .header("idempotency-key", new_idempotency_key())
            .repeatable()
            .send_with_failover()
            .await?
            .parse()?;
        if self.arguments.json {
            let paths = reply["resources"]
                .as_array()
                .into_iter()
                .flatten()
                .filter_map(Value::as_str);
            self.ids.extend(
                paths
                    .filter_map(|path| path.rsplit('/').next())
                    .map(str::to_owned),
            );
        }
        self.count += batch.len();
        if self.count > BATCH_SIZE_MAX {
            self.progress.show(format_args!("posted {}", self.count));
        }
        Ok(())
    }
}
