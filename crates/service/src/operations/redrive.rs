//! Moving dead letters back. Each command moves a bounded number, so one request sends several.

use std::time::{Duration, Instant};

use quorate_state_machine::proto::Redrive;
use quorate_state_machine::proto::command::Action;
use quorate_state_machine::{MessageId, Outcome};

use crate::caller::Caller;
use crate::error::{Error, Result, in_range};
use crate::names::{NameRule, Queue};
use crate::operation::Operation;

/// After this, the client is given a marker to go on with.
const TIME_MAX: Duration = Duration::from_secs(2);

/// The positions in the queue that a redrive has still to go through. Its end is fixed by the
/// first step, so that messages which keep arriving cannot make it endless.
#[derive(Debug, Clone, Copy)]
pub struct RedriveMarker {
    pub after: u64,
    pub until: u64,
}

/// Which messages a redrive looks at.
pub enum RedriveScope {
    /// From the start, or from where an earlier request stopped.
    All(Option<RedriveMarker>),
    Only(Vec<MessageId>),
}

impl Default for RedriveScope {
    fn default() -> Self {
        Self::All(None)
    }
}

#[derive(Debug, Default)]
pub struct Redriven {
    pub moved: u64,
    pub skipped: u64,
    /// `None` once the redrive is complete.
    pub rest: Option<RedriveMarker>,
}

impl Caller<'_> {
    /// Moves unclaimed messages to the queue `to`, or else each back to the queue that it came
    /// from.
    pub async fn redrive(
        &self,
        queue: &Queue,
        to: Option<String>,
        scope: RedriveScope,
    ) -> Result<Redriven> {
        self.begin_on(queue, Operation::Redrive)?;
        if let Some(to) = &to {
            self.check_reachable("queue", to, NameRule::WithDots)
                .await?;
            if to == queue.name() {
                let problem = "queue is the queue that is being redriven; name another";
                return Err(Error::Invalid(problem.into()));
            }
        }

        let (ids, marker) = match scope {
            RedriveScope::All(marker) => (Vec::new(), marker),
            RedriveScope::Only(ids) => {
                let count = u32::try_from(ids.len()).unwrap_or(u32::MAX);
                in_range("the number of ids", count, 1..=self.limits().max_delete_ids)?;
                (ids.into_iter().map(|id| id.0).collect(), None)
            }
        };

        let started = Instant::now();
        let mut total = Redriven {
            rest: marker,
            ..Redriven::default()
        };
        loop {
            let step = Redrive {
                to: to.clone(),
                after: total.rest.map_or(0, |rest| rest.after),
                until: total.rest.map(|rest| rest.until),
                ids: ids.clone(),
            };
            match self.execute(queue, Action::Redrive(step)).await {
                Ok(Outcome::Redriven {
                    moved,
                    skipped,
                    rest,
                }) => {
                    total.moved += moved;
                    total.skipped += skipped;
                    total.rest = rest.map(|(after, until)| RedriveMarker { after, until });
                }
                Ok(other) => return Err(Error::unexpected(&other)),
                // An error would say that nothing was changed. If it lasts, the next request meets
                // it.
                Err(_) if total.moved > 0 => return Ok(total),
                Err(error) => return Err(error),
            }

            if total.rest.is_none() || started.elapsed() >= TIME_MAX {
                return Ok(total);
            }
        }
    }
}
