//! The changes of membership that no operator asks for. One that fails is tried again.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout_at};

use crate::config::Config;
use crate::error::Failure;
use crate::membership::MembershipEditor;
use crate::raft::Consensus;

const INTERVAL: Duration = Duration::from_millis(500);

pub(crate) async fn repair_membership(
    config: Arc<Config>,
    consensus: Arc<Consensus>,
    editor: Arc<MembershipEditor>,
) -> Result<(), Failure> {
    loop {
        sleep(INTERVAL).await;
        if !consensus.leads() {
            continue;
        }

        if let Ok(_one_at_a_time) = editor.changing.try_lock() {
            let finish = editor.finish_half_done_change();
            timeout_at(config.deadline(), finish).await.ok();
        }

        let update = editor.update_an_address();
        timeout_at(config.deadline(), update).await.ok();
    }
}
