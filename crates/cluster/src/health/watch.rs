//! The tasks that measure the disk. Each may hang with it, so no other work is theirs.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use quorate_storage::StorageError;
use tokio::time::sleep;

use super::DISK_RESERVE_BYTES_MAX;
use super::space::Space;
use crate::member::Member;
use crate::{Failure, blocking};

const INTERVAL: Duration = Duration::from_secs(1);
const INTERVAL_NEAR_RESERVE: Duration = Duration::from_millis(50);

pub(crate) async fn watch_space(member: Arc<Member>) -> Result<(), Failure> {
    let host = &member.host;
    let mut before = Space::default();
    loop {
        let directory = host.directory.clone();
        let lap = host.health.space_probes.start();
        let disk = blocking(move || directory.disk_space()).await?;
        drop(lap);

        let space = host.health.note_space(disk);
        host.disk_low.store(space.is_low, Relaxed);
        log_changes(&before, &space);
        before = space;

        let is_near = space.is_low
            || space.free_bytes < space.reserve_bytes.saturating_add(DISK_RESERVE_BYTES_MAX);
        sleep(if is_near {
            INTERVAL_NEAR_RESERVE
        } else {
            INTERVAL
        })
        .await;
    }
}

/// Passes a job through the state thread, which shows that it runs, and measures the log and the
/// state.
pub(crate) async fn watch_state(member: Arc<Member>) -> Result<(), Failure> {
    let health = &member.host.health;
    loop {
        let lap = health.state_probes.start();
        let Ok(store) = member
            .applier
            .run(|replica| Ok(replica.store.clone()))
            .await
        else {
            return Ok(());
        };
        let log = member.log_store.clone();
        let (log, state) =
            blocking(move || Ok::<_, StorageError>((log.stats()?, store.stats()?))).await?;
        drop(lap);

        {
            let mut vitals = health.vitals.lock();
            vitals.log = log;
            vitals.state = state;
        }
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
