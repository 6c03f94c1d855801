//! What the commands print: results on standard output, progress on standard error.

use std::io::{ErrorKind, IsTerminal, Write};
use std::time::{Duration, Instant};

/// Standard output was closed by its reader.
#[derive(Debug)]
pub struct ReaderGone;

impl std::fmt::Display for ReaderGone {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("standard output is closed")
    }
}

/// Text from elsewhere, made unable to move a terminal's cursor or start a new line.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|next| {
            if next.is_control() {
                next.escape_default().to_string()
            } else {
                next.to_string()
            }
        })
        .collect()
}

pub fn line(text: impl std::fmt::Display) -> anyhow::Result<()> {
    match writeln!(std::io::stdout(), "{text}") {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Err(anyhow::Error::msg(ReaderGone)),
        result => Ok(result?),
    }
}

/// A line on standard error.
pub fn note(text: impl std::fmt::Display) {
    writeln!(
        std::io::stderr(),
        "quorate: {}",
        printable(&text.to_string())
    )
    .ok();
}

pub fn json(value: &impl serde::Serialize) -> anyhow::Result<()> {
    line(serde_json::to_string_pretty(value)?)
}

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
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
    });
    rows.iter().try_for_each(|row| {
        line(
            row.iter()
                .zip(widths)
                .map(|(cell, width)| format!("{cell:width$}  "))
                .collect::<String>()
                .trim_end(),
        )
    })
}

pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or_else(|| "-".into(), |value| value.to_string())
}

/// One line that is redrawn on a terminal, and printed about once a second elsewhere.
#[derive(Default)]
pub struct Progress {
    shown_at: Option<Instant>,
}

impl Progress {
    pub fn show(&mut self, text: impl std::fmt::Display) {
        let mut stderr = std::io::stderr();
        let interval = Duration::from_millis(if stderr.is_terminal() { 100 } else { 900 });
        if self.shown_at.is_none_or(|at| at.elapsed() >= interval) {
            self.shown_at = Some(Instant::now());
            let shown = if stderr.is_terminal() {
                write!(stderr, "\r\x1b[K{text}")
            } else {
                writeln!(stderr, "{text}")
            };
            shown.ok();
        }
    }

    pub fn show_bytes(&mut self, done: u64, total: u64) {
        self.show(format_args!(
            "{} of {} ({}%)",
            size(done),
            size(total),
            done * 100 / total.max(1)
        ));
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.shown_at.is_some() && std::io::stderr().is_terminal() {
            write!(std::io::stderr(), "\r\x1b[K").ok();
        }
    }
}

pub fn size(bytes: u64) -> String {
    match bytes {
        0..1_000_000 => format!("{:.1} kB", bytes as f64 / 1e3),
        1_000_000..1_000_000_000 => format!("{:.1} MB", bytes as f64 / 1e6),
        _ => format!("{:.2} GB", bytes as f64 / 1e9),
    }
}
