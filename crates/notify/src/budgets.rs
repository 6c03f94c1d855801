//! The memory and the sockets of all deliveries under way.
//!
//! There is one budget for fast subscribers and one for slow ones. A batch starts in the fast
//! budget, unless its subscription's last batch was slow. A batch that proves slow moves to the
//! slow budget. If that is used up and others are waiting, the batch is cut short and waits for it.
//! So the fast budget clears within [`FAST_TIME_MAX`], however many subscribers hang. Within a
//! budget, projects have fair shares.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use quorate_cluster::Reservation;
use quorate_cluster::fair::Budget;
use tokio::sync::Notify;
use tokio::time::sleep;

/// A batch that takes this long is slow.
pub(crate) const FAST_TIME_MAX: Duration = Duration::from_millis(500);
/// For claimed bodies, options, buffers and mail, in both budgets together.
const BYTES_MAX: usize = 32 << 20;
const MOVE_INTERVAL: Duration = Duration::from_millis(100);

pub(crate) struct Budgets {
    pub fast: DeliveryBudget,
    pub slow: DeliveryBudget,
    /// Whether a subscription is waiting for the fast budget.
    pub fast_has_waiters: AtomicBool,
    /// Tells that a batch has given back some of its reservation without ending.
    pub freed: Notify,
}

pub(crate) struct DeliveryBudget {
    bytes: Budget,
    sockets: Budget,
}

/// The memory and the socket for one connection to a subscriber. Dropping it gives them back.
pub(crate) struct DeliveryReservation {
    pub bytes: Reservation,
    _socket: Reservation,
}

impl DeliveryBudget {
    pub fn try_reserve(&self, project: &str, bytes: usize) -> Option<DeliveryReservation> {
        let socket = self.sockets.try_take(project, 1)?;
        Some(DeliveryReservation {
            bytes: self.bytes.try_take(project, bytes)?,
            _socket: socket,
        })
    }
}

impl Budgets {
    pub fn new(sockets: usize) -> Self {
        let half = || DeliveryBudget {
            bytes: Budget::new(BYTES_MAX / 2),
            sockets: Budget::new(sockets / 2),
        };
        Self {
            fast: half(),
            slow: half(),
            fast_has_waiters: AtomicBool::new(false),
            freed: Notify::new(),
        }
    }

    /// Runs beside a batch in the fast budget. Moves its reservation once it is slow, and returns
    /// only if the batch must stop.
    pub async fn move_or_stop(&self, project: &str, reservation: &mut DeliveryReservation) {
        sleep(FAST_TIME_MAX).await;

        loop {
            if let Some(moved) = self.slow.try_reserve(project, reservation.bytes.amount()) {
                *reservation = moved;
                self.freed.notify_one();
                return std::future::pending().await;
            }
            if self.fast_has_waiters.load(Relaxed) {
                return;
            }
            sleep(MOVE_INTERVAL).await;
        }
    }
}
