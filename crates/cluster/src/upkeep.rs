//! A member's background work: deadlines, the disk, checkpoints, purging the log, and the leader's sweeps.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use quorate_state_machine::proto::command::Action;
use quorate_state_machine::proto::{Command, RaiseVersion, Sweep};
use quorate_state_machine::{Outcome, VERSION};
use tokio::time::{Instant, sleep};

use crate::member::Member;
use crate::raft::Progress;
use crate::survey::Sighting;
use crate::{Failure, Unavailable, blocking};

const TICK: Duration = Duration::from_millis(200);
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
/// A log that has been still this long is checkpointed, so that a drained queue gives its space back.
const QUIET_TIME: Duration = Duration::from_secs(5);
const CHECKPOINT_INTERVAL_MAX: Duration = Duration::from_secs(60);
const CHECKPOINT_INTERVAL_ON_LOW_DISK: Duration = Duration::from_secs(1);
/// No log is kept for a node that has been silent for longer.
const ABSENCE_MAX: Duration = Duration::from_secs(60);
const MARKS_MAX: usize = 4096;
const DISK_RESERVE_BYTES_MAX: u64 = 1 << 30;

pub(crate) fn start(member: &Arc<Member>) {
    let halt = &member.host.halt;
    halt.spawn("deadlines", enforce_deadlines(member.clone()));
    halt.spawn("disk", watch_disk(member.clone()));
    halt.spawn("checkpoints", LogKeeper::new(member.clone()).run());
    halt.spawn("sweeps", lead(member.clone()));
}

async fn enforce_deadlines(member: Arc<Member>) -> Result<(), Failure> {
    loop {
        sleep(TICK).await;
        member.outbox.expire(Instant::now());
    }
}

async fn watch_disk(member: Arc<Member>) -> Result<(), Failure> {
    let host = &member.host;
    loop {
        let directory = host.directory.clone();
        let space = blocking(move || directory.disk_space()).await?;
        let reserve = host.config.disk_reserve_bytes.unwrap_or((space.total_bytes / 3).min(DISK_RESERVE_BYTES_MAX));
        // Posting resumes a little above the mark, so that it does not flap.
        let was_low = host.disk_low.load(Relaxed);
        let is_low = space.free_bytes < reserve.saturating_add(if was_low { reserve / 16 } else { 0 });
        host.disk_low.store(is_low, Relaxed);
        match (was_low, is_low) {
            (false, true) => tracing::warn!(space.free_bytes, reserve, "the disk is nearly full, so posts are refused"),
            (true, false) => tracing::info!(space.free_bytes, "the disk has room again"),
            _ => {}
        }
        let is_close = space.free_bytes < reserve.saturating_add(DISK_RESERVE_BYTES_MAX);
        sleep(if is_close { TICK / 4 } else { 5 * TICK }).await;
    }
}

/// The leader's share: the commands that no client sends.
async fn lead(member: Arc<Member>) -> Result<(), Failure> {
    loop {
        sleep(SWEEP_INTERVAL).await;
        if member.leads()
            && let Err(error) = lead_once(&member).await
        {
            tracing::debug!(%error, "upkeep will try again");
        }
    }
}

async fn lead_once(member: &Member) -> Result<(), Unavailable> {
    let submit = |action| member.outbox.submit(Command { queue: None, action: Some(action) }, member.host.deadline());
    if let Ok(_one_at_a_time) = member.changing.try_lock() {
        tokio::time::timeout_at(member.host.deadline(), member.finish_half_done_change()).await.ok();
    }
    let (version, sweep_ms) =
        member.applier.run(|replica| Ok((replica.machine.version(), replica.machine.next_sweep_ms()))).await?;
    let (progress, sightings) = (member.consensus.progress(), member.survey.sightings());
    let peers = progress.membership.members.keys().filter(|id| **id != member.host.config.node_id);
    let theirs = peers.map(|id| sightings.get(id).and_then(Sighting::current).map(|report| report.command_version));
    if let Some(version) = version_to_switch_on(version, VERSION, theirs) {
        tracing::info!(version, "every node knows a new version of the commands, so it is switched on");
        submit(Action::RaiseVersion(RaiseVersion { version })).await?;
    }
    if sweep_ms.is_some_and(|due_ms| member.stamp().is_ok_and(|stamp| due_ms <= stamp.now_ms)) {
        while submit(Action::Sweep(Sweep {})).await? == Outcome::Unfinished && member.leads() {}
    }
    Ok(())
}

/// The newest version that all members know, if that is above the current one. `None` among `theirs`
/// is a member that has not answered.
fn version_to_switch_on(current: u32, own: u32, theirs: impl Iterator<Item = Option<u32>>) -> Option<u32> {
    theirs.chain([Some(own)]).min().flatten().filter(|&common| common > current)
}

/// Keeps the log short: flushes the state, and purges what neither a restart nor a follower needs.
struct LogKeeper {
    member: Arc<Member>,
    /// The log's next index and the bytes appended until then, as sampled over time.
    marks: VecDeque<(u64, u64)>,
    changed_at: Instant,
    /// When the last flush was asked for, and the bytes appended until then.
    flushed: (Instant, u64),
    files_dropped_below: u64,
    compacted_below: u64,
}

impl LogKeeper {
    fn new(member: Arc<Member>) -> Self {
        let now = Instant::now();
        Self {
            member,
            marks: VecDeque::new(),
            changed_at: now,
            flushed: (now, 0),
            files_dropped_below: 0,
            compacted_below: 0,
        }
    }

    async fn run(mut self) -> Result<(), Failure> {
        loop {
            sleep(TICK).await;
            let progress = self.member.consensus.progress();
            let bytes = self.member.consensus.appended_bytes();
            self.mark(progress.last_index.map_or(0, |index| index + 1), bytes);
            let (is_quiet, disk_low) =
                (self.changed_at.elapsed() >= QUIET_TIME, self.member.host.disk_low.load(Relaxed));
            let interval = if disk_low { CHECKPOINT_INTERVAL_ON_LOW_DISK } else { CHECKPOINT_INTERVAL_MAX };
            let is_due = bytes - self.flushed.1 >= self.member.host.config.checkpoint_bytes
                || self.flushed.0.elapsed() >= interval;
            if self.member.applier.applied_index() > progress.flushed_index && (is_due || is_quiet) {
                self.member.consensus.start_flush().await;
                self.flushed = (Instant::now(), bytes);
            }
            let flushed_below = progress.flushed_index.map_or(0, |index| index + 1);
            if flushed_below > self.member.consensus.first_index() {
                let needed_from = self.needed_by_peers(&progress, bytes, disk_low).await;
                // While the log is busy it is purged once per flush, not at each step that a follower takes.
                if needed_from >= flushed_below
                    || is_quiet
                    || self.bytes_until(needed_from) >= self.member.host.config.checkpoint_bytes / 4
                {
                    self.member.consensus.purge_below(flushed_below.min(needed_from)).await;
                }
            }
            self.free_files(is_quiet || disk_low).await?;
        }
    }

    fn mark(&mut self, next_index: u64, bytes: u64) {
        if self.marks.back() != Some(&(next_index, bytes)) {
            self.changed_at = Instant::now();
            self.marks.push_back((next_index, bytes));
        }
        let first_index = self.member.consensus.first_index();
        while self.marks.get(1).is_some_and(|(index, _)| *index <= first_index) {
            self.marks.pop_front();
        }
        if self.marks.len() > MARKS_MAX {
            self.marks = self.marks.iter().copied().step_by(2).collect();
        }
    }

    /// About how much log there is below `index`.
    fn bytes_until(&self, index: u64) -> u64 {
        let mut below = self.marks.iter().take_while(|(marked, _)| *marked <= index).map(|(_, bytes)| *bytes);
        below.next().map_or(0, |first| below.last().unwrap_or(first) - first)
    }

    /// The first index worth keeping for the other members.
    async fn needed_by_peers(&self, progress: &Progress, bytes: u64, disk_low: bool) -> u64 {
        let member = &self.member;
        let sightings = member.survey.sightings();
        let mut needed_from = u64::MAX;
        for id in progress.membership.members.keys().filter(|id| **id != member.host.config.node_id) {
            let sighting = sightings.get(id);
            if sighting.is_some_and(|sighting| sighting.at.elapsed() > ABSENCE_MAX) {
                continue;
            }
            let lacks_from =
                sighting.and_then(|sighting| sighting.report.as_ref()?.applied_index).map_or(0, |index| index + 1);
            let mut allowance = member.host.config.log_retain_bytes;
            if disk_low {
                allowance = allowance.min(4 << 20);
            } else if sighting.is_some_and(|sighting| sighting.current().is_some())
                && lacks_from <= member.consensus.first_index()
            {
                // It may be taking a snapshot, and will then need all the log written meanwhile.
                allowance += member.applier.run(|replica| replica.store.flushed_bytes()).await.unwrap_or(0);
            }
            let too_old = self.marks.iter().take_while(|(_, marked)| bytes - marked > allowance).last();
            needed_from = needed_from.min(lacks_from.max(too_old.map_or(0, |(index, _)| *index)));
        }
        needed_from
    }

    async fn free_files(&mut self, thoroughly: bool) -> Result<(), Failure> {
        let (first_index, store) = (self.member.consensus.first_index(), self.member.log_store.clone());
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

#[cfg(test)]
mod tests {
    use super::version_to_switch_on;

    #[test]
    fn new_commands_wait_for_the_last_node() {
        let decide = |theirs: [Option<u32>; 2]| version_to_switch_on(1, 2, theirs.into_iter());
        assert_eq!(decide([Some(2), Some(1)]), None);
        assert_eq!(decide([Some(2), None]), None);
        assert_eq!(decide([Some(2), Some(3)]), Some(2));
    }
}
