//! Chooses the queues that monitoring sees, so that no project can crowd out another.
//!
//! The work depends on how many are asked for, and not on how many queues or projects there are.
//! It is done in several jobs on the state thread, so that writes go on in between.

use quorate_state_machine::Summary;
use quorate_state_machine::proto::QueueName;

use crate::apply::Applier;
use crate::error::Unavailable;

/// How many projects or queues one job reads.
const STEP: usize = 256;

/// What is left to read of one project's share.
struct Share {
    /// The project, with the last queue that was read, or an empty name.
    after: QueueName,
    count: usize,
}

/// The first queues by name of each project, so that the same ones are seen at each scrape.
pub(super) async fn summaries(
    applier: &Applier,
    now_ms: u64,
    queues_max: usize,
) -> Result<Vec<(QueueName, Summary)>, Unavailable> {
    // Each project gets a queue at least, so no more projects than this can have a share.
    let counts = queue_counts(applier, now_ms, queues_max).await?;
    let mut shares = share_out(counts, queues_max);

    let mut queues = Vec::new();
    while !shares.is_empty() {
        let step = applier.run(move |replica| {
            let view = replica.machine.view(now_ms);
            let mut found = Vec::new();
            let mut room = STEP;
            while room > 0
                && let Some(share) = shares.pop()
            {
                let limit = share.count.min(room);
                room -= limit;
                let mut page = view.summaries(Some(&share.after), limit)?;
                // Queues may have been deleted since they were counted.
                page.retain(|(name, _)| name.project == share.after.project);

                if let Some((last, _)) = page.get(limit - 1)
                    && limit < share.count
                {
                    shares.push(Share {
                        after: last.clone(),
                        count: share.count - limit,
                    });
                }
                found.extend(page);
            }
            Ok((found, shares))
        });

        let (found, shares_left) = step.await?;
        queues.extend(found);
        shares = shares_left;
    }
    Ok(queues)
}

async fn queue_counts(
    applier: &Applier,
    now_ms: u64,
    projects_max: usize,
) -> Result<Vec<(String, u64)>, Unavailable> {
    let mut counts: Vec<(String, u64)> = Vec::new();
    while counts.len() < projects_max {
        let after = counts.last().map(|(project, _)| project.clone());
        let limit = STEP.min(projects_max - counts.len());
        let step = applier.run(move |replica| {
            let view = replica.machine.view(now_ms);
            Ok(view.queue_counts(&after.unwrap_or_default(), limit)?)
        });
        let step = step.await?;

        let is_last = step.len() < limit;
        counts.extend(step);
        if is_last {
            break;
        }
    }
    Ok(counts)
}

/// Gives every project an equal share, and what a small one cannot use to the larger ones.
fn share_out(mut counts: Vec<(String, u64)>, queues_max: usize) -> Vec<Share> {
    counts.sort_by_key(|(_, count)| *count);

    let project_count = counts.len();
    let mut unshared = queues_max;
    let mut shares = Vec::new();
    for (index, (project, queue_count)) in counts.into_iter().enumerate() {
        let count = (unshared / (project_count - index)).min(queue_count as usize);
        unshared -= count;
        if count > 0 {
            let name = String::new();
            let after = QueueName { project, name };
            shares.push(Share { after, count });
        }
    }
    shares
}
