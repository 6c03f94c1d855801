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

/// The command has printed its result, and only its exit status is left to give.
#[derive(Debug)]
pub struct ExitStatus(pub i32);

impl Display for ExitStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "exit status {}", self.0)
    }
}

/// With those that end a line in Unicode, or turn the rest of it around.
fn is_control(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
}

/// JSON of the same value, without a control character.
pub fn json_in_one_line(json: &str) -> String {
    let mut line = String::with_capacity(json.len());
    for character in json.chars() {
        match character {
            // JSON has these only between its tokens, and the others only in its strings.
            '\t' | '\n' | '\r' => line.push(' '),
            _ if is_control(character) => line += &format!("\\u{:04x}", u32::from(character)),
            _ => line.push(character),
        }
    }
    line
}

/// Text from elsewhere, made unable to move a terminal's cursor or start a new line.
pub fn printable(text: &str) -> String {
    let mut printable = String::new();
    for character in text.chars() {
        if is_control(character) {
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
    let json = serde_json::to_string_pretty(value)?;
    let lines: Vec<_> = json.lines().map(json_in_one_line).collect();
    line(lines.join("\n"))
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
        // By hand, since `format!` panics at a width above 65535.
        let text: String = cells
            .map(|(cell, width)| cell.clone() + &" ".repeat(width + 2 - cell.chars().count()))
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
