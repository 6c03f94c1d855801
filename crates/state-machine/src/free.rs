//! Finds the messages that one claim or pop may take, oldest first.

use std::collections::BTreeSet;

use crate::Fault;
use crate::links::Placed;
use crate::proto::QueueRecord;
use crate::tables::Tables;

/// How many messages the cursor may pass in one search. Replicas must agree.
const CURSOR_SKIPS_MAX: usize = 4096;

/// Merges the cursor, the returned index, and the successors in their groups of the messages taken
/// so far.
pub(crate) struct FreeMessages {
    source: Source,
    /// Positions that neither the cursor nor the index leads to.
    known: BTreeSet<u64>,
    /// Set if there may be free messages that this search will not find.
    is_cut_short: bool,
    pub cursor_skips: usize,
}

enum Source {
    /// The queue's own order. `returned` has the next returned positions, highest first.
    Indexes {
        returned: Vec<u64>,
        read_ahead: usize,
    },
    /// Only the known positions, since the indexes lead through messages that had expired by this
    /// time.
    Known { now_ms: u64 },
}

impl FreeMessages {
    /// For a settled queue.
    pub fn new(read_ahead: usize) -> Self {
        let source = Source::Indexes {
            returned: Vec::new(),
            read_ahead,
        };
        Self {
            source,
            known: BTreeSet::new(),
            is_cut_short: false,
            cursor_skips: 0,
        }
    }

    /// For a queue with overdue timers. `is_all` says that no other message is free.
    pub fn among(positions: impl Iterator<Item = u64>, now_ms: u64, is_all: bool) -> Self {
        Self {
            source: Source::Known { now_ms },
            known: positions.collect(),
            is_cut_short: !is_all,
            cursor_skips: 0,
        }
    }

    pub fn is_cut_short(&self) -> bool {
        self.is_cut_short
    }

    /// The caller must claim or unlink the message before it asks for another.
    pub fn next(
        &mut self,
        tables: &Tables,
        queue: &mut QueueRecord,
    ) -> Result<Option<Placed>, Fault> {
        while let Some(position) = self.next_position(tables, queue)? {
            let message = tables.message_at(queue, position)?;
            let has_expired = matches!(self.source, Source::Known { now_ms } if message.record.ends_ms() <= now_ms);
            if !has_expired && !message.record.is_delayed() && message.record.claim.is_none() {
                self.known
                    .extend(Some(message.record.group_next).filter(|&next| next != 0));
                return Ok(Some(message));
            }
            // It was claimed ahead of the cursor, while timers were overdue.
            if position == queue.cursor {
                queue.cursor = message.record.next;
                self.cursor_skips += 1;
                if self.cursor_skips >= CURSOR_SKIPS_MAX {
                    self.is_cut_short = true;
                    break;
                }
            }
        }
        Ok(None)
    }

    fn next_position(
        &mut self,
        tables: &Tables,
        queue: &mut QueueRecord,
    ) -> Result<Option<u64>, Fault> {
        let Source::Indexes {
            returned,
            read_ahead,
        } = &mut self.source
        else {
            return Ok(self.known.pop_first());
        };
        if returned.is_empty() && queue.returned_count > 0 {
            // Asking for no more than there are keeps the scan from running on over deleted keys.
            let limit = (*read_ahead).min(queue.returned_count as usize);
            let found = tables.returned.scan(
                [queue.id, queue.returned_from],
                [queue.id, u64::MAX],
                limit,
            )?;
            returned.extend(found.into_iter().rev().map(|([_, position], ())| position));
        }
        let candidates = [
            queue.returned_early.first(),
            returned.last(),
            self.known.first(),
            Some(&queue.cursor).filter(|cursor| **cursor != 0),
        ];
        let Some(position) = candidates.into_iter().flatten().min().copied() else {
            return Ok(None);
        };

        // Everything free before it has been taken.
        queue.returned_from = queue.returned_from.max(position);
        returned.pop_if(|returned| *returned == position);
        self.known.remove(&position);
        Ok(Some(position))
    }
}
