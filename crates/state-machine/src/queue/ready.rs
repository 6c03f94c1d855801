//! Finds the messages that one claim or pop may take, oldest first.

use std::collections::BTreeSet;

use super::records::QueuedMessage;
use crate::proto::QueueRecord;
use crate::store::{Fault, Tables};

/// How many messages the cursor may pass in one search. Replicas must agree.
const CURSOR_SKIPS_MAX: usize = 4096;

/// One search. It merges the cursor, the returned index, and the successors in their groups of the
/// messages taken so far.
pub(crate) struct ReadyMessages {
    source: Source,
    /// Positions that neither the cursor nor the index leads to.
    known: BTreeSet<u64>,
    is_cut_short: bool,
    /// How many messages the cursor has passed over. The caller adds them to the entry's cost.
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

impl ReadyMessages {
    /// For a queue with no timer due. The index is read `read_ahead` positions at a time.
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

    /// For a queue with overdue timers. `is_all` says that no other message is ready.
    pub fn among(positions: impl Iterator<Item = u64>, now_ms: u64, is_all: bool) -> Self {
        Self {
            source: Source::Known { now_ms },
            known: positions.collect(),
            is_cut_short: !is_all,
            cursor_skips: 0,
        }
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
            let has_expired = match self.source {
                Source::Indexes { .. } => false,
                Source::Known { now_ms } => record.ends_ms() <= now_ms,
            };

            if !has_expired && !record.is_delayed() && record.claim.is_none() {
                if record.group_next != 0 {
                    self.known.insert(record.group_next);
                }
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
            let from = [queue.id, queue.returned_from];
            let found = tables.returned.scan(from, [queue.id, u64::MAX], limit)?;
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

        // Every ready message before it has been taken.
        queue.returned_from = queue.returned_from.max(position);
        returned.pop_if(|returned| *returned == position);
        self.known.remove(&position);
        Ok(Some(position))
    }
}
