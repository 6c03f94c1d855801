//! Times work that may hang, so that another thread can tell how it is going.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const LAPS_KEPT: usize = 5;

/// For work that is done one piece at a time.
#[derive(Default)]
pub struct Stopwatch(Mutex<Laps>);

#[derive(Default)]
struct Laps {
    started: Option<Instant>,
    /// Newest first.
    finished: VecDeque<Duration>,
}

/// One piece of work, which ends when this is dropped.
pub struct Lap<'a>(&'a Stopwatch);

impl Stopwatch {
    /// Only one lap may run at a time.
    pub fn start(&self) -> Lap<'_> {
        self.0.lock().started = Some(Instant::now());
        Lap(self)
    }

    /// How long the piece under way has taken so far, if there is one.
    pub fn running_for(&self) -> Option<Duration> {
        self.0.lock().started.map(|started| started.elapsed())
    }

    /// What a piece takes at present. One slow piece does not count once it is over.
    pub fn current(&self) -> Duration {
        let running = self.running_for();
        let finished = self.0.lock().finished.iter().take(2).min().copied();
        running.max(finished).unwrap_or_default()
    }

    /// What each of the last several pieces took at the least; zero until there have been that
    /// many.
    pub fn sustained(&self) -> Duration {
        let laps = self.0.lock();
        let fastest = laps.finished.iter().min().copied();
        fastest
            .filter(|_| laps.finished.len() == LAPS_KEPT)
            .unwrap_or_default()
    }
}

impl Drop for Lap<'_> {
    fn drop(&mut self) {
        let mut laps = self.0.0.lock();
        if let Some(started) = laps.started.take() {
            laps.finished.push_front(started.elapsed());
            laps.finished.truncate(LAPS_KEPT);
        }
    }
}
