//! Finds the messages that one claim or pop may take, oldest first.

use std::collections::BTreeSet;

use crate::Fault;
use crate::links::Placed;
use crate::proto::QueueRecord;
use crate::tables::Tables;

/// Merges the cursor, the returned index, and the successors in their groups of the messages taken so far.
pub(crate) struct FreeMessages {
    /// The next returned positions, highest first.
    returned: Vec<u64>,
    successors: BTreeSet<u64>,
    read_ahead: usize,
}

impl FreeMessages {
    pub fn new(read_ahead: usize) -> Self {
        Self { returned: Vec::new(), successors: BTreeSet::new(), read_ahead }
    }

    /// The caller must claim or unlink the message before it asks for another.
    pub fn next(&mut self, tables: &Tables, queue: &mut QueueRecord) -> Result<Option<Placed>, Fault> {
        loop {
            if self.returned.is_empty() && queue.returned_count > 0 {
                // Asking for no more than there are keeps the scan from running on over deleted keys.
                let limit = self.read_ahead.min(queue.returned_count as usize);
                let found = tables.returned.scan([queue.id, queue.returned_from], [queue.id, u64::MAX], limit)?;
                self.returned.extend(found.into_iter().rev().map(|([_, position], ())| position));
            }
            let candidates = [
                queue.returned_early.first(),
                self.returned.last(),
                self.successors.first(),
                Some(&queue.cursor).filter(|cursor| **cursor != 0),
            ];
            let Some(position) = candidates.into_iter().flatten().min().copied() else { return Ok(None) };
            // Everything free before it has been taken.
            queue.returned_from = queue.returned_from.max(position);
            self.returned.pop_if(|returned| *returned == position);
            self.successors.remove(&position);
            let message = tables.message_at(queue, position)?;
            if !message.record.is_delayed() && message.record.claim.is_none() {
                self.successors.extend(Some(message.record.group_next).filter(|&next| next != 0));
                return Ok(Some(message));
            }
        }
    }
}
