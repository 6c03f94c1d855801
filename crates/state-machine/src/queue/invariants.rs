//! What holds of a queue's record between commands.
//!
//! No command can break these, whatever a client puts in it. So a failure means a bug or damage,
//! and stopping keeps a wrong count out of the checkpoints, snapshots and backups that would spread
//! it.

use crate::proto::{QueueRecord, RankLevel};

impl QueueRecord {
    pub(crate) fn assert_consistent(&self) {
        let id = self.id;
        let ready_ranked_count: u64 = self.levels.iter().map(RankLevel::ready_count).sum();
        let returned_count =
            self.returned_count + self.returned_early.len() as u64 + ready_ranked_count;
        let in_some_state =
            self.claimed_count + self.delayed_count + self.blocked_count + returned_count;
        let has_messages = self.message_count > 0;

        assert!(
            in_some_state <= self.message_count,
            "queue {id} counts a message in two states"
        );
        assert!(
            self.cursor != 0 || in_some_state == self.message_count,
            "queue {id} cannot reach a ready message"
        );
        assert!(
            self.moved_count <= self.message_count,
            "queue {id} counts moved messages that it does not hold"
        );
        assert!(
            ready_ranked_count <= self.ranked_count && self.ranked_count <= self.message_count,
            "queue {id} counts ranked messages that it does not hold"
        );
        assert!(
            self.in_flight_count <= self.delayed_count && self.in_line_count <= self.blocked_count,
            "queue {id} counts messages in flight or in line that are in another state"
        );
        assert!(
            self.in_flight_count > 0 || self.received_s_sum == 0,
            "queue {id} counts the time of messages that are not in flight"
        );
        assert!(
            self.claimed_count == 0 || self.live_claims() > 0,
            "queue {id} has claimed messages but no claim"
        );

        assert_eq!(
            self.first_and_last().is_some(),
            has_messages,
            "the lists of queue {id} disagree with its count"
        );
        assert!(
            has_messages || self.cursor == 0,
            "queue {id} is empty but has a cursor"
        );
        assert!(
            has_messages || self.body_bytes + self.error_bytes == 0,
            "queue {id} is empty but counts bodies"
        );
        assert!(
            self.shared_body_bytes <= self.body_bytes,
            "queue {id} shares more bytes than it holds"
        );

        assert_eq!(
            self.message_ends_from_ms.is_some(),
            has_messages,
            "the messages of queue {id} and their timers"
        );
        assert_eq!(
            self.claim_ends_from_ms.is_some(),
            self.live_claims() > 0,
            "the claims of queue {id} and their timers"
        );
        assert_eq!(
            self.delay_ends_from_ms.is_some(),
            self.delayed_count > 0,
            "the delays of queue {id} and their timers"
        );
    }
}
