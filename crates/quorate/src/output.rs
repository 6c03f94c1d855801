//! What the commands print: results on standard output, progress on standard error.

use std::fmt::{self, Display};
use std::io::{ErrorKind, IsTerminal, Write};
use std::time::{Duration, Instant};

const CLEAR_LINE: &str = "\r\x1b[K";

/// Standard output was closed by its reader.
#[derive(Debug)]
pub struct ReaderGone;

impl Display for ReaderGone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("standard output is closed")
    }
}

/// Text from elsewhere, made unable to move a terminal's cursor or start a new line.
pub fn printable(text: &str) -> String {
    let mut printable = String::new();
    for character in text.chars() {
        if character.is_control() {
            printable.extend(character.escape_default());
        } else {
            printable.push(character);
        }
    }
    printable
}

/// A line on standard output. Unlike `println!`, this does not panic if that is closed.
pub fn line(text: impl Display) -> anyhow::Result<()> {
    match writeln!(std::io::stdout(), "{text}") {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Err(anyhow::Error::msg(ReaderGone)),
        result => Ok(result?),
    }
}

/// A line on standard error.
pub fn note(text: impl Display) {
    let text = printable(&text.to_string());
    writeln!(std::io::stderr(), "quorate: {text}").ok();
}

pub fn json(value: &impl serde::Serialize) -> anyhow::Result<()> {
    line(serde_json::to_string_pretty(value)?)
}

/// Each column is as wide as its widest cell.
pub fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> anyhow::Result<()> {
    let rows: Vec<_> = [header.map(str::to_owned)]
        .into_iter()
        .chain(rows)
        .map(|row| row.map(|cell| printable(&cell)))
        .collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        let cell_widths = rows.iter().map(|row| row[column].chars().count());
        cell_widths.max().unwrap_or(0)
    });

    for row in &rows {
        let cells = row.iter().zip(widths);
        let text: String = cells
            .map(|(cell, width)| format!("{cell:width$}  "))
            .collect();
        line(text.trim_end())?;
    }
    Ok(())
}

pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or_else(|| "-".into(), |value| value.to_string())
}

/// One line that is redrawn on a terminal, and printed about once a second elsewhere. Dropping it
/// clears the line.
#[derive(Default)]
pub struct Progress {
    shown_at: Option<Instant>,
}

impl Progress {
    pub fn show(&mut self, text: impl Display) {
        let mut stderr = std::io::stderr();
        let is_terminal = stderr.is_terminal();
        let interval = Duration::from_millis(if is_terminal { 100 } else { 900 });
        if self.shown_at.is_some_and(|at| at.elapsed() < interval) {
            return;
        }

        self.shown_at = Some(Instant::now());
        if is_terminal {
            write!(stderr, "{CLEAR_LINE}{text}").ok();
        } else {
            writeln!(stderr, "{text}").ok();
        }
    }

    pub fn show_bytes(&mut self, done: u64, total: u64) {
        let percent = done * 100 / total.max(1);
        self.show(format_args!(
            "{} of {} ({percent}%)",
            size(done),
            size(total)
        ));
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.shown_at.is_some() && std::io::stderr().is_terminal() {
            write!(std::io::stderr(), "{CLEAR_LINE}").ok();
        }
    }
}

/// In kB, MB or GB.
pub fn size(bytes: u64) -> String {
    match bytes {
        0..1_000_000 => format!("{:.1} kB", bytes as f64 / 1e3),
        1_000_000..1_000_000_000 => format!("{:.1} MB", bytes as f64 / 1e6),
        _ => format!("{:.2} GB", bytes as f64 / 1e9),
    }
}
