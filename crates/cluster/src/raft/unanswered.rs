//! Pairs the replies of one append stream with its requests.
//!
//! openraft credits a reply to every request made so far that ends at or before the reply's log id, and takes the
//! latest of them as proof that it still led when that one was made. A request without entries ends where the one
//! before it does. So a reply that a partition had held up would answer for a request made much later, and a deposed
//! leader would serve a stale read. Such a reply is withheld; the next one says all that it did.

use std::collections::VecDeque;

use parking_lot::Mutex;

/// For each request that awaits its reply, whether one without entries was made straight after it.
#[derive(Default)]
pub(super) struct Unanswered(Mutex<VecDeque<bool>>);

impl Unanswered {
    /// Call this as soon as openraft makes a request, even one that will not be sent.
    pub fn note_made(&self, has_entries: bool) {
        if !has_entries && let Some(is_shadowed) = self.0.lock().back_mut() {
            *is_shadowed = true;
        }
    }

    pub fn note_sent(&self) {
        self.0.lock().push_back(false);
    }

    /// Whether openraft may be told of a success.
    pub fn note_reply(&self) -> bool {
        self.0.lock().pop_front() != Some(true)
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `A` is an append, `e` a request without entries, `-` one that is not sent, and `r` a reply.
    fn passed_on(script: &str) -> Vec<bool> {
        let (unanswered, mut passed) = (Unanswered::default(), Vec::new());
        for step in script.chars() {
            match step {
                'r' => passed.push(unanswered.note_reply()),
                _ => unanswered.note_made(step == 'A'),
            }
            if matches!(step, 'A' | 'e') {
                unanswered.note_sent();
            }
        }
        assert!(unanswered.is_empty());
        passed
    }

    #[test]
    fn a_late_reply_does_not_answer_for_a_later_request() {
        assert_eq!(passed_on("Aerr"), [false, true]);
        assert_eq!(passed_on("Aeerrr"), [false, false, true]);
        assert_eq!(passed_on("A-rAr"), [false, true]);
        assert_eq!(passed_on("AeAerrrr"), [false, true, false, true]);
    }

    #[test]
    fn other_replies_are_passed_on() {
        assert_eq!(passed_on("AArr"), [true, true]);
        assert_eq!(passed_on("Arer"), [true, true]);
        assert_eq!(passed_on("Ar-Ar"), [true, true]);
    }
}
