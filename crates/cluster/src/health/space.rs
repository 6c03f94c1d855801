//! What a node does about the free space on its disk.
//!
//! Below its reserve a node is *low*. If the other voters can commit without it, it is also
//! *unneeded*: it does not lead and is not ready. Below half its reserve an unneeded node *pauses*
//! its log, until it is low no more. A low node that the majority needs goes on as ever, since
//! growth is then refused on every node.

use std::time::{Duration, Instant};

/// The most that a node keeps free even while the majority needs it: space for a flush and a few
/// files of log.
const FLOOR_BYTES_MAX: u64 = 128 << 20;
/// Appends of claims and deletes are smaller than this. Those of a node that catches up on posts
/// are not.
const SMALL_APPEND_BYTES: usize = 64 << 10;
/// The leader repeats its offer far more often, for as long as the node needs a snapshot.
const OFFER_LIFE: Duration = Duration::from_secs(5);

/// What the other voters can do for a node that is low.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) enum SpaceElsewhere {
    /// They can commit without it. Assumed until they have been asked.
    #[default]
    Enough,
    /// Some have space, but too few.
    TooLittle,
    Nowhere,
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Space {
    pub free_bytes: u64,
    pub reserve_bytes: u64,
    pub state_bytes: u64,
    pub elsewhere: SpaceElsewhere,
    /// The size of a snapshot that this node needs and had no space for, and when it was last
    /// offered.
    declined_snapshot: Option<(u64, Instant)>,
    pub is_low: bool,
    pub is_paused: bool,
}

impl Space {
    /// Draws the conclusions from the figures.
    pub fn update(&mut self) {
        let snapshot_bytes_max = self.snapshot_bytes_max();
        self.declined_snapshot
            .take_if(|(bytes, at)| *bytes <= snapshot_bytes_max || at.elapsed() > OFFER_LIFE);

        let threshold = if self.is_low {
            self.recovery_bytes()
        } else {
            self.reserve_bytes
        };
        self.is_low = self.free_bytes < threshold || self.declined_snapshot.is_some();
        self.is_paused = self.is_low_and_unneeded()
            && (self.is_paused || self.free_bytes < self.reserve_bytes / 2);
    }

    pub fn is_low_and_unneeded(&self) -> bool {
        self.is_low && self.elsewhere == SpaceElsewhere::Enough
    }

    pub fn takes_append(&self, bytes: usize) -> bool {
        // Half of the floor is there to catch up with, since even the deletes that it missed come
        // in large batches.
        let is_last_space = self.free_bytes < self.floor_bytes() / 2 + bytes as u64;
        // Where all are full, the deletes that would free them may be behind a large entry.
        let is_last_space = is_last_space && self.elsewhere != SpaceElsewhere::Nowhere;
        !self.is_paused && (!is_last_space || bytes <= SMALL_APPEND_BYTES)
    }

    /// Says whether the snapshot fits. If not, the node counts as low for as long as it is offered.
    pub fn offer_snapshot(&mut self, bytes: u64) -> bool {
        let fits = bytes <= self.snapshot_bytes_max();
        self.declined_snapshot = (!fits).then(|| (bytes, Instant::now()));
        fits
    }

    /// A snapshot must fit beside the state that it replaces. A paused node takes only one that
    /// ends its pause.
    pub fn snapshot_bytes_max(&self) -> u64 {
        let beside_state = self.free_bytes.saturating_sub(self.floor_bytes());
        let ends_pause = (self.free_bytes + self.state_bytes).saturating_sub(self.recovery_bytes());
        if self.is_paused {
            beside_state.min(ends_pause)
        } else {
            beside_state
        }
    }

    /// How much more must be free for the node to be low no more.
    pub fn lacking_bytes(&self) -> u64 {
        let snapshot_bytes = self.declined_snapshot.map_or(0, |(bytes, _)| bytes);
        let for_snapshot = snapshot_bytes.saturating_add(self.floor_bytes());
        let after_snapshot = self
            .recovery_bytes()
            .saturating_add(snapshot_bytes.saturating_sub(self.state_bytes));
        for_snapshot
            .max(after_snapshot)
            .saturating_sub(self.free_bytes)
    }

    /// A little above the reserve, so that the node does not flap.
    fn recovery_bytes(&self) -> u64 {
        self.reserve_bytes.saturating_add(self.reserve_bytes / 16)
    }

    fn floor_bytes(&self) -> u64 {
        (self.reserve_bytes / 8).min(FLOOR_BYTES_MAX)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;
    const LARGE: usize = 1 << 20;

    fn with_reserve() -> Space {
        Space {
            reserve_bytes: 160 * MIB,
            ..Space::default()
        }
    }

    /// Gives whether the node is then low, and whether paused.
    fn set_free(space: &mut Space, mebibytes: u64) -> (bool, bool) {
        space.free_bytes = mebibytes * MIB;
        space.update();
        (space.is_low, space.is_paused)
    }

    #[test]
    fn a_node_pauses_at_half_its_reserve_and_resumes_above_all_of_it() {
        let mut space = with_reserve();
        assert_eq!(set_free(&mut space, 160), (false, false));
        assert_eq!(set_free(&mut space, 80), (true, false));
        assert_eq!(set_free(&mut space, 79), (true, true));
        assert!(!space.takes_append(1));
        assert_eq!(space.lacking_bytes(), 91 * MIB);
        assert_eq!(set_free(&mut space, 169), (true, true));
        assert_eq!(set_free(&mut space, 170), (false, false));
    }

    #[test]
    fn a_node_that_is_needed_goes_on_but_keeps_its_last_space_for_small_entries() {
        let mut space = with_reserve();
        set_free(&mut space, 30);
        space.elsewhere = SpaceElsewhere::TooLittle;
        assert_eq!(set_free(&mut space, 30), (true, false));
        assert!(space.takes_append(LARGE));

        set_free(&mut space, 19);
        assert!(
            space.takes_append(LARGE),
            "it can catch up on what it missed while it was paused"
        );
        set_free(&mut space, 10);
        assert!(space.takes_append(100) && !space.takes_append(LARGE));
        space.elsewhere = SpaceElsewhere::Nowhere;
        assert!(space.takes_append(LARGE));
    }

    #[test]
    fn a_node_without_space_for_its_snapshot_is_low_until_it_has() {
        let mut space = Space {
            state_bytes: 900 * MIB,
            ..with_reserve()
        };
        set_free(&mut space, 500);
        assert!(space.offer_snapshot(480 * MIB));
        assert!(!space.offer_snapshot(1000 * MIB));
        assert_eq!(set_free(&mut space, 500), (true, false));
        assert_eq!(space.lacking_bytes(), 520 * MIB);
        assert_eq!(set_free(&mut space, 1020), (false, false));
    }

    #[test]
    fn a_paused_node_takes_a_snapshot_that_is_small_enough_to_give_it_space() {
        let mut space = Space {
            state_bytes: 110 * MIB,
            ..with_reserve()
        };
        set_free(&mut space, 70);
        assert!(!space.offer_snapshot(11 * MIB));
        assert!(space.offer_snapshot(10 * MIB));
    }
}
