//! How far a post has got in its input, so that a failure can say what is stored and how to go on.

use serde::Serialize;

/// Lines of the input, or bodies among the arguments, counted from 1.
#[derive(Clone, Copy, Serialize)]
pub struct Span {
    pub first: u64,
    pub last: u64,
}

#[derive(Serialize)]
pub struct Position {
    /// The batch that was sent and has no certain answer. It is stored whole or not at all.
    pub in_doubt: Option<Span>,
    /// The first that is not known to be stored.
    pub next_line: u64,
    #[serde(skip)]
    first_line: u64,
    /// Whether the input is lines, and not arguments.
    #[serde(skip)]
    has_lines: bool,
}

impl Position {
    pub fn new(first_line: u64, has_lines: bool) -> Self {
        Self {
            in_doubt: None,
            next_line: first_line,
            first_line,
            has_lines,
        }
    }

    /// Such as "line 7" or "bodies 1 to 3".
    pub fn name(&self, Span { first, last }: Span) -> String {
        match (self.has_lines, first == last) {
            (true, true) => format!("line {first}"),
            (true, false) => format!("lines {first} to {last}"),
            (false, true) => format!("body {first}"),
            (false, false) => format!("bodies {first} to {last}"),
        }
    }

    /// What is stored, what is in doubt, and where to go on.
    pub fn explain(&self) -> String {
        let has_stored = self.next_line > self.first_line;
        let stored = match has_stored {
            true => self.name(Span {
                first: self.first_line,
                last: self.next_line - 1,
            }),
            false => "nothing".into(),
        };
        let from_next = self.go_on_from(self.next_line);

        match self.in_doubt {
            Some(span) => format!(
                "Stored: {stored}. In doubt, and stored whole or not at all: {}. Nothing later was \
                 sent. To lose nothing, {from_next}, which may double what is in doubt. If \
                 `quorate queue export` shows that it is stored, {}",
                self.name(span),
                self.go_on_from(span.last + 1),
            ),
            None if has_stored => {
                format!("Stored: {stored}. Nothing is in doubt. To go on, {from_next}")
            }
            None => "Nothing was stored".into(),
        }
    }

    fn go_on_from(&self, number: u64) -> String {
        match self.has_lines {
            true => format!("post the same input with --from-line {number}"),
            false => format!("post the bodies from number {number} on"),
        }
    }
}
