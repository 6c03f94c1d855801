//! The tasks that measure the disk. Each may hang with it, so no other work is theirs.

use std::sync::Arc;
use std::time::Duration;

use quorate_storage::{DataDir, StorageError};
use tokio::time::sleep;

use super::disk::{DISK_RESERVE_BYTES_MAX, DiskHealth};
use super::space::Space;
use crate::apply::Applier;
use crate::error::Failure;
use crate::tasks::blocking;

const INTERVAL: Duration = Duration::from_secs(1);
const INTERVAL_NEAR_RESERVE: Duration = Duration::from_millis(50);

/// Measures the free space, and does so more often when little is left.
pub(crate) async fn watch_space(
    health: Arc<DiskHealth>,
    directory: Arc<DataDir>,
) -> Result<(), Failure> {
    let mut before = Space::default();
    loop {
        let directory = directory.clone();
        let timer = health.space_checks.start();
        let disk = blocking(move || directory.disk_space()).await?;
        drop(timer);

        let space = health.note_space(disk);
        log_changes(&before, &space);
        before = space;

        let is_near = space.is_low
            || space.free_bytes < space.reserve_bytes.saturating_add(DISK_RESERVE_BYTES_MAX);
        let interval = if is_near {
            INTERVAL_NEAR_RESERVE
        } else {
            INTERVAL
        };
        sleep(interval).await;
    }
}

/// Passes a job through the state thread, which shows that it runs, and measures the log and the
/// state.
pub(crate) async fn watch_state(health: Arc<DiskHealth>, applier: Applier) -> Result<(), Failure> {
    loop {
        let timer = health.state_checks.start();
        let Ok(store) = applier.run(|replica| Ok(replica.store.clone())).await else {
            return Ok(());
        };
        let log = health.log.clone();
        let measure = move || Ok::<_, StorageError>((log.stats()?, store.stats()?));
        let (log, state) = blocking(measure).await?;
        drop(timer);

        health.note_engine_stats(log, state);
        sleep(INTERVAL).await;
    }
}

fn log_changes(before: &Space, now: &Space) {
    let free_bytes = now.free_bytes;
    let lacking_bytes = now.lacking_bytes();
    match (before.is_low, now.is_low) {
        (false, true) => {
            tracing::warn!(
                free_bytes,
                lacking_bytes,
                "the disk is nearly full, so posts are refused here"
            )
        }
        (true, false) => tracing::info!(free_bytes, "the disk has room again"),
        _ => {}
    }

    match (before.is_paused, now.is_paused) {
        (false, true) => tracing::warn!(
            lacking_bytes,
            "this node takes no more log until its disk has room"
        ),
        (true, false) if now.is_low => {
            tracing::warn!("this node takes log again, because the majority needs it")
        }
        _ => {}
    }
}
