//! The record of whether a connection's client is doing anything.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;

pub(super) struct Activity {
    requests_in_flight: usize,
    pub has_had_request: bool,
    /// Whether it has answered a caller who was let in.
    pub has_served: bool,
    /// When the last such request ended, or the last long reply made progress.
    pub last_active: Instant,
    pub next_head: Head,
    /// Handed back here once hyper is done with it.
    pub stream: Option<TcpStream>,
}

/// What a connection has read towards its next request, and has paid for the longest such head.
#[derive(Default)]
pub(super) struct Head {
    pub bytes: usize,
    pub paid: Option<OwnedSemaphorePermit>,
}

impl Activity {
    pub fn new() -> Self {
        Self {
            requests_in_flight: 0,
            has_had_request: false,
            has_served: false,
            last_active: Instant::now(),
            next_head: Head::default(),
            stream: None,
        }
    }

    pub fn has_request(&self) -> bool {
        self.requests_in_flight > 0
    }

    pub fn idle_for(&self) -> Duration {
        if self.has_request() {
            Duration::ZERO
        } else {
            self.last_active.elapsed()
        }
    }
}

/// A request that is being answered. While one exists, its connection is not idle.
pub(super) struct InFlight(Arc<Mutex<Activity>>);

impl InFlight {
    pub fn begin(activity: &Arc<Mutex<Activity>>, version: http::Version) -> Self {
        let mut state = activity.lock();
        state.requests_in_flight += 1;
        state.has_had_request = true;

        state.next_head.bytes = 0;
        // In HTTP/2 the head is the request's own, which pays for it from now on.
        if version >= http::Version::HTTP_2 {
            state.next_head.paid = None;
        }
        Self(activity.clone())
    }

    /// Starts the connection's idle time again.
    pub fn count_as_activity(&self) {
        let mut activity = self.0.lock();
        activity.has_served = true;
        activity.last_active = Instant::now();
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.0.lock().requests_in_flight -= 1;
    }
}
