//! Ends what has run out of time. One task does it for all, so that no command needs a timer.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::error::Failure;
use crate::long_poll::LongPolls;
use crate::write::Outbox;

const INTERVAL: Duration = Duration::from_millis(200);

pub(crate) async fn enforce_deadlines(
    outbox: Arc<Outbox>,
    long_polls: Arc<LongPolls>,
) -> Result<(), Failure> {
    loop {
        sleep(INTERVAL).await;
        outbox.expire(Instant::now());
        long_polls
            .wait_lists
            .expire_wakeups(std::time::Instant::now());
    }
}
