//! Keeps the log short: flushes the state, and purges what neither a restart nor a follower needs.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::member::Member;
use crate::proto::Report;
use crate::raft::Progress;
use crate::upkeep::TICK;
use crate::{Failure, NodeId, blocking};

/// A log that has been still this long is checkpointed, so that a drained queue gives its space
/// back.
const QUIET_TIME: Duration = Duration::from_secs(5);
const CHECKPOINT_INTERVAL_MAX: Duration = Duration::from_secs(60);
const CHECKPOINT_INTERVAL_ON_LOW_DISK: Duration = Duration::from_secs(1);
/// A node that has been silent for longer is catching up no more, and gets only the usual
/// allowance.
const CATCH_UP_SILENCE_MAX: Duration = Duration::from_secs(10);
const MARKS_MAX: usize = 4096;
const MARKS_AT_START: u64 = 16;
const RETAIN_BYTES_ON_LOW_DISK: u64 = 4 << 20;

pub(crate) struct LogKeeper {
    member: Arc<Member>,
    /// The log's next index and the bytes appended until then, as sampled over time.
    marks: VecDeque<(u64, u64)>,
    /// The size of the log at the start, which counts as appended.
    inherited_bytes: u64,
    changed_at: Instant,
    /// When the last flush was asked for, and the bytes appended until then.
    flushed: (Instant, u64),
    catching_up: BTreeSet<NodeId>,
    files_dropped_below: u64,
    compacted_below: u64,
}

impl LogKeeper {
    pub fn new(member: Arc<Member>) -> Self {
        let now = Instant::now();
        Self {
            member,
            marks: VecDeque::new(),
            inherited_bytes: 0,
            changed_at: now,
            flushed: (now, 0),
            catching_up: BTreeSet::new(),
            files_dropped_below: 0,
            compacted_below: 0,
        }
    }

    pub async fn run(mut self) -> Result<(), Failure> {
        sleep(TICK).await;
        self.mark_inherited_log();
        loop {
            let progress = self.member.consensus.progress();
            let bytes = self.inherited_bytes + self.member.consensus.appended_bytes();
            self.mark(progress.last_index.map_or(0, |index| index + 1), bytes);
            let (is_quiet, disk_low) = (
                self.changed_at.elapsed() >= QUIET_TIME,
                self.member.host.disk_low.load(Relaxed),
            );
            let interval = if disk_low {
                CHECKPOINT_INTERVAL_ON_LOW_DISK
            } else {
                CHECKPOINT_INTERVAL_MAX
            };
            let is_due = bytes - self.flushed.1 >= self.member.host.config.checkpoint_bytes
                || self.flushed.0.elapsed() >= interval;
            if self.member.applier.applied_index() > progress.flushed_index && (is_due || is_quiet)
            {
                self.member.consensus.start_flush().await;
                self.flushed = (Instant::now(), bytes);
            }
            let flushed_below = progress.flushed_index.map_or(0, |index| index + 1);
            if flushed_below > self.member.consensus.first_index() {
                let needed_from = self.needed_by_peers(&progress, bytes, disk_low);
                // While the log is busy it is purged once per flush, not at each step that a
                // follower takes.
                if needed_from >= flushed_below
                    || is_quiet
                    || self.bytes_until(needed_from) >= self.member.host.config.checkpoint_bytes / 4
                {
                    self.member
                        .consensus
                        .purge_below(flushed_below.min(needed_from))
                        .await;
                }
            }
            self.free_files(is_quiet || disk_low).await?;
            sleep(TICK).await;
        }
    }

    /// Takes the entries from before the start to be of one size. Were they not counted, each
    /// restart would keep another allowance of log for a node that never returns.
    fn mark_inherited_log(&mut self) {
        let first_index = self.member.consensus.first_index();
        let next_index = self
            .member
            .consensus
            .progress()
            .last_index
            .map_or(0, |index| index + 1);
        let entries = next_index.saturating_sub(first_index);
        let bytes = if entries == 0 {
            0
        } else {
            self.member.host.health.vitals().log.file_bytes
        };

        let mark = |step| {
            (
                first_index + entries * step / MARKS_AT_START,
                bytes * step / MARKS_AT_START,
            )
        };
        self.marks = (0..MARKS_AT_START).map(mark).collect();
        self.inherited_bytes = bytes;
        self.flushed.1 = bytes;
    }

    fn mark(&mut self, next_index: u64, bytes: u64) {
        if self.marks.back() != Some(&(next_index, bytes)) {
            self.changed_at = Instant::now();
            self.marks.push_back((next_index, bytes));
        }
        let first_index = self.member.consensus.first_index();
        while self
            .marks
            .get(1)
            .is_some_and(|(index, _)| *index <= first_index)
        {
            self.marks.pop_front();
        }
        if self.marks.len() > MARKS_MAX {
            self.marks = self.marks.iter().copied().step_by(2).collect();
        }
    }

    /// About how much log there is below `index`.
    fn bytes_until(&self, index: u64) -> u64 {
        let mut below = self
            .marks
            .iter()
            .take_while(|(marked, _)| *marked <= index)
            .map(|(_, bytes)| *bytes);
        below
            .next()
            .map_or(0, |first| below.last().unwrap_or(first) - first)
    }

    /// The first index worth keeping for the other members. It goes by size alone, however long one
    /// has been away.
    fn needed_by_peers(&mut self, progress: &Progress, bytes: u64, disk_low: bool) -> u64 {
        let member = self.member.clone();
        let (sightings, retain_bytes) = (
            member.survey.sightings(),
            member.host.config.log_retain_bytes,
        );
        let state_bytes = member.host.health.vitals().state.file_bytes;
        let (mut needed_from, were_catching_up) = (u64::MAX, std::mem::take(&mut self.catching_up));
        for id in progress
            .membership
            .members
            .keys()
            .filter(|id| **id != member.host.config.node_id)
        {
            let sighting = sightings.get(id);
            let report = sighting.and_then(|sighting| sighting.current());
            let mut has = sighting.and_then(|sighting| sighting.report.as_ref()?.applied_index);
            if member.leads() {
                // After a snapshot, Raft resends from the last flush, which may be well behind what
                // the node has.
                has = has.min(progress.matched_index.get(id).copied());
            }
            let lacks_from = has.map_or(0, |index| index + 1);
            // A node that takes a snapshot needs all the log written meanwhile, until it has worked
            // through it.
            let needs_snapshot = lacks_from < member.consensus.first_index() && report.is_some();
            let goes_on_catching_up = were_catching_up.contains(id)
                && sighting.is_some_and(|sighting| sighting.at.elapsed() < CATCH_UP_SILENCE_MAX)
                && lacks_from <= oldest_within(&self.marks, bytes, retain_bytes);
            let mut allowance = retain_bytes;
            if disk_low {
                allowance = allowance.min(RETAIN_BYTES_ON_LOW_DISK);
            } else if report.is_some_and(Report::is_log_paused) {
                // Without the log it is offered a snapshot, which gives it room again if the queues
                // have drained.
                allowance = allowance.min(state_bytes);
            } else if needs_snapshot || goes_on_catching_up {
                self.catching_up.insert(*id);
                // With more log than twice the state, another snapshot is the shorter way.
                allowance += member.host.config.checkpoint_bytes + 2 * state_bytes;
            }
            needed_from =
                needed_from.min(lacks_from.max(oldest_within(&self.marks, bytes, allowance)));
        }
        needed_from
    }

    async fn free_files(&mut self, thoroughly: bool) -> Result<(), Failure> {
        let (first_index, store) = (
            self.member.consensus.first_index(),
            self.member.log_store.clone(),
        );
        if thoroughly && first_index > self.compacted_below {
            blocking(move || store.compact_below(first_index)).await?;
            (self.compacted_below, self.files_dropped_below) = (first_index, first_index);
        } else if first_index > self.files_dropped_below {
            blocking(move || store.drop_files_below(first_index)).await?;
            self.files_dropped_below = first_index;
        }
        Ok(())
    }
}

/// The index from which the log has about `allowance` bytes, given that `bytes` have been appended
/// in all. The entries between two marks are taken to be of one size, since a burst can put far
/// more than the allowance there.
fn oldest_within(marks: &VecDeque<(u64, u64)>, bytes: u64, allowance: u64) -> u64 {
    let cut = bytes.saturating_sub(allowance);
    let beyond = marks.partition_point(|(_, marked)| *marked < cut);
    let Some(&(from_index, from_bytes)) = beyond.checked_sub(1).and_then(|last| marks.get(last))
    else {
        return 0;
    };
    let Some(&(to_index, to_bytes)) = marks.get(beyond) else {
        return from_index;
    };

    let entries = u128::from(to_index.saturating_sub(from_index));
    from_index + (entries * u128::from(cut - from_bytes) / u128::from(to_bytes - from_bytes)) as u64
}

#[cfg(test)]
mod tests {
    use super::oldest_within;

    #[test]
    fn the_allowance_holds_within_a_burst() {
        let marks = [(10, 0), (20, 100), (120, 10_100)].into();
        assert_eq!(oldest_within(&marks, 10_100, 20_000), 0);
        assert_eq!(oldest_within(&marks, 10_100, 10_050), 15);
        assert_eq!(oldest_within(&marks, 10_100, 1000), 110);
        assert_eq!(oldest_within(&marks, 10_100, 0), 120);
    }
}
