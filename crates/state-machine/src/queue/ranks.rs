//! The index of the ready messages that have a priority or a schedule.
//!
//! Other messages are claimed in order of position. These *ranked* ones are claimed by priority,
//! then by queue time, and then by position. Each priority in use is a *level* of the index, with
//! its own count and lower bound in the queue's record. A queue without such messages has no
//! levels, and pays nothing.
//!
//! A level is a run of times and positions under the queue's id, as a kind of timer is. So the two
//! share a table, whose neighbouring keys the store keeps together.

use super::records::QueuedMessage;
use crate::context::ApplyContext;
use crate::outcome::{DEFAULT_PRIORITY, PRIORITY_MAX};
use crate::proto::{QueueRecord, RankLevel, RankedPlace};
use crate::store::{Fault, Tables};

/// The level of the highest priority, in the place of a timer's kind. Part of the data format.
const FIRST_LEVEL_KIND: u64 = 16;
/// How many places a level's own record may hold. Replicas must agree.
const EARLY_MAX: usize = 32;

/// A message's place in the order of claims. The least is claimed first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank {
    /// 0 for the highest priority.
    pub level: u32,
    pub queue_time_ms: u64,
    pub position: u64,
}

impl Rank {
    /// The level of the messages that are not ranked.
    pub const DEFAULT_LEVEL: u32 = PRIORITY_MAX - DEFAULT_PRIORITY;
    /// Below the lowest priority. See `tenants`.
    const DEFERRED_LEVEL: u32 = PRIORITY_MAX + 1;

    fn new(level: u32, place: RankedPlace) -> Self {
        Self {
            level,
            queue_time_ms: place.queue_time_ms,
            position: place.position,
        }
    }

    fn place(self) -> RankedPlace {
        RankedPlace {
            queue_time_ms: self.queue_time_ms,
            position: self.position,
        }
    }

    fn key(self, queue_id: u64) -> [u64; 4] {
        let kind = FIRST_LEVEL_KIND + u64::from(self.level);
        [queue_id, kind, self.queue_time_ms, self.position]
    }
}

impl QueuedMessage {
    pub fn rank(&self) -> Rank {
        let level = if self.record.is_deferred {
            Rank::DEFERRED_LEVEL
        } else {
            PRIORITY_MAX - self.record.priority()
        };
        Rank {
            level,
            queue_time_ms: self.record.queue_time_ms(),
            position: self.position,
        }
    }
}

impl RankLevel {
    pub(super) fn ready_count(&self) -> u64 {
        self.count + self.early.len() as u64
    }

    /// The first of the places that the record itself holds.
    pub(super) fn first_early(&self) -> Option<Rank> {
        self.early
            .first()
            .map(|&place| Rank::new(self.level, place))
    }

    /// Nothing in the index comes before this.
    fn bound(&self) -> Rank {
        Rank::new(self.level, self.from.unwrap_or_default())
    }

    fn find_early(&self, rank: Rank) -> Result<usize, usize> {
        self.early
            .binary_search_by_key(&rank, |&place| Rank::new(self.level, place))
    }
}

impl QueueRecord {
    /// The highest priority that has a ready ranked message.
    pub(super) fn first_ready_level(&self) -> Option<&RankLevel> {
        self.levels.iter().find(|level| level.ready_count() > 0)
    }

    /// Counts one ranked message fewer, once it has left the index.
    pub(super) fn uncount_ranked(&mut self) {
        self.ranked_count -= 1;
        if self.ranked_count == 0 {
            self.levels.clear();
        }
    }

    /// Notes that every ready message of the level before `rank` has been taken.
    pub(super) fn advance_level_to(&mut self, rank: Rank) {
        let level = self.level_mut(rank.level);
        level.from = Some(level.bound().max(rank).place());
    }

    fn level_mut(&mut self, level: u32) -> &mut RankLevel {
        let found = self
            .levels
            .binary_search_by_key(&level, |known| known.level);
        let index = found.unwrap_or_else(|index| {
            self.levels.insert(
                index,
                RankLevel {
                    level,
                    ..RankLevel::default()
                },
            );
            index
        });
        &mut self.levels[index]
    }
}

impl Tables {
    /// The first ranks that a level has in the index.
    pub fn first_ranks(
        &self,
        queue_id: u64,
        level: &RankLevel,
        limit: usize,
    ) -> Result<Vec<Rank>, Fault> {
        let from @ [_, kind, ..] = level.bound().key(queue_id);
        // Asking for no more than there are keeps the scan from running on over deleted keys.
        let limit = limit.min(level.count as usize);
        let found = self.timers.scan(from, [queue_id, kind + 1, 0, 0], limit)?;

        let rank = |([_, _, queue_time_ms, position], ()): ([u64; 4], ())| Rank {
            level: level.level,
            queue_time_ms,
            position,
        };
        Ok(found.into_iter().map(rank).collect())
    }
}

impl ApplyContext<'_> {
    pub(super) fn add_to_ranks(&mut self, queue: &mut QueueRecord, rank: Rank) {
        let key = rank.key(queue.id);
        let level = queue.level_mut(rank.level);
        let is_before_bound = rank < level.bound();
        if is_before_bound && level.early.len() < EARLY_MAX {
            // In the index, it would make the next scan start this far back, and cross every key
            // deleted since.
            let (Ok(index) | Err(index)) = level.find_early(rank);
            level.early.insert(index, rank.place());
            return;
        }

        if level.count == 0 || is_before_bound {
            level.from = Some(rank.place());
        }
        level.count += 1;
        self.tables.timers.insert(key, ());
    }

    pub(super) fn remove_from_ranks(&mut self, queue: &mut QueueRecord, rank: Rank) {
        let key = rank.key(queue.id);
        let level = queue.level_mut(rank.level);
        if let Ok(index) = level.find_early(rank) {
            level.early.remove(index);
        } else {
            level.count -= 1;
            self.tables.timers.remove(key);
        }
    }
}
