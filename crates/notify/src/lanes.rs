//! The memory and the sockets of all deliveries under way.
//!
//! A subscription's turn starts in the quick lane, unless its last one was slow. A turn that proves
//! slow moves to the slow lane. If that has no room and others are waiting, the turn is cut short
//! and waits there. So the quick lane clears within [`QUICK_TIME`], however many subscribers hang.
//! Within a lane, projects have fair shares.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use quorate_cluster::Reservation;
use quorate_cluster::fair::Budget;
use tokio::sync::Notify;
use tokio::time::sleep;

pub(crate) const QUICK_TIME: Duration = Duration::from_millis(500);
/// For claimed bodies, options, buffers and mail, in both lanes together.
const BYTES_MAX: usize = 32 << 20;
const MOVE_INTERVAL: Duration = Duration::from_millis(100);

pub(crate) struct Lanes {
    pub quick: Lane,
    pub slow: Lane,
    /// Whether a subscription is waiting for room in the quick lane.
    pub is_quick_lane_needed: AtomicBool,
    /// Tells that a turn has given up some room without ending.
    pub room_freed: Notify,
}

pub(crate) struct Lane {
    bytes: Budget,
    sockets: Budget,
}

/// Room for one connection to a subscriber.
pub(crate) struct Place {
    pub bytes: Reservation,
    _socket: Reservation,
}

impl Lane {
    pub fn try_take(&self, project: &str, bytes: usize) -> Option<Place> {
        let socket = self.sockets.try_take(project, 1)?;
        Some(Place {
            bytes: self.bytes.try_take(project, bytes)?,
            _socket: socket,
        })
    }
}

impl Lanes {
    pub fn new(sockets: usize) -> Self {
        let lane = || Lane {
            bytes: Budget::new(BYTES_MAX / 2),
            sockets: Budget::new(sockets / 2),
        };
        Self {
            quick: lane(),
            slow: lane(),
            is_quick_lane_needed: AtomicBool::new(false),
            room_freed: Notify::new(),
        }
    }

    /// Runs beside a delivery in the quick lane. Moves its place once it is slow, and returns only
    /// if it must stop.
    pub async fn move_or_stop(&self, project: &str, place: &mut Place) {
        sleep(QUICK_TIME).await;
        loop {
            if let Some(in_slow_lane) = self.slow.try_take(project, place.bytes.amount()) {
                *place = in_slow_lane;
                self.room_freed.notify_one();
                return std::future::pending().await;
            }
            if self.is_quick_lane_needed.load(Relaxed) {
                return;
            }
            sleep(MOVE_INTERVAL).await;
        }
    }
}
