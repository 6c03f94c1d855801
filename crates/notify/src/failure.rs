//! Why a try at a notification failed.

use std::time::Duration;

/// Part of a text may come from another server.
const TEXT_BYTES_MAX: usize = 256;

#[derive(Debug, Clone)]
pub(crate) struct Failure {
    pub kind: Kind,
    /// For the subscription's status and the log. It holds no body, no path of a URL, and nothing
    /// of the operator's own servers.
    pub text: String,
    /// For the log alone.
    pub detail: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    /// The notification is tried again, as far as its retry policy allows.
    Temporary,
    /// The same, but the subscriber has asked to be left alone for this long.
    Throttled { wait_s: u32 },
    /// The notification is given up.
    Permanent,
    /// Only the operator can mend this, so the try does not count and nothing is given up.
    SetUp,
}

impl Failure {
    pub fn new(kind: Kind, text: impl AsRef<str>) -> Self {
        Self {
            kind,
            text: one_short_line(text.as_ref()),
            detail: None,
        }
    }

    pub fn with_detail(self, detail: impl ToString) -> Self {
        Self {
            detail: Some(one_short_line(&detail.to_string())),
            ..self
        }
    }

    /// Whether the subscription's other notifications must wait too.
    pub fn stops_batch(&self) -> bool {
        matches!(self.kind, Kind::Throttled { .. } | Kind::SetUp)
    }
}

fn one_short_line(text: &str) -> String {
    text[..text.floor_char_boundary(TEXT_BYTES_MAX)].replace(char::is_control, " ")
}

pub(crate) async fn in_time<T>(
    timeout: Duration,
    work: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    tokio::time::timeout(timeout, work)
        .await
        .unwrap_or_else(|_| Err(Failure::new(Kind::Temporary, "no answer in time")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_text_is_one_short_line() {
        let failure = Failure::new(Kind::Temporary, format!("a\r\n{}", "é".repeat(1000)));
        assert_eq!(failure.text, format!("a  {}", "é".repeat(126)));
    }
}
