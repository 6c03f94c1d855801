//! Pairs the replies of one append stream with its requests.
//!
//! openraft credits a reply to every request made so far that ends at or before the reply's log id,
//! and takes the latest of them as proof that it still led when that one was made. A request
//! without entries ends where the one before it does. So a reply that a partition had held up would
//! answer for a request made much later, and a deposed leader would serve a stale read. Such a
//! reply counts only for the requests before its own; the next says the rest.
//!
//! For example:
//!
//! 1. The leader sends entry 7. The follower's reply is held up, and another node is elected.
//! 2. A client asks the old leader for a read, so it sends a heartbeat, which also ends at 7.
//! 3. The old reply arrives, and says "I have 7". Passed on whole, it would answer the heartbeat.

use std::collections::VecDeque;

use parking_lot::Mutex;

/// What openraft may be told of a success.
#[derive(Debug, PartialEq)]
pub(super) enum Credit<Id> {
    Full,
    /// Withholding the reply would hide a slow node's progress for as long as the load lasts.
    UpTo(Id),
    Nothing,
}

struct Sent<Id> {
    /// What its entries follow, if it has any.
    previous: Option<Id>,
    /// Whether a request without entries was made straight after it.
    is_shadowed: bool,
}

/// The requests that have been sent and have no reply yet, oldest first.
pub(super) struct Unanswered<Id>(Mutex<VecDeque<Sent<Id>>>);

impl<Id> Unanswered<Id> {
    pub fn new() -> Self {
        Self(Mutex::default())
    }

    /// Call this as soon as openraft makes a request, even one that will not be sent.
    pub fn note_made(&self, has_entries: bool) {
        if !has_entries && let Some(last) = self.0.lock().back_mut() {
            last.is_shadowed = true;
        }
    }

    pub fn note_sent(&self, has_entries: bool, previous: Option<Id>) {
        self.0.lock().push_back(Sent {
            previous: previous.filter(|_| has_entries),
            is_shadowed: false,
        });
    }

    /// Takes out the oldest request, and says what its reply may count for.
    pub fn note_reply(&self) -> Credit<Id> {
        match self.0.lock().pop_front() {
            Some(Sent {
                is_shadowed: true,
                previous,
            }) => previous.map_or(Credit::Nothing, Credit::UpTo),
            _ => Credit::Full,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::Credit::{Full, Nothing, UpTo};
    use super::*;

    /// `A` appends one entry, `e` is a request without entries, `-` one that is not sent, and `r` a
    /// reply.
    fn credits(script: &str) -> Vec<Credit<u64>> {
        let unanswered = Unanswered::new();
        let mut credits = Vec::new();
        let mut last = 0;
        for step in script.chars() {
            match step {
                'r' => credits.push(unanswered.note_reply()),
                _ => unanswered.note_made(step == 'A'),
            }
            if matches!(step, 'A' | 'e') {
                unanswered.note_sent(step == 'A', Some(last));
                last += u64::from(step == 'A');
            }
        }
        assert!(unanswered.is_empty());
        credits
    }

    #[test]
    fn a_late_reply_does_not_answer_for_a_later_request() {
        assert_eq!(credits("Aerr"), [UpTo(0), Full]);
        assert_eq!(credits("Aeerrr"), [UpTo(0), Nothing, Full]);
        assert_eq!(credits("A-rAr"), [UpTo(0), Full]);
        assert_eq!(credits("AeAerrrr"), [UpTo(0), Full, UpTo(1), Full]);
    }

    #[test]
    fn a_node_that_always_answers_after_the_commit_is_still_seen_to_advance() {
        assert_eq!(
            credits("A-Ar-Ar-Ar-Arr"),
            [UpTo(0), UpTo(1), UpTo(2), UpTo(3), Full]
        );
    }

    #[test]
    fn other_replies_count_in_full() {
        for script in ["AArr", "Arer", "Ar-Ar"] {
            assert_eq!(credits(script), [Full, Full], "{script}");
        }
    }
}
