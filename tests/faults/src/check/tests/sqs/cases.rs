//! The counts of what was judged.

use super::*;
use crate::check::{Case, history};

#[track_caller]
fn counts(case: Case, judged: &[Event], in_doubt: &[Event]) {
    assert_eq!(history(judged).judged.get(case), 1);
    assert_eq!(history(in_doubt).judged.get(case), 0);
    let shortfalls = history(&[]).judged.shortfalls();
    assert_ne!(history(judged).judged.shortfalls(), shortfalls);
}

#[test]
fn a_case_counts_only_if_the_history_could_have_shown_it_wrong() {
    let sent = |last| [send(0, &[1]), last];
    counts(Case::Received, &held([]), &sent(receive(20, "a", &[])));
    counts(Case::AccountedFor, &sent(count(20, 0)), &sent(count(20, 1)));

    let getting = |tokens| [send(0, &[1, 2]), receive(20, "a", tokens)];
    counts(Case::FifoOrder, &getting(&[1, 2]), &getting(&[1]));

    let repeat = send(60, &[1]);
    let unanswered_repeat = unanswered(repeat.clone());
    counts(
        Case::RepeatedSend,
        &sent(repeat.clone()),
        &sent(unanswered_repeat),
    );
    counts(
        Case::SendAfterDelete,
        &held([delete(40, 1, "a"), repeat.clone()]),
        &held([unanswered(delete(40, 1, "a")), repeat]),
    );

    let sought = |ms| held([receive(ms, "b", &[])]);
    counts(Case::HiddenByReceive, &sought(40), &sought(2000));
    let sought = |ms| held([change(1000, 1, "a", 3), receive(ms, "b", &[])]);
    counts(Case::HiddenByChange, &sought(3000), &sought(1500));

    let repeated = |ms| {
        [
            send(0, &[1]),
            attempt(20, "a", &[1]),
            attempt(ms, "a", &[1]),
        ]
    };
    counts(Case::RepeatedAttempt, &repeated(40), &repeated(25));

    let deleted = |ms| held([delete(ms, 1, "a")]);
    counts(Case::LiveReceipt, &deleted(40), &deleted(2000));
    let refused = |ms| held([denied(delete(ms, 1, "a"))]);
    counts(Case::ExpiredReceipt, &refused(3000), &refused(2000));
}

#[test]
fn a_trial_in_which_the_sqs_clients_did_nothing_has_shown_too_little() {
    let shortfalls = history(&[]).judged.shortfalls();
    assert!(shortfalls.contains(&"0 of 50 messages received by SQS".to_owned()));
}
