//! `quorate queue redrive`: moves dead letters back, a step at a time.

use anyhow::ensure;
use serde::{Deserialize, Serialize};

use crate::commands::common::{Common, DeadLetterPolicy, counted, queue_exists, without_repeats};
use crate::output::{self, Progress};
use crate::remote::queue_path;

/// How many ids one redrive may name.
const REDRIVE_IDS_MAX: usize = 100;

#[derive(Serialize)]
struct RedriveRequest<'a> {
    queue: Option<&'a str>,
    marker: Option<String>,
    /// An older server refuses this field, so it cannot move more than was asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    ids: Option<&'a [String]>,
}

#[derive(Deserialize)]
struct RedriveStep {
    moved: u64,
    skipped: u64,
    /// Where the next request goes on, if there is more to do.
    marker: Option<String>,
}

#[derive(Serialize)]
struct RedriveReport {
    moved: u64,
    skipped: u64,
}

/// Without `ids`, it goes through the whole queue.
pub async fn run(
    name: &str,
    to: Option<&str>,
    ids: &[String],
    common: &Common,
) -> anyhow::Result<()> {
    let mut client = common.remote.client()?;
    let mut missing_target = None;
    if let Some(to) = to
        && matches!(queue_exists(&mut client, to).await, Ok(false))
    {
        missing_target = Some(to);
    }

    let ids = &without_repeats(ids)[..];
    let path = queue_path(name) + "/redrive";
    let mut id_batches = ids.chunks(REDRIVE_IDS_MAX);
    let mut next = RedriveRequest {
        queue: to,
        marker: None,
        ids: id_batches.next(),
    };
    let mut moved = 0;
    let mut skipped = 0;

    let mut progress = Progress::default();
    loop {
        let request = client.post(&path).json_body(&next).repeatable();
        let step: RedriveStep = request.send_with_failover().await?.parse()?;
        moved += step.moved;
        skipped += step.skipped;

        next.marker = step.marker.filter(|_| ids.is_empty());
        next.ids = id_batches.next();
        if next.marker.is_none() && next.ids.is_none() {
            break;
        }
        progress.show(format_args!("moved {moved}"));
    }
    drop(progress);

    if let Some(to) = missing_target
        && moved > 0
    {
        output::note(format_args!("made the queue {to}, which did not exist"));
    }
    if moved == 0
        && to.is_none()
        && let Some(DeadLetterPolicy { queue, .. }) = DeadLetterPolicy::of(&mut client, name).await
    {
        output::note(format_args!(
            "the dead letters of {name} go to {queue}; \
             `quorate queue redrive {queue}` moves them back"
        ));
    }

    let mut text = format!("Moved {}.", counted(moved, "message"));
    if skipped > 0 {
        let causes = match ids {
            [] => "claimed or are not dead letters",
            _ => "missing, claimed, behind another of their group, or not dead letters",
        };
        text += &format!(" Left {skipped} that are {causes}.");
    }
    common.report(&RedriveReport { moved, skipped }, text)?;

    let named = ids.len() as u64;
    ensure!(
        moved >= named,
        "{} of the {} given with --id did not move",
        named - moved,
        counted(named, "message")
    );
    Ok(())
}
