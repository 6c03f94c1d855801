//! Whether this node's disk is nearly full, hung or slow, and what follows from that.
//!
//! Tasks measure the disk and keep the results in memory, so that everything which asks gets an
//! answer even while the disk gives none. `space` decides about room, and `comparison` sets this
//! node beside the others after each survey.

mod comparison;
mod space;
mod watch;

use std::sync::Arc;
use std::time::{Duration, Instant};

pub(crate) use comparison::Laggards;
use parking_lot::Mutex;
use quorate_storage::{DiskSpace, EngineStats, LogStore, Stopwatch};
use space::{RoomElsewhere, Space};
pub(crate) use watch::{watch_space, watch_state};

use crate::{Config, proto};

const DISK_RESERVE_BYTES_MAX: u64 = 1 << 30;
const HANG_TIME_MIN: Duration = Duration::from_secs(2);
/// Work on the state is large and waits behind other work, so it is given this many times as long
/// as the log's.
const STATE_PATIENCE: u32 = 4;

/// The figures of a node's disk, about a second old. Reading them never waits for that disk.
#[derive(Debug, Clone, Copy)]
pub struct StorageVitals {
    pub disk: DiskSpace,
    pub log: EngineStats,
    pub state: EngineStats,
}

pub(crate) struct Health {
    log: Arc<LogStore>,
    reserve_bytes: Option<u64>,
    /// A write of the log that takes longer is hung.
    hang_time: Duration,
    pub state_flushes: Arc<Stopwatch>,
    state_probes: Stopwatch,
    space_probes: Stopwatch,
    vitals: Mutex<StorageVitals>,
    space: Mutex<Space>,
    /// Since when the log has been far slower than those of a majority.
    slow_since: Mutex<Option<Instant>>,
}

impl Health {
    pub fn new(config: &Config, log: Arc<LogStore>, vitals: StorageVitals) -> Self {
        let health = Self {
            log,
            reserve_bytes: config.disk_reserve_bytes,
            hang_time: (4 * config.election_timeout).max(HANG_TIME_MIN),
            state_flushes: Arc::default(),
            state_probes: Stopwatch::default(),
            space_probes: Stopwatch::default(),
            vitals: Mutex::new(vitals),
            space: Mutex::default(),
            slow_since: Mutex::default(),
        };
        health.note_space(vitals.disk);
        health
    }

    pub fn vitals(&self) -> StorageVitals {
        let mut vitals = *self.vitals.lock();
        vitals.log.is_stalled = self.log.is_stalled();
        vitals.state.is_stalled |= self.is_state_hung() || self.hung_flush().is_some();
        vitals
    }

    pub fn is_low(&self) -> bool {
        self.space.lock().is_low
    }

    pub fn is_hung(&self) -> bool {
        self.hang().is_some()
    }

    /// The state thread has stopped taking jobs.
    pub fn is_state_hung(&self) -> bool {
        self.hung_state().is_some()
    }

    pub fn avoids_leading(&self) -> bool {
        self.is_hung() || self.is_slow() || self.space.lock().is_excused()
    }

    /// Entries that a hung node took would only pile up in its memory.
    pub fn takes_append(&self, bytes: usize) -> bool {
        self.hung_log().is_none() && !self.is_state_hung() && self.space.lock().takes_append(bytes)
    }

    /// Says whether there is room for a snapshot that this node needs.
    pub fn offer_snapshot(&self, bytes: u64) -> bool {
        self.space.lock().offer_snapshot(bytes)
    }

    /// What is wrong with the disk, if that is a reason to send clients to the other nodes.
    pub fn why_not_ready(&self) -> Option<String> {
        let space = *self.space.lock();
        let cannot_serve = self.hung_log().is_some() || self.is_state_hung();
        // A node can serve while a flush drags on, and must if the others are no better off.
        let others_can_serve = space.elsewhere == RoomElsewhere::Enough;
        self.problem()
            .filter(|_| cannot_serve || (others_can_serve && (space.is_low || self.is_hung())))
    }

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
                space.snapshot_room_bytes()
            },
            majority_has_room: space.elsewhere == RoomElsewhere::Enough,
        }
    }

    /// Completes "the disk is ...".
    fn problem(&self) -> Option<String> {
        if let Some((work, time)) = self.hang() {
            return Some(format!(
                "hung: {work} has taken {} s so far",
                time.as_secs()
            ));
        }

        let space = *self.space.lock();
        if space.is_low {
            return Some(format!(
                "nearly full: it needs {} MiB more",
                space.lacking_bytes().div_ceil(1 << 20)
            ));
        }

        let sync_ms = self.log.commit_times().sustained().as_millis();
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
            (
                "measuring its free space",
                overrun(&self.space_probes, STATE_PATIENCE * self.hang_time),
            ),
        ];
        hangs
            .into_iter()
            .find_map(|(work, time)| Some((work, time?)))
    }

    fn hung_log(&self) -> Option<Duration> {
        overrun(self.log.commit_times(), self.hang_time)
    }

    fn hung_flush(&self) -> Option<Duration> {
        overrun(&self.state_flushes, STATE_PATIENCE * self.hang_time)
    }

    fn hung_state(&self) -> Option<Duration> {
        overrun(&self.state_probes, STATE_PATIENCE * self.hang_time)
    }

    fn note_space(&self, disk: DiskSpace) -> Space {
        let state_bytes = {
            let mut vitals = self.vitals.lock();
            vitals.disk = disk;
            vitals.state.file_bytes
        };
        // On a small disk, a flush and a compaction may each need as much room as all that is
        // stored.
        let default_reserve = (disk.total_bytes / 3 * 2).min(DISK_RESERVE_BYTES_MAX);

        let mut space = self.space.lock();
        space.free_bytes = disk.free_bytes;
        space.reserve_bytes = self.reserve_bytes.unwrap_or(default_reserve);
        space.state_bytes = state_bytes;
        space.update();
        *space
    }
}

fn overrun(work: &Stopwatch, limit: Duration) -> Option<Duration> {
    work.running_for().filter(|time| *time >= limit)
}
