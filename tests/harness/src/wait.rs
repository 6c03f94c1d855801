//! Waits for a condition by polling it. A fixed sleep would be too short on a busy machine.

use std::time::{Duration, Instant};

/// Only a hung test waits this long, so it is generous to a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Polls until `probe` gives a value, and panics after [`PATIENCE`].
pub async fn eventually<T>(what: &str, probe: impl AsyncFnMut() -> Option<T>) -> T {
    let value = try_eventually(probe).await;
    value.unwrap_or_else(|| panic!("gave up waiting until {what}"))
}

/// Polls until `probe` gives a value, and gives `None` after [`PATIENCE`].
pub async fn try_eventually<T>(mut probe: impl AsyncFnMut() -> Option<T>) -> Option<T> {
    let started = Instant::now();
    loop {
        if let Some(value) = probe().await {
            return Some(value);
        }
        if started.elapsed() >= PATIENCE {
            return None;
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}
