//! Keeps the log short: flushes the state, and purges what neither a restart nor a follower needs.
//!
//! A restart needs the log since the last flush. A follower needs what it lacks, or else it must be
//! sent a snapshot. Raft counts entries, while the limits are in bytes, so this task samples how
//! the two relate as the log grows.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::apply::Applier;
use crate::error::Failure;
use crate::host::Host;
use crate::probe::{PeerState, Prober};
use crate::proto::{NodeId, Report};
use crate::raft::{Consensus, Progress};
use crate::tasks::blocking;

const INTERVAL: Duration = Duration::from_millis(200);
/// A log that has been still this long is checkpointed, so that a drained queue gives its space
/// back.
const QUIET_TIME: Duration = Duration::from_secs(5);
const CHECKPOINT_INTERVAL_MAX: Duration = Duration::from_secs(60);
const CHECKPOINT_INTERVAL_ON_LOW_DISK: Duration = Duration::from_secs(1);
/// A node that has been silent for longer is catching up no more, and gets only the usual
/// allowance.
const CATCH_UP_SILENCE_MAX: Duration = Duration::from_secs(10);
const SAMPLES_MAX: usize = 4096;
const SAMPLES_AT_START: u64 = 16;
const RETAIN_BYTES_ON_LOW_DISK: u64 = 4 << 20;

/// The log's next index and the bytes appended until then, as sampled over time.
type Samples = VecDeque<(u64, u64)>;

pub(crate) struct LogCompactor {
    host: Arc<Host>,
    consensus: Arc<Consensus>,
    applier: Applier,
    prober: Arc<Prober>,
    samples: Samples,
    /// The size of the log at the start, which counts as appended.
    inherited_bytes: u64,
    changed_at: Instant,
    /// When the last flush was asked for.
    flushed_at: Instant,
    /// The bytes appended until then.
    flushed_bytes: u64,
    /// The members that took or need a snapshot, and have yet to work through the log since.
    catching_up: BTreeSet<NodeId>,
    files_dropped_below: u64,
    compacted_below: u64,
}

impl LogCompactor {
    pub fn new(
        host: Arc<Host>,
        consensus: Arc<Consensus>,
        applier: Applier,
        prober: Arc<Prober>,
    ) -> Self {
        let now = Instant::now();
        Self {
            host,
            consensus,
            applier,
            prober,
            samples: Samples::new(),
            inherited_bytes: 0,
            changed_at: now,
            flushed_at: now,
            flushed_bytes: 0,
            catching_up: BTreeSet::new(),
            files_dropped_below: 0,
            compacted_below: 0,
        }
    }

    pub async fn run(mut self) -> Result<(), Failure> {
        sleep(INTERVAL).await;
        self.sample_inherited_log();

        loop {
            let progress = self.consensus.progress();
            let bytes = self.inherited_bytes + self.consensus.appended_bytes();
            self.sample(progress.next_index(), bytes);
            let is_quiet = self.changed_at.elapsed() >= QUIET_TIME;
            let disk_low = self.host.health.is_low();

            let is_due = self.is_flush_due(bytes, disk_low);
            if self.applier.applied_index() > progress.flushed_index && (is_due || is_quiet) {
                self.consensus.start_flush().await;
                self.flushed_at = Instant::now();
                self.flushed_bytes = bytes;
            }

            let flushed_below = progress.flushed_index.map_or(0, |index| index + 1);
            if flushed_below > self.consensus.first_index() {
                let needed_from = self.needed_by_peers(&progress, bytes, disk_low);
                // While the log is busy it is purged once per flush, not at each step that a
                // follower takes.
                let is_worth_it = needed_from >= flushed_below
                    || is_quiet
                    || self.bytes_until(needed_from) >= self.host.config.checkpoint_bytes / 4;
                if is_worth_it {
                    self.consensus
                        .purge_below(flushed_below.min(needed_from))
                        .await;
                }
            }

            self.free_files(is_quiet || disk_low).await?;
            sleep(INTERVAL).await;
        }
    }

    fn is_flush_due(&self, bytes: u64, disk_low: bool) -> bool {
        let interval = if disk_low {
            CHECKPOINT_INTERVAL_ON_LOW_DISK
        } else {
            CHECKPOINT_INTERVAL_MAX
        };
        bytes - self.flushed_bytes >= self.host.config.checkpoint_bytes
            || self.flushed_at.elapsed() >= interval
    }

    /// Takes the entries from before the start to be of one size. Were they not counted, each
    /// restart would keep another allowance of log for a node that never returns.
    fn sample_inherited_log(&mut self) {
        let first_index = self.consensus.first_index();
        let next_index = self.consensus.progress().next_index();
        let entries = next_index.saturating_sub(first_index);
        let bytes = if entries == 0 {
            0
        } else {
            self.host.health.stats().log.file_bytes
        };

        let sample = |step| {
            let index = first_index + entries * step / SAMPLES_AT_START;
            (index, bytes * step / SAMPLES_AT_START)
        };
        self.samples = (0..SAMPLES_AT_START).map(sample).collect();
        self.inherited_bytes = bytes;
        self.flushed_bytes = bytes;
    }

    fn sample(&mut self, next_index: u64, bytes: u64) {
        if self.samples.back() != Some(&(next_index, bytes)) {
            self.changed_at = Instant::now();
            self.samples.push_back((next_index, bytes));
        }

        let first_index = self.consensus.first_index();
        while let Some(&(second_index, _)) = self.samples.get(1)
            && second_index <= first_index
        {
            self.samples.pop_front();
        }
        if self.samples.len() > SAMPLES_MAX {
            self.samples = self.samples.iter().copied().step_by(2).collect();
        }
    }

    /// About how much log there is below `index`.
    fn bytes_until(&self, index: u64) -> u64 {
        let mut below = self
            .samples
            .iter()
            .take_while(|(sampled, _)| *sampled <= index)
            .map(|(_, bytes)| *bytes);
        let Some(first) = below.next() else {
            return 0;
        };
        below.last().unwrap_or(first) - first
    }

    /// The first index worth keeping for the other members. It goes by size alone, however long one
    /// has been away.
    fn needed_by_peers(&mut self, progress: &Progress, bytes: u64, disk_low: bool) -> u64 {
        let config = &self.host.config;
        let peers = self.prober.view.peers();
        let state_bytes = self.host.health.stats().state.file_bytes;
        let were_catching_up = std::mem::take(&mut self.catching_up);

        let mut needed_from = u64::MAX;
        for (id, _) in progress.membership.others(config.node_id) {
            let peer = peers.get(id);
            let report = peer.and_then(PeerState::current);
            let mut has = peer.and_then(|peer| peer.report.as_ref()?.applied_index);
            if self.consensus.leads() {
                // After a snapshot, Raft resends from the last flush, which may be well behind what
                // the node has.
                has = has.min(progress.matched_index.get(id).copied());
            }
            let lacks_from = has.map_or(0, |index| index + 1);

            // A node that takes a snapshot needs all the log written meanwhile, until it has worked
            // through it.
            let needs_snapshot = lacks_from < self.consensus.first_index() && report.is_some();
            let goes_on_catching_up = were_catching_up.contains(id)
                && peer.is_some_and(|peer| peer.at.elapsed() < CATCH_UP_SILENCE_MAX)
                && lacks_from <= oldest_within(&self.samples, bytes, config.log_retain_bytes);

            let mut allowance = config.log_retain_bytes;
            if disk_low {
                allowance = allowance.min(RETAIN_BYTES_ON_LOW_DISK);
            } else if report.is_some_and(Report::is_log_paused) {
                // Without the log it is offered a snapshot, which gives it space again if the
                // queues have drained.
                allowance = allowance.min(state_bytes);
            } else if needs_snapshot || goes_on_catching_up {
                self.catching_up.insert(*id);
                // With more log than twice the state, another snapshot is the shorter way.
                allowance += config.checkpoint_bytes + 2 * state_bytes;
            }

            let allowed_from = oldest_within(&self.samples, bytes, allowance);
            needed_from = needed_from.min(lacks_from.max(allowed_from));
        }
        needed_from
    }

    /// Gives back the disk space of the entries that have been purged.
    async fn free_files(&mut self, thoroughly: bool) -> Result<(), Failure> {
        let first_index = self.consensus.first_index();
        let store = self.host.log_store.clone();
        if thoroughly && first_index > self.compacted_below {
            blocking(move || store.compact_below(first_index)).await?;
            self.compacted_below = first_index;
            self.files_dropped_below = first_index;
        } else if first_index > self.files_dropped_below {
            blocking(move || store.drop_files_below(first_index)).await?;
            self.files_dropped_below = first_index;
        }
        Ok(())
    }
}

/// The index from which the log has about `allowance` bytes, given that `bytes` have been appended
/// in all. The entries between two samples are taken to be of one size, since a burst can put far
/// more than the allowance there.
fn oldest_within(samples: &Samples, bytes: u64, allowance: u64) -> u64 {
    let cut = bytes.saturating_sub(allowance);
    let beyond = samples.partition_point(|(_, sampled)| *sampled < cut);
    let before = beyond.checked_sub(1).and_then(|last| samples.get(last));
    let Some(&(from_index, from_bytes)) = before else {
        return 0;
    };
    let Some(&(to_index, to_bytes)) = samples.get(beyond) else {
        return from_index;
    };

    let entries = u128::from(to_index.saturating_sub(from_index));
    let entries_cut = entries * u128::from(cut - from_bytes) / u128::from(to_bytes - from_bytes);
    from_index + entries_cut as u64
}

#[cfg(test)]
mod tests {
    use super::oldest_within;

    #[test]
    fn the_allowance_holds_within_a_burst() {
        let samples = [(10, 0), (20, 100), (120, 10_100)].into();
        assert_eq!(oldest_within(&samples, 10_100, 20_000), 0);
        assert_eq!(oldest_within(&samples, 10_100, 10_050), 15);
        assert_eq!(oldest_within(&samples, 10_100, 1000), 110);
        assert_eq!(oldest_within(&samples, 10_100, 0), 120);
    }
}
