//! What the stored records tell by themselves. `proto/records.proto` describes their fields.

use crate::outcome::{DEFAULT_PRIORITY, DeadLetter};
use crate::proto::{
    ClaimRecord, Globals, MessageRecord, MovedRecord, QueueRecord, QueueSettings, QueueSetup,
    Receipt, Revision,
};

/// A message's record and where it is in its queue.
#[derive(Clone, Copy)]
pub(crate) struct QueuedMessage {
    pub position: u64,
    pub record: MessageRecord,
}

impl MessageRecord {
    /// When it expires.
    pub(crate) fn ends_ms(&self) -> u64 {
        self.created_ms + u64::from(self.ttl_s) * 1000
    }

    /// When it was first posted, whatever lives it has had since.
    pub(crate) fn posted_ms(&self) -> u64 {
        self.created_ms - self.life_after_post_ms
    }

    /// Makes its ttl count from `from_ms`, which is not before its post. The caller moves its
    /// timer.
    pub(crate) fn start_life(&mut self, from_ms: u64, ttl_s: u32) {
        self.life_after_post_ms = from_ms - self.posted_ms();
        self.created_ms = from_ms;
        self.ttl_s = ttl_s;
    }

    /// What orders it among the messages of its priority: when it was due, or reached its queue.
    pub(crate) fn queue_time_ms(&self) -> u64 {
        self.posted_ms() + self.queued_after_post_ms
    }

    pub(crate) fn set_queue_time(&mut self, time_ms: u64) {
        self.queued_after_post_ms = time_ms - self.posted_ms();
    }

    pub(crate) fn priority(&self) -> u32 {
        DEFAULT_PRIORITY.saturating_add_signed(self.priority_offset)
    }

    /// Whether it has a priority or a schedule, or has been deferred, and so is not simply claimed
    /// in order of position.
    pub(crate) fn is_ranked(&self) -> bool {
        self.priority_offset != 0 || self.deliver_at_ms.is_some() || self.is_deferred
    }

    /// What it adds to a reply that has its details.
    pub(crate) fn reply_bytes(&self) -> u64 {
        u64::from(self.body_bytes) + u64::from(self.error_bytes)
    }

    /// How often it has been claimed.
    pub(crate) fn tries(&self) -> u32 {
        self.claim_count
    }

    /// Whether or not that counted as a try.
    pub(crate) fn was_claimed_before(&self) -> bool {
        self.tries() > 0 || self.had_try_back
    }

    /// How often it has been claimed in the queue that it is in.
    pub(crate) fn tries_in_this_queue(&self) -> u32 {
        self.claim_count - self.claim_count_on_arrival
    }

    /// Whether its body is plain, or encrypted with one of these keys.
    pub(crate) fn is_readable_with(&self, key_ids: &[u32]) -> bool {
        self.key_id == 0 || key_ids.contains(&self.key_id)
    }

    /// True also of a message in flight, which the same timer hides.
    pub(crate) fn is_delayed(&self) -> bool {
        self.delayed_until_ms != 0
    }

    /// The end of its delay or schedule. 0 if it has none, or is in flight.
    pub(crate) fn postponed_until_ms(&self) -> u64 {
        if self.is_in_flight {
            0
        } else {
            self.delayed_until_ms
        }
    }

    /// Until when the rest of its group must wait, whatever workers do. Its life starts late if it
    /// waits for an earlier one itself.
    pub(crate) fn holds_back_group_until_ms(&self) -> u64 {
        self.created_ms.max(self.postponed_until_ms())
    }

    /// Whether a worker has it, by a claim or by a receive.
    pub(crate) fn is_held(&self) -> bool {
        self.claim.is_some() || self.is_in_flight
    }

    /// Whether it is in flight at `now_ms`, even if its timer is overdue.
    pub(crate) fn is_in_flight_at(&self, now_ms: u64) -> bool {
        self.is_in_flight && self.delayed_until_ms > now_ms
    }

    /// Whether it may not leave before another of its ordered group.
    pub(crate) fn is_behind_its_group(&self) -> bool {
        self.group != 0 && self.group_previous != 0
    }

    /// That of its last receive.
    pub(crate) fn receipt(&self) -> Receipt {
        Receipt {
            id: self.id,
            key: self.receipt_key,
            secret: self.receipt_secret,
        }
    }

    /// Whether it is in its queue's indexed list, which the cursor does not follow.
    pub(crate) fn is_in_indexed_list(&self) -> bool {
        self.aside
    }

    /// The part of its size that its queue leaves to a shared body's record to count.
    pub(crate) fn shared_bytes(&self) -> u64 {
        if self.shared_body == 0 {
            0
        } else {
            self.body_bytes.into()
        }
    }
}

impl MovedRecord {
    /// `None` if the move was a redrive.
    pub(crate) fn into_dead_letter(self, tries: u32) -> Option<DeadLetter> {
        let was_redriven = self.dead_letter_of.is_empty();
        (!was_redriven).then(|| DeadLetter {
            reason: self.reason(),
            at_ms: self.at_ms,
            tries,
            queue: self.dead_letter_of,
        })
    }
}

impl ClaimRecord {
    pub(crate) fn ends_ms(&self) -> u64 {
        self.started_ms + u64::from(self.ttl_s) * 1000
    }
}

impl QueueSettings {
    /// Those of a queue that has not been given any.
    pub const SQS_DEFAULTS: Self = Self {
        visibility_s: 30,
        wait_s: 0,
        message_bytes_max: 1 << 20,
        deduplicates_by_content: false,
        deduplicates_by_group: false,
        limits_throughput_by_group: false,
    };
}

impl QueueRecord {
    pub(crate) fn setup(&self) -> QueueSetup {
        self.setup.unwrap_or_default()
    }

    /// Only from version 2 on.
    pub(crate) fn setup_mut(&mut self) -> &mut QueueSetup {
        self.setup.get_or_insert_default()
    }

    pub(crate) fn settings(&self) -> QueueSettings {
        self.setup().settings.unwrap_or(QueueSettings::SQS_DEFAULTS)
    }

    pub(crate) fn revision(&self) -> Revision {
        Revision {
            queue: self.birth_serial(),
            changes: self.setup().changes,
        }
    }

    /// Its default ttl, or else the server's. `None` if it has yet to hear of that.
    pub(crate) fn retention_s(&self) -> Option<u32> {
        let own_s = self.policy.as_ref().and_then(|policy| policy.default_ttl_s);
        own_s.or(Some(self.server_ttl_s).filter(|&ttl_s| ttl_s > 0))
    }

    /// How many of its messages workers have, by claims or by receives.
    pub(crate) fn held_count(&self) -> u64 {
        self.claimed_count + self.in_flight_count
    }

    /// How many wait for a time, without any worker having them.
    pub(crate) fn postponed_count(&self) -> u64 {
        self.delayed_count - self.in_flight_count
    }

    pub(crate) fn encrypts(&self) -> bool {
        self.policy.as_ref().is_some_and(|policy| policy.encrypt)
    }

    /// A serial from before any of its messages and claims, and after those of any earlier queue of
    /// its name.
    pub(crate) fn birth_serial(&self) -> u64 {
        if self.first_id == 0 {
            self.id
        } else {
            self.first_id
        }
    }

    /// How many claims it has whose timers have not run.
    pub(crate) fn live_claims(&self) -> u64 {
        self.claim_count
    }

    /// A claim can outlive its messages, so it too counts as contents.
    pub(crate) fn is_empty(&self) -> bool {
        self.message_count == 0 && self.live_claims() == 0
    }

    pub(crate) fn first_of_each_list(&self) -> impl Iterator<Item = u64> + use<> {
        let firsts = [self.plain_first, self.aside_first];
        firsts.into_iter().filter(|&position| position != 0)
    }

    /// The positions of its oldest and newest messages, over both lists.
    pub(crate) fn first_and_last(&self) -> Option<(u64, u64)> {
        let first = self.first_of_each_list().min()?;
        let last = self.plain_last.max(self.aside_last);
        Some((first, last))
    }

    /// How many messages separate claims could take now.
    pub(crate) fn claimable_count(&self) -> u64 {
        let behind_groups = self.blocked_count - self.in_line_count;
        self.message_count - self.claimed_count - self.delayed_count - behind_groups
    }
}

impl Globals {
    /// The key of the oldest deleted queue that the sweeps have yet to empty.
    pub(crate) fn next_deleted_queue(&self) -> Option<[u64; 1]> {
        (self.graves_emptied < self.graves_dug).then_some([self.graves_emptied])
    }

    /// Gives the key for one more deleted queue.
    pub(crate) fn push_deleted_queue(&mut self) -> [u64; 1] {
        let key = [self.graves_dug];
        self.graves_dug += 1;
        key
    }

    /// Moves on from [`next_deleted_queue`](Self::next_deleted_queue).
    pub(crate) fn pop_deleted_queue(&mut self) {
        self.graves_emptied += 1;
    }
}
