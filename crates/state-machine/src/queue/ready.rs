//! Finds the messages that one claim or pop may take, in the order in which it must take them.
//!
//! Most messages come in order of position, from the cursor or the returned index. Those with a
//! priority or a schedule come from the index in `ranks`. Taking the first of a group adds the next
//! of that group to one or the other, and so does taking the first of a tenant's line.

use std::collections::{BTreeMap, BTreeSet};

use super::ranks::Rank;
use super::records::QueuedMessage;
use crate::proto::QueueRecord;
use crate::store::{Fault, Tables};

/// How many messages the cursor may pass in one search. Replicas must agree.
const CURSOR_SKIPS_MAX: usize = 4096;

/// One search.
pub(crate) struct ReadyMessages {
    source: Source,
    /// Messages that neither the cursor nor an index leads to, unranked and ranked.
    known_positions: BTreeSet<u64>,
    known_ranks: BTreeSet<Rank>,
    /// What stood behind the last message, in its group or line. Taking that message can change
    /// its rank, so it is read only afterwards.
    follower: u64,
    /// Whether the follower comes before any other message.
    keeps_to_group: bool,
    is_cut_short: bool,
    /// How many messages the cursor has passed over. The caller adds them to the entry's cost.
    pub cursor_skips: usize,
}

enum Source {
    /// The queue's own order. The lists have the next entries of each index, last first.
    Indexes {
        returned: Vec<u64>,
        /// By level.
        ranks: BTreeMap<u32, Vec<Rank>>,
        read_ahead: usize,
    },
    /// Only the known messages, since the indexes lead through others that had expired by this
    /// time.
    Known { now_ms: u64 },
}

impl ReadyMessages {
    /// For a queue in which no message or claim is overdue. The indexes are read `read_ahead`
    /// entries at a time. `is_all` says that no delay is overdue either.
    pub fn new(read_ahead: usize, is_all: bool) -> Self {
        let source = Source::Indexes {
            returned: Vec::new(),
            ranks: BTreeMap::new(),
            read_ahead,
        };
        Self::from_source(source, is_all)
    }

    /// For a queue with overdue timers. `is_all` says that no other message is ready.
    pub fn among(messages: &[QueuedMessage], now_ms: u64, is_all: bool) -> Self {
        let mut search = Self::from_source(Source::Known { now_ms }, is_all);
        for message in messages {
            search.add_known(message);
        }
        search
    }

    fn from_source(source: Source, is_all: bool) -> Self {
        Self {
            source,
            known_positions: BTreeSet::new(),
            known_ranks: BTreeSet::new(),
            follower: 0,
            keeps_to_group: false,
            is_cut_short: !is_all,
            cursor_skips: 0,
        }
    }

    /// Takes as many as it can of one group before it goes on to the next.
    pub fn keep_to_groups(&mut self) {
        self.keeps_to_group = true;
    }

    /// Whether there may be ready messages that this search will not find.
    pub fn is_cut_short(&self) -> bool {
        self.is_cut_short
    }

    /// The caller must claim the message, or take it out of the queue, before it asks for another.
    pub fn next(
        &mut self,
        tables: &Tables,
        queue: &mut QueueRecord,
    ) -> Result<Option<QueuedMessage>, Fault> {
        while let Some(position) = self.next_position(tables, queue)? {
            let message = tables.message_at(queue, position)?;
            let record = &message.record;
            let (has_expired, follower) = match self.source {
                Source::Indexes { .. } => (false, record.group_next),
                // The live messages of a tenant's line are known already.
                Source::Known { now_ms } if record.is_in_line => (record.ends_ms() <= now_ms, 0),
                Source::Known { now_ms } => (record.ends_ms() <= now_ms, record.group_next),
            };

            if !has_expired && !record.is_delayed() && record.claim.is_none() {
                self.follower = follower;
                return Ok(Some(message));
            }

            // It was claimed ahead of the cursor, while timers were overdue.
            if position == queue.cursor {
                queue.cursor = record.next;
                self.cursor_skips += 1;
                if self.cursor_skips >= CURSOR_SKIPS_MAX {
                    self.is_cut_short = true;
                    break;
                }
            }
        }
        Ok(None)
    }

    fn add_follower(
        &mut self,
        tables: &Tables,
        queue: &QueueRecord,
        position: u64,
    ) -> Result<(), Fault> {
        match position {
            0 => {}
            _ if queue.ranked_count == 0 => _ = self.known_positions.insert(position),
            _ => self.add_known(&tables.message_at(queue, position)?),
        }
        Ok(())
    }

    fn add_known(&mut self, message: &QueuedMessage) {
        if message.record.is_ranked() {
            self.known_ranks.insert(message.rank());
        } else {
            self.known_positions.insert(message.position);
        }
    }

    fn next_position(
        &mut self,
        tables: &Tables,
        queue: &mut QueueRecord,
    ) -> Result<Option<u64>, Fault> {
        let follower = std::mem::take(&mut self.follower);
        if follower != 0 && self.keeps_to_group {
            return Ok(Some(follower));
        }
        self.add_follower(tables, queue, follower)?;

        let unranked = self.first_unranked(tables, queue)?;
        if let Some(rank) = self.first_ranked(tables, queue)?
            && comes_first(rank, unranked, tables, queue)?
        {
            self.pass_rank(queue, rank);
            return Ok(Some(rank.position));
        }

        if let Some(position) = unranked {
            self.pass_position(queue, position);
        }
        Ok(unranked)
    }

    fn first_unranked(
        &mut self,
        tables: &Tables,
        queue: &QueueRecord,
    ) -> Result<Option<u64>, Fault> {
        let known = self.known_positions.first();
        let Source::Indexes {
            returned,
            read_ahead,
            ..
        } = &mut self.source
        else {
            return Ok(known.copied());
        };

        if returned.is_empty() && queue.returned_count > 0 {
            // Asking for no more than there are keeps the scan from running on over deleted keys.
            let limit = (*read_ahead).min(queue.returned_count as usize);
            let from = [queue.id, queue.returned_from];
            let found = tables.returned.scan(from, [queue.id, u64::MAX], limit)?;
            returned.extend(found.into_iter().rev().map(|([_, position], ())| position));
        }

        let cursor = Some(&queue.cursor).filter(|cursor| **cursor != 0);
        let candidates = [queue.returned_early.first(), returned.last(), known, cursor];
        Ok(candidates.into_iter().flatten().min().copied())
    }

    fn first_ranked(
        &mut self,
        tables: &Tables,
        queue: &QueueRecord,
    ) -> Result<Option<Rank>, Fault> {
        let known = self.known_ranks.first().copied();
        let Source::Indexes {
            ranks, read_ahead, ..
        } = &mut self.source
        else {
            return Ok(known);
        };
        let Some(level) = queue.first_ready_level() else {
            return Ok(known);
        };

        let ranks = ranks.entry(level.level).or_default();
        if ranks.is_empty() && level.count > 0 {
            *ranks = tables.first_ranks(queue.id, level, *read_ahead)?;
            ranks.reverse();
        }

        let candidates = [level.first_early(), ranks.last().copied(), known];
        Ok(candidates.into_iter().flatten().min())
    }

    /// Every ready unranked message before it has been taken.
    fn pass_position(&mut self, queue: &mut QueueRecord, position: u64) {
        self.known_positions.remove(&position);
        if let Source::Indexes { returned, .. } = &mut self.source {
            queue.returned_from = queue.returned_from.max(position);
            returned.pop_if(|returned| *returned == position);
        }
    }

    /// Every ready ranked message before it has been taken.
    fn pass_rank(&mut self, queue: &mut QueueRecord, rank: Rank) {
        self.known_ranks.remove(&rank);
        if let Source::Indexes { ranks, .. } = &mut self.source {
            queue.advance_level_to(rank);
            if let Some(ranks) = ranks.get_mut(&rank.level) {
                ranks.pop_if(|next| *next == rank);
            }
        }
    }
}

/// Whether a ranked message comes before the first unranked one.
fn comes_first(
    rank: Rank,
    unranked: Option<u64>,
    tables: &Tables,
    queue: &QueueRecord,
) -> Result<bool, Fault> {
    match unranked {
        None => Ok(true),
        Some(_) if rank.level != Rank::DEFAULT_LEVEL => Ok(rank.level < Rank::DEFAULT_LEVEL),
        Some(position) => Ok(rank < tables.message_at(queue, position)?.rank()),
    }
}
