//! Counts the cases that the checks judge. A check passes over whatever the history leaves in
//! doubt, so one that reports no anomaly has shown something only if it judged enough cases.

use std::collections::BTreeMap;
use std::fmt;

/// An answer that a faulty server could have got wrong, and the history would have shown it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Case {
    Sighting,
    ReadOfStored,
    ReadOfDeleted,
    ListedMessage,
    SecondClaim,
    ClaimAfterDelay,
    LiveDelete,
    LateDelete,
    ClaimOrder,
    ClaimBeforeDue,
    PriorityOrder,
    DueOrder,
    GroupOrder,
    LastTry,
    SoughtInOwnQueue,
    SoughtInDeadLetters,
    RejectableMessage,
    Repeat,
    LateRepeat,
    Redriven,
    MovableMessage,
    Notification,
    ShortHistory,
    ReplicaPair,
    // The rest are SQS's.
    Received,
    FifoOrder,
    RepeatedSend,
    SendAfterDelete,
    HiddenByReceive,
    HiddenByChange,
    RepeatedAttempt,
    LiveReceipt,
    ExpiredReceipt,
    AccountedFor,
}

/// The least number of each case in a trial, and what the cases are called. The load reaches these
/// in seconds.
const LEAST: [(Case, usize, &str); 34] = [
    (Case::Sighting, 100, "messages returned"),
    (Case::ReadOfStored, 10, "reads of a stored message"),
    (Case::ReadOfDeleted, 5, "reads of a deleted message"),
    (Case::ListedMessage, 20, "messages due in a listing"),
    (Case::SecondClaim, 10, "second claims on a message"),
    (Case::ClaimAfterDelay, 1, "claims after a delayed release"),
    (Case::LiveDelete, 20, "deletes with a live claim"),
    (Case::LateDelete, 2, "deletes with a claim that was over"),
    (Case::ClaimOrder, 50, "claims judged for order"),
    (
        Case::ClaimBeforeDue,
        2,
        "claims with room for a message that was not due",
    ),
    (Case::PriorityOrder, 2, "claims in which a priority decided"),
    (Case::DueOrder, 1, "claims in which a due time decided"),
    (
        Case::GroupOrder,
        5,
        "messages claimed behind another of their group",
    ),
    (Case::LastTry, 2, "last tries with room for another message"),
    (
        Case::SoughtInOwnQueue,
        2,
        "rejected messages sought in their own queue",
    ),
    (
        Case::SoughtInDeadLetters,
        2,
        "rejected messages sought in the dead-letter queue",
    ),
    (
        Case::RejectableMessage,
        2,
        "messages sought in a queue and its rejected ones",
    ),
    (Case::Repeat, 10, "repeats of a key"),
    (Case::LateRepeat, 2, "repeats of a claim that had ended"),
    (Case::Redriven, 2, "messages redriven"),
    (
        Case::MovableMessage,
        2,
        "messages sought in a queue and its dead letters",
    ),
    (Case::Notification, 10, "notifications due"),
    (Case::ShortHistory, 5, "short histories"),
    (Case::ReplicaPair, 1, "pairs of replicas"),
    (Case::Received, 50, "messages received by SQS"),
    (
        Case::FifoOrder,
        10,
        "FIFO messages received behind another of their group",
    ),
    (Case::RepeatedSend, 5, "repeats of a deduplication id"),
    (
        Case::SendAfterDelete,
        2,
        "repeats of a deleted message's deduplication id",
    ),
    (
        Case::HiddenByReceive,
        10,
        "messages sought within a visibility timeout",
    ),
    (
        Case::HiddenByChange,
        1,
        "messages sought within a lengthened visibility timeout",
    ),
    (
        Case::RepeatedAttempt,
        1,
        "repeats of a receive's attempt id",
    ),
    (
        Case::LiveReceipt,
        20,
        "uses of a receipt that must be accepted",
    ),
    (
        Case::ExpiredReceipt,
        2,
        "uses of a FIFO receipt that had run out",
    ),
    (
        Case::AccountedFor,
        50,
        "SQS messages accounted for in an empty queue",
    ),
];

/// Only the audit judges these, after the load has ended.
const AFTER_THE_LOAD: [Case; 4] = [
    Case::AccountedFor,
    Case::MovableMessage,
    Case::RejectableMessage,
    Case::ReplicaPair,
];

#[derive(Debug, Default)]
pub struct Tally(BTreeMap<Case, usize>);

impl Tally {
    pub fn add(&mut self, case: Case, count: usize) {
        *self.0.entry(case).or_default() += count;
    }

    /// Counts one case, if there `is_one`.
    pub fn add_if(&mut self, case: Case, is_one: bool) {
        self.add(case, is_one.into());
    }

    pub fn add_all(&mut self, other: &Self) {
        other
            .0
            .iter()
            .for_each(|(&case, &count)| self.add(case, count));
    }

    pub fn get(&self, case: Case) -> usize {
        self.0.get(&case).copied().unwrap_or(0)
    }

    /// Names each case of which a finished trial has too few.
    pub fn shortfalls(&self) -> Vec<String> {
        self.shortfalls_except(&[])
    }

    /// The shortfalls that more load would make up.
    pub fn shortfalls_of_the_load(&self) -> Vec<String> {
        self.shortfalls_except(&AFTER_THE_LOAD)
    }

    fn shortfalls_except(&self, excepted: &[Case]) -> Vec<String> {
        let short = LEAST
            .iter()
            .filter(|(case, least, _)| self.get(*case) < *least && !excepted.contains(case));
        short
            .map(|(case, least, name)| format!("{} of {least} {name}", self.get(*case)))
            .collect()
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        LEAST
            .iter()
            .try_for_each(|(case, _, name)| writeln!(f, "{:>9} {name}", self.get(*case)))
    }
}
