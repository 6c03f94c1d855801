//! Gathers the clocks in the members' reports into one reading.

use std::time::{Duration, Instant};

use quorate_state_machine::proto::Stamp;

use super::view::PeerStates;
use crate::clock::{Reading, wall_clock_ms};
use crate::proto::{Membership, NodeId};

/// A report counts as no older than this, which is two intervals between probes. So a jump of the
/// monotonic clock cannot pass into the readings.
const REPORT_AGE_MAX: Duration = Duration::from_secs(1);

/// Moves each reported clock on to `now`, by the age of its report.
pub(super) fn read_clocks(
    me: NodeId,
    leader: Option<NodeId>,
    membership: &Membership,
    peers: &PeerStates,
    now: Instant,
) -> Reading {
    let voters = membership.voters();
    let mut reading = Reading {
        majority: voters.len() / 2 + 1,
        ..Reading::default()
    };
    if voters.contains(&me) {
        reading.voter_wall_clocks_ms.push(wall_clock_ms());
    }

    for (node_id, peer) in peers {
        let Some(report) = peer.current() else {
            continue;
        };
        let age = now.saturating_duration_since(peer.at).min(REPORT_AGE_MAX);
        let age_ms = age.as_millis() as u64;

        if voters.contains(node_id) {
            reading
                .voter_wall_clocks_ms
                .push(report.wall_clock_ms + age_ms);
        }

        let log_time = report.log_time.map(|time| Stamp {
            now_ms: time.now_ms + age_ms,
            ..time
        });
        reading.peer_log_times.extend(log_time);
        if leader == Some(*node_id) {
            reading.leader_log_time = log_time;
        }
    }
    reading
}
