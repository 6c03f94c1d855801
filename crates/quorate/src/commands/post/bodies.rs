//! Reads the bodies from the arguments, a file or standard input.

use std::fs::File;
use std::io::{BufRead, BufReader, IsTerminal, Read};
use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;
use serde_json::value::{RawValue, to_raw_value};
use tokio::sync::mpsc;

use super::fields::Fields;
use crate::export_line::ExportLine;

/// How many bodies one post takes, and so how many are read ahead.
pub const BATCH_SIZE_MAX: usize = 500;
/// No server takes more.
const LINE_BYTES_MAX: u64 = 16 << 20;
/// What an error calls a body that was given on the command line.
const ARGUMENT: &str = "body";

/// The bodies in their order, with an error in the place of one that cannot be read.
pub type Bodies = mpsc::Receiver<anyhow::Result<Body>>;

pub struct Body {
    pub json: Box<RawValue>,
    /// Empty, unless the line is one of `quorate queue export`.
    pub fields: Fields,
    /// Which line or argument it came from, counted from 1.
    pub number: u64,
    /// About how much it adds to a post.
    pub bytes: usize,
}

impl Body {
    /// `unit` is what `number` counts, for an error to name.
    fn new(text: &str, unit: &str, number: u64, is_text: bool) -> anyhow::Result<Self> {
        let json = match is_text {
            true => to_raw_value(text)?,
            false => serde_json::from_str(text).map_err(|error| {
                let cause = error.to_string().replace(" at line 1 ", " at ");
                let advice = match unit == ARGUMENT && Path::new(text).is_file() {
                    true => format!("to post the lines of that file, give --file {text}"),
                    false => "for plain text, give --text".to_owned(),
                };
                anyhow!("{unit} {number} is not one JSON value ({cause}); {advice}")
            })?,
        };
        let bytes = json.get().len();

        let exported = ExportLine::parse(json.get())
            .with_context(|| format!("{unit} {number} is not a valid line of an export"))?;
        let (fields, json) = exported.map_or((Fields::default(), json), Fields::of_exported);
        Ok(Self {
            json,
            fields,
            number,
            bytes,
        })
    }
}

/// Takes `texts` if there are any, and else the file or standard input.
pub fn start_reading(
    texts: &[String],
    file: Option<&Path>,
    first_line: u64,
    is_text: bool,
) -> anyhow::Result<Bodies> {
    let (sender, bodies) = mpsc::channel(BATCH_SIZE_MAX);

    if texts.is_empty() {
        let input = open_input(file)?;
        std::thread::spawn(move || {
            for body in read_lines(input, first_line, is_text) {
                if sender.blocking_send(body).is_err() {
                    return;
                }
            }
        });
        return Ok(bodies);
    }

    // All arguments are checked before any is posted.
    let mut given = Vec::new();
    for (text, number) in texts.iter().zip(1..) {
        given.push(Body::new(text, ARGUMENT, number, is_text)?);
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

/// Follows a byte-order mark, and skips blank lines and those before `first_line`.
fn read_lines(
    input: impl Read,
    first_line: u64,
    is_text: bool,
) -> impl Iterator<Item = anyhow::Result<Body>> {
    let decoder = DecodeReaderBytesBuilder::new()
        .utf8_passthru(true)
        .strip_bom(true)
        .build(input);
    let mut reader = BufReader::new(decoder);

    let lines = (1..).map_while(move |number| {
        if number < first_line {
            return Some(skip_line(&mut reader, number, first_line).map(|()| None));
        }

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

fn skip_line(reader: &mut impl BufRead, number: u64, first_line: u64) -> anyhow::Result<()> {
    let skipped = reader.skip_until(b'\n');
    let bytes = skipped.with_context(|| format!("cannot read line {number}"))?;
    ensure!(
        bytes > 0,
        "--from-line is {first_line}, but the input has only {} lines",
        number - 1
    );
    Ok(())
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
    Body::new(text, "line", number, is_text).map(Some)
}
