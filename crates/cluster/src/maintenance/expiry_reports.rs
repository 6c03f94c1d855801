//! Logs the messages that have expired, even if no more follow them.

use std::time::Duration;

use tokio::time::sleep;

use crate::apply::Applier;
use crate::error::Failure;

const CHECK_INTERVAL: Duration = Duration::from_millis(500);

pub(crate) async fn report_expiries(applier: Applier) -> Result<(), Failure> {
    loop {
        sleep(CHECK_INTERVAL).await;
        applier.expiry_log().report_if_due();
    }
}
