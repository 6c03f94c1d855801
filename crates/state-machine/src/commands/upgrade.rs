//! Switches on a new version of the rules, and brings the stored state in line with it.

use crate::context::ApplyContext;
use crate::cost::records_in;
use crate::outcome::Outcome;
use crate::store::{Fault, NameKey};
use crate::version::check_version;

/// How many queues a recount reads at a time.
const RECOUNT_BATCH: usize = 64;

impl ApplyContext<'_> {
    /// The version never goes down.
    pub fn raise_version(&mut self, version: u32) -> Result<Outcome, Fault> {
        check_version(version)?;

        if version >= 2 && !self.has_version_2() {
            // Version 2 counts more of what a queue stores. Sweeps do that for those that exist.
            self.globals.is_recounting = self.globals.queue_count > 0;
        }
        self.globals.version = self.globals.version.max(version);
        Ok(Outcome::Done)
    }

    /// Counts the queues that no command has touched since version 2 came on. Says whether all are
    /// done.
    pub(super) fn recount_queues(&mut self) -> Result<bool, Fault> {
        while self.globals.is_recounting {
            let last = self.tables.recounted_to.get(&[])?.unwrap_or_default();
            let from = NameKey::after(&last.project, &last.name);
            let batch = self
                .tables
                .queues
                .scan(from, NameKey::end(), RECOUNT_BATCH)?;
            if batch.is_empty() {
                self.tables.recounted_to.remove([]);
                self.globals.is_recounting = false;
            }

            for (key, mut queue) in batch {
                if self.work_left == 0 {
                    return Ok(false);
                }

                let name = key.queue_name();
                self.count_queue(&name, &mut queue)?;
                self.spend_work(records_in(queue.settings_bytes as usize));
                self.tables.queues.put(key, queue);
                self.tables.recounted_to.put([], name);
            }
        }
        Ok(true)
    }
}
