//! What is known of this node's disk.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use quorate_storage::{DiskSpace, EngineStats, LogStore, Stopwatch};

use super::space::{Space, SpaceElsewhere};
use crate::config::Config;
use crate::proto;

pub(super) const DISK_RESERVE_BYTES_MAX: u64 = 1 << 30;
const HANG_TIME_MIN: Duration = Duration::from_secs(2);
/// Work on the state is large and waits behind other work, so it is given this many times as long
/// as the log's.
const STATE_HANG_FACTOR: u32 = 4;

/// The figures of a node's disk, about a second old. Reading them never waits for that disk.
#[derive(Debug, Clone, Copy)]
pub struct StorageStats {
    pub disk: DiskSpace,
    pub log: EngineStats,
    pub state: EngineStats,
}

/// The latest measurements, and what follows from them. None of its methods waits for the disk.
pub(crate) struct DiskHealth {
    pub(super) log: Arc<LogStore>,
    reserve_bytes: Option<u64>,
    /// A write of the log that takes longer is hung.
    hang_time: Duration,
    pub state_flushes: Arc<Stopwatch>,
    pub(super) state_checks: Stopwatch,
    pub(super) space_checks: Stopwatch,
    stats: Mutex<StorageStats>,
    space: Mutex<Space>,
    /// A copy of what `space` says, for the path of every write.
    is_low: AtomicBool,
    /// Since when the log has been far slower than those of a majority.
    slow_since: Mutex<Option<Instant>>,
}

impl DiskHealth {
    pub fn new(config: &Config, log: Arc<LogStore>, stats: StorageStats) -> Self {
        let health = Self {
            log,
            reserve_bytes: config.disk_reserve_bytes,
            hang_time: (4 * config.election_timeout).max(HANG_TIME_MIN),
            state_flushes: Arc::default(),
            state_checks: Stopwatch::default(),
            space_checks: Stopwatch::default(),
            stats: Mutex::new(stats),
            space: Mutex::default(),
            is_low: AtomicBool::default(),
            slow_since: Mutex::default(),
        };
        health.note_space(stats.disk);
        health
    }

    pub fn stats(&self) -> StorageStats {
        let mut stats = *self.stats.lock();
        stats.log.is_stalled = self.log.is_stalled();
        stats.state.is_stalled |= self.is_state_hung() || self.hung_flush().is_some();
        stats
    }

    /// Whether the disk is nearly full.
    pub fn is_low(&self) -> bool {
        self.is_low.load(Relaxed)
    }

    pub fn is_hung(&self) -> bool {
        self.hang().is_some()
    }

    /// The state thread has stopped taking jobs.
    pub fn is_state_hung(&self) -> bool {
        self.hung_state().is_some()
    }

    /// Whether this node should lead only if no other can.
    pub fn avoids_leading(&self) -> bool {
        self.is_hung() || self.is_slow() || self.space.lock().is_low_and_unneeded()
    }

    /// Whether to accept this many bytes of log from the leader. Entries that a hung node took
    /// would only pile up in its memory.
    pub fn takes_append(&self, bytes: usize) -> bool {
        self.hung_log().is_none() && !self.is_state_hung() && self.space.lock().takes_append(bytes)
    }

    /// Says whether there is space for a snapshot that this node needs.
    pub fn offer_snapshot(&self, bytes: u64) -> bool {
        self.space.lock().offer_snapshot(bytes)
    }

    /// What is wrong with the disk, if that is a reason to send clients to the other nodes.
    pub fn why_not_ready(&self) -> Option<String> {
        let space = *self.space.lock();
        let cannot_serve = self.hung_log().is_some() || self.is_state_hung();
        // A node can serve while a flush drags on, and must if the others are no better off.
        let others_can_serve = space.elsewhere == SpaceElsewhere::Enough;
        self.problem()
            .filter(|_| cannot_serve || (others_can_serve && (space.is_low || self.is_hung())))
    }

    /// What this node tells the others of its disk.
    pub fn report(&self) -> proto::Health {
        let space = *self.space.lock();
        let is_hung = self.is_hung();
        proto::Health {
            disk_problem: self.problem(),
            disk_hung: is_hung,
            disk_slow: self.is_slow(),
            sync_us: self.log.commit_times().current().as_micros() as u64,
            avoids_leading: self.avoids_leading(),
            log_paused: space.is_paused,
            snapshot_room_bytes: if is_hung {
                0
            } else {
                space.snapshot_bytes_max()
            },
            majority_has_room: space.elsewhere == SpaceElsewhere::Enough,
        }
    }

    /// What the log's fsyncs have been taking for some time.
    pub fn sustained_sync_time(&self) -> Duration {
        self.log.commit_times().sustained()
    }

    /// Says whether the log is far slower than those of a majority at present.
    pub fn note_slow(&self, is_slow: bool) {
        let mut slow_since = self.slow_since.lock();
        *slow_since = is_slow.then(|| slow_since.unwrap_or_else(Instant::now));
    }

    /// Says what the other voters could do for this node if its disk filled up.
    pub fn note_space_elsewhere(&self, elsewhere: SpaceElsewhere) {
        let mut space = self.space.lock();
        space.elsewhere = elsewhere;
        space.update();
    }

    /// Completes "the disk is ...".
    fn problem(&self) -> Option<String> {
        if let Some((work, time)) = self.hang() {
            let seconds = time.as_secs();
            return Some(format!("hung: {work} has taken {seconds} s so far"));
        }

        let space = *self.space.lock();
        if space.is_low {
            let mebibytes = space.lacking_bytes().div_ceil(1 << 20);
            return Some(format!("nearly full: it needs {mebibytes} MiB more"));
        }

        let sync_ms = self.sustained_sync_time().as_millis();
        self.is_slow().then(|| {
            format!("slow: an fsync takes {sync_ms} ms, far longer than on the other nodes")
        })
    }

    fn is_slow(&self) -> bool {
        self.slow_since
            .lock()
            .is_some_and(|since| since.elapsed() >= self.hang_time)
    }

    /// The work that is hung, and for how long.
    fn hang(&self) -> Option<(&'static str, Duration)> {
        let hangs = [
            ("a write of the log", self.hung_log()),
            ("a job on the state", self.hung_state()),
            ("a flush of the state", self.hung_flush()),
            ("measuring its free space", self.hung_space_check()),
        ];
        hangs
            .into_iter()
            .find_map(|(work, time)| Some((work, time?)))
    }

    fn hung_log(&self) -> Option<Duration> {
        overrun(self.log.commit_times(), self.hang_time)
    }

    fn hung_flush(&self) -> Option<Duration> {
        overrun(&self.state_flushes, STATE_HANG_FACTOR * self.hang_time)
    }

    fn hung_state(&self) -> Option<Duration> {
        overrun(&self.state_checks, STATE_HANG_FACTOR * self.hang_time)
    }

    fn hung_space_check(&self) -> Option<Duration> {
        overrun(&self.space_checks, STATE_HANG_FACTOR * self.hang_time)
    }

    pub(super) fn note_engine_stats(&self, log: EngineStats, state: EngineStats) {
        let mut stats = self.stats.lock();
        stats.log = log;
        stats.state = state;
    }

    /// Takes in a new measurement, and gives what follows from it.
    pub(super) fn note_space(&self, disk: DiskSpace) -> Space {
        let state_bytes = {
            let mut stats = self.stats.lock();
            stats.disk = disk;
            stats.state.file_bytes
        };
        // On a small disk, a flush and a compaction may each need as much space as all that is
        // stored.
        let default_reserve = (disk.total_bytes / 3 * 2).min(DISK_RESERVE_BYTES_MAX);

        let mut space = self.space.lock();
        space.free_bytes = disk.free_bytes;
        space.reserve_bytes = self.reserve_bytes.unwrap_or(default_reserve);
        space.state_bytes = state_bytes;
        space.update();
        self.is_low.store(space.is_low, Relaxed);
        *space
    }
}

/// How long the work under way has taken, if that is over the limit.
fn overrun(work: &Stopwatch, limit: Duration) -> Option<Duration> {
    work.running_for().filter(|time| *time >= limit)
}
