//! The time that a leader stamps into the log.
//!
//! Every node keeps it, so that any can take over. It runs on the monotonic clock, and followers
//! take the leader's. It never goes back behind the log, and jumps forward only to a time on which
//! a majority of the voters' wall clocks agree, so one wrong clock moves nothing.
//!
//! A majority that ran ahead and was set right leaves that time ahead for good. So times that come
//! from outside, such as a token's expiry, are judged by [`Clock::wall_time_ms`], which follows the
//! majority both ways.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use quorate_state_machine::proto::Stamp;

use crate::error::Unavailable;

/// Wall clocks agree if they are this close.
pub(crate) const TOLERANCE_MS: u64 = 2000;
/// After a longer gap between readings the process was paused, or its monotonic clock is not to be
/// believed.
const READING_GAP_MAX: Duration = Duration::from_secs(5);
/// How long a starting cluster whose clocks disagree waits for more nodes to decide the matter.
const DISAGREEMENT_GRACE: Duration = Duration::from_secs(3);

/// Unix time by this machine's clock, which may be wrong.
pub(crate) fn wall_clock_ms() -> u64 {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default()
        .as_millis() as u64
}

/// The clocks of the nodes that answered one probe, as of one instant. None is overestimated.
#[derive(Default)]
pub(crate) struct Reading {
    /// How many voters make a majority.
    pub majority: usize,
    pub voter_wall_clocks_ms: Vec<u64>,
    pub peer_log_times: Vec<Stamp>,
    /// Absent on the leader itself.
    pub leader_log_time: Option<Stamp>,
}

/// The node's one [`Clock`]. The prober adjusts it, and every other part reads it.
#[derive(Default)]
pub(crate) struct SharedClock(Mutex<Clock>);

impl SharedClock {
    /// The log's time at present. A node that does not know it cannot act as the leader.
    pub fn stamp(&self) -> Result<Stamp, Unavailable> {
        self.0
            .lock()
            .stamp(Instant::now())
            .ok_or(Unavailable::NoLeader)
    }

    /// See [`Clock::wall_time_ms`].
    pub fn wall_time_ms(&self) -> Option<u64> {
        self.0.lock().wall_time_ms(Instant::now())
    }

    /// How far the log's time, with its lag, is ahead of the wall clocks. Drift counts as 0.
    pub fn lead_ms(&self) -> u64 {
        let clock = self.0.lock();
        let lag_ms = clock.time.lag_ms.unwrap_or(0) as i64;
        let lead_ms = clock
            .wall_offset_ms
            .map_or(0, |offset_ms| lag_ms - offset_ms);
        if lead_ms > TOLERANCE_MS as i64 {
            lead_ms as u64
        } else {
            0
        }
    }

    /// See [`Clock::adjust`].
    pub fn adjust(&self, now: Instant, logged: Stamp, read: impl FnOnce() -> Reading) {
        self.0.lock().adjust(now, logged, read());
    }
}

/// The rules for the time. It is told every instant, so that tests can move them.
#[derive(Default)]
struct Clock {
    /// The time at `read_at`; a lower bound while that is `None`.
    time: Stamp,
    read_at: Option<Instant>,
    disagreeing_since: Option<Instant>,
    /// The wall clocks minus the time, when a majority of them last agreed.
    wall_offset_ms: Option<i64>,
}

impl Clock {
    /// `None` while this node does not know the time.
    pub fn stamp(&self, now: Instant) -> Option<Stamp> {
        let elapsed = now.saturating_duration_since(self.read_at?);
        (elapsed <= READING_GAP_MAX).then(|| Stamp {
            now_ms: self.time.now_ms + elapsed.as_millis() as u64,
            ..self.time
        })
    }

    /// Unix time by a majority's wall clocks. While none agrees, it runs on from when one last did.
    pub fn wall_time_ms(&self, now: Instant) -> Option<u64> {
        let stamp = self.stamp(now)?;
        let offset_ms = self
            .wall_offset_ms
            .or(stamp.lag_ms.map(|lag_ms| lag_ms as i64))?;
        stamp.now_ms.checked_add_signed(offset_ms)
    }

    /// Corrects the time by a reading. `logged` is the last stamp that this node has applied.
    pub fn adjust(&mut self, now: Instant, logged: Stamp, mut reading: Reading) {
        reading
            .voter_wall_clocks_ms
            .sort_unstable_by(|a, b| b.cmp(a));
        let agreed_ms = reading.agreed_ms();

        if let Some((time, read_at)) = self.stamp(now).zip(self.read_at) {
            // Whole milliseconds only, so that the fractions are not lost at each reading.
            self.read_at = Some(read_at + Duration::from_millis(time.now_ms - self.time.now_ms));
            self.time = time;
        } else {
            let Some(time) = self.restart(now, logged, &reading) else {
                self.read_at = None;
                return;
            };
            self.time = time;
            self.read_at = Some(now);
            self.disagreeing_since = None;
        }

        // Or else all that a fast monotonic clock had gained would enter the log when its node took
        // over.
        self.time = reading.leader_log_time.unwrap_or(self.time);
        if let Some(agreed_ms) = agreed_ms {
            self.follow_wall_clocks(agreed_ms);
        }
        self.time.now_ms = self.time.now_ms.max(logged.now_ms);

        if let Some(agreed_ms) = agreed_ms {
            self.wall_offset_ms = Some(agreed_ms as i64 - self.time.now_ms as i64);
        }
    }

    /// Moves the time to where a majority's wall clocks put it.
    fn follow_wall_clocks(&mut self, agreed_ms: u64) {
        // Messages and claims made while the clocks disagreed must not be cut short, so time that
        // went uncounted then stays uncounted.
        let behind_ms = agreed_ms.saturating_sub(self.time.now_ms);
        let lag_ms = *self.time.lag_ms.get_or_insert(behind_ms);
        let target_ms = agreed_ms.saturating_sub(lag_ms);

        // A small lead is this node's drift. A large one means that the wall clocks were set back.
        let drift_max_ms = TOLERANCE_MS + READING_GAP_MAX.as_millis() as u64;
        let is_drift = self.time.now_ms <= target_ms + drift_max_ms;
        let latest_ms = if is_drift {
            target_ms + TOLERANCE_MS
        } else {
            u64::MAX
        };
        self.time.now_ms = self.time.now_ms.clamp(target_ms, latest_ms);
    }

    /// The time to go on from after a start or a pause, once there is enough to tell it by.
    fn restart(&mut self, now: Instant, logged: Stamp, reading: &Reading) -> Option<Stamp> {
        let mut known = if self.time.now_ms > logged.now_ms {
            self.time
        } else {
            logged
        };
        if known.now_ms == 0 {
            known.lag_ms = Some(0);
        }

        if let Some(peer) = reading.peer_log_times.iter().min_by_key(|time| time.now_ms) {
            return Some(Stamp {
                now_ms: peer.now_ms.max(known.now_ms),
                lag_ms: peer.lag_ms,
            });
        }
        if reading.agreed_ms().is_some() {
            return Some(known);
        }

        // A majority says that it is at least this late.
        let earliest_ms = reading
            .voter_wall_clocks_ms
            .get(reading.majority.checked_sub(1)?)?;
        if now - *self.disagreeing_since.get_or_insert(now) < DISAGREEMENT_GRACE {
            return None;
        }

        tracing::warn!(
            "no majority of wall clocks agrees, so some of the time that the cluster was down \
             may not count"
        );
        let counted_ms = known
            .lag_ms
            .map_or(0, |lag_ms| earliest_ms.saturating_sub(lag_ms));
        Some(Stamp {
            now_ms: counted_ms.max(known.now_ms),
            lag_ms: None,
        })
    }
}

impl Reading {
    /// The earliest clock of a majority that agrees. The clocks must be in falling order.
    fn agreed_ms(&self) -> Option<u64> {
        let mut groups = self
            .voter_wall_clocks_ms
            .windows(self.majority.max(1))
            .filter(|_| self.majority > 0);
        groups
            .find(|group| group[0] - group[group.len() - 1] <= TOLERANCE_MS)?
            .last()
            .copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOON: u64 = 1_800_000_000_000;
    const HOUR: u64 = 3_600_000;
    const DAY: u64 = 24 * HOUR;

    struct Rig {
        clock: Clock,
        now: Instant,
        logged: Stamp,
    }

    impl Rig {
        fn stopped_at(now_ms: u64) -> Self {
            Self {
                clock: Clock::default(),
                now: Instant::now(),
                logged: Stamp {
                    now_ms,
                    lag_ms: Some(0),
                },
            }
        }

        /// Lets `elapsed_ms` pass, and then reads these wall clocks of a cluster of three.
        fn read(&mut self, elapsed_ms: u64, clocks: &[u64]) -> Option<u64> {
            self.now += Duration::from_millis(elapsed_ms);
            let reading = Reading {
                majority: 2,
                voter_wall_clocks_ms: clocks.to_vec(),
                ..Reading::default()
            };
            self.clock.adjust(self.now, self.logged, reading);
            self.clock.stamp(self.now).map(|stamp| stamp.now_ms)
        }
    }

    #[test]
    fn one_wrong_clock_moves_nothing() {
        for wrong in [NOON + DAY, NOON - DAY] {
            let mut rig = Rig::stopped_at(NOON - HOUR);
            assert_eq!(rig.read(0, &[NOON, wrong, NOON]), Some(NOON));
            assert_eq!(rig.read(1000, &[wrong, NOON + 1000]), Some(NOON + 1000));
            assert_eq!(rig.read(1000, &[wrong]), Some(NOON + 2000));
        }
    }

    #[test]
    fn a_majority_moves_time_forward_but_never_back() {
        let mut rig = Rig::stopped_at(NOON);
        rig.read(0, &[NOON; 3]);
        assert_eq!(
            rig.read(10, &[NOON + HOUR, NOON + HOUR + 5, NOON]),
            Some(NOON + HOUR)
        );
        assert_eq!(rig.read(10, &[NOON; 3]), Some(NOON + HOUR + 10));
    }

    #[test]
    fn wall_time_follows_a_majority_both_ways_and_never_one_clock() {
        let mut rig = Rig::stopped_at(NOON);
        let mut wall_time_after = |clocks: &[u64]| {
            rig.read(1000, clocks);
            rig.clock.wall_time_ms(rig.now)
        };
        assert_eq!(
            wall_time_after(&[NOON + DAY, NOON + DAY, NOON]),
            Some(NOON + DAY)
        );
        assert_eq!(wall_time_after(&[NOON + 1000; 3]), Some(NOON + 1000));
        assert_eq!(
            wall_time_after(&[NOON + 2000, NOON - DAY, NOON + 2000]),
            Some(NOON + 2000)
        );
        assert_eq!(
            wall_time_after(&[NOON + 3000, NOON + DAY]),
            Some(NOON + 3000)
        );
    }

    #[test]
    fn a_fast_monotonic_clock_gains_no_more_than_the_tolerance() {
        let mut rig = Rig::stopped_at(NOON);
        let last = (0..=100)
            .map(|second| rig.read(1500, &[NOON + second * 1000; 2]))
            .last()
            .flatten();
        assert_eq!(last, Some(NOON + 100_000 + TOLERANCE_MS));
    }

    #[test]
    fn a_follower_gives_up_its_lead_over_the_leader() {
        let mut rig = Rig::stopped_at(NOON);
        rig.read(0, &[NOON; 3]);
        rig.read(4000, &[NOON]);
        let leader = Stamp {
            now_ms: NOON + 1000,
            lag_ms: Some(0),
        };
        rig.clock.adjust(
            rig.now,
            rig.logged,
            Reading {
                majority: 2,
                leader_log_time: Some(leader),
                ..Reading::default()
            },
        );
        assert_eq!(rig.clock.stamp(rig.now), Some(leader));
    }

    #[test]
    fn a_minority_does_not_know_the_time() {
        let mut rig = Rig::stopped_at(NOON);
        assert_eq!(rig.read(0, &[NOON]), None);
        assert_eq!(rig.read(4000, &[NOON + 4000]), None);
    }

    #[test]
    fn a_late_third_node_ends_a_disagreement_within_the_grace() {
        let mut rig = Rig::stopped_at(NOON - HOUR);
        assert_eq!(rig.read(0, &[NOON, NOON - DAY]), None);
        assert_eq!(
            rig.read(1000, &[NOON + 1000, NOON - DAY, NOON + 1000]),
            Some(NOON + 1000)
        );
    }

    #[test]
    fn time_that_went_uncounted_is_not_made_up_later() {
        let mut rig = Rig::stopped_at(NOON - HOUR);
        rig.read(0, &[NOON, NOON - DAY]);
        assert_eq!(
            rig.read(3000, &[NOON + 3000, NOON - DAY]),
            Some(NOON - HOUR)
        );
        assert_eq!(
            rig.read(1000, &[NOON + 4000, NOON - DAY, NOON + 4000]),
            Some(NOON - HOUR + 1000)
        );
        assert_eq!(rig.read(0, &[NOON + 9000; 3]), Some(NOON - HOUR + 6000));
    }

    #[test]
    fn a_jump_of_the_monotonic_clock_is_not_believed() {
        let mut rig = Rig::stopped_at(NOON);
        rig.read(0, &[NOON; 3]);
        assert_eq!(rig.clock.stamp(rig.now + Duration::from_millis(DAY)), None);
        assert_eq!(
            rig.read(DAY, &[NOON + DAY, NOON + 500, NOON + 500]),
            Some(NOON + 500)
        );
    }

    #[test]
    fn a_restarted_node_takes_the_time_from_its_peers() {
        let mut clock = Clock::default();
        let now = Instant::now();
        let peer = Stamp {
            now_ms: NOON,
            lag_ms: Some(HOUR),
        };
        let reading = Reading {
            majority: 2,
            voter_wall_clocks_ms: vec![NOON + HOUR; 2],
            peer_log_times: vec![peer],
            leader_log_time: None,
        };
        clock.adjust(now, Stamp::default(), reading);
        assert_eq!(clock.stamp(now), Some(peer));
    }
}
