//! What both ends of a connection must agree on.

use std::time::Duration;

use crate::proto::Report;

/// The versions of `proto/peer.proto` that this release speaks. A release must speak that of the
/// release before it. Each call goes in the highest version that both sides speak.
pub(crate) const PROTOCOL_MIN: u32 = 1;
pub(crate) const PROTOCOL_MAX: u32 = 1;

/// Enough for a batch of entries and one post of the largest size that a setting may allow.
pub(super) const MESSAGE_BYTES_MAX: usize = 64 << 20;
pub(super) const WINDOW_BYTES: u32 = 4 << 20;
pub(super) const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(1);
pub(super) const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(3);

/// The highest protocol that both sides speak, or this side's lowest until the other has reported.
pub(super) fn common_protocol(own_min: u32, own_max: u32, their_max: Option<u32>) -> u32 {
    their_max.map_or(own_min, |their_max| their_max.clamp(own_min, own_max))
}

/// Checks that this node has a protocol in common with the one that sent `report`.
pub(crate) fn check_protocol(report: &Report) -> Result<(), String> {
    if report.protocol_min > PROTOCOL_MAX || report.protocol_max < PROTOCOL_MIN {
        return Err(format!(
            "its release, {:?}, speaks peer protocols {} to {}, \
             and this one {PROTOCOL_MIN} to {PROTOCOL_MAX}",
            report.release, report.protocol_min, report.protocol_max
        ));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_uses_the_highest_protocol_that_both_sides_speak() {
        assert_eq!(common_protocol(1, 3, None), 1);
        assert_eq!(common_protocol(1, 3, Some(1)), 1);
        assert_eq!(common_protocol(1, 3, Some(2)), 2);
        assert_eq!(common_protocol(1, 3, Some(4)), 3);
    }
}
