//! Why a try at a notification failed.

use std::time::Duration;

/// The text is for the log, so it holds neither a body nor the path of a URL.
#[derive(Debug, Clone)]
pub(crate) enum Failure {
    /// The notification is tried again, as far as its retry policy allows.
    Temporary(String),
    /// The notification is given up.
    Permanent(String),
}

pub(crate) async fn in_time<T>(
    timeout: Duration,
    work: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    tokio::time::timeout(timeout, work)
        .await
        .unwrap_or_else(|_| Err(Failure::Temporary("no answer in time".into())))
}
