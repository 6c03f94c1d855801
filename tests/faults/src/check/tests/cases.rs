//! The counts of what was judged.

use super::*;
use crate::queues::{DEAD_LETTER_QUEUE, FRAGILE_QUEUE};

#[test]
fn a_case_counts_only_if_the_history_could_have_shown_it_wrong() {
    let counts = |case, judged: &[Event], in_doubt: &[Event]| {
        assert_eq!(
            [judged, in_doubt].map(|events| history(events).judged.get(case)),
            [1, 0],
            "{case:?}"
        );
    };
    let posted = |last: Event| [post(0, &[1]), last];
    let held = |last: Event| [post(0, &[1]), claim(20, "a", &[1]), last];
    let after = |third: Event, last: Event| [post(0, &[1]), claim(20, "a", &[1]), third, last];

    counts(
        Case::Sighting,
        &posted(list(20, &[1])),
        &posted(refused(list(20, &[1]))),
    );
    counts(
        Case::ReadOfStored,
        &posted(read(20, 1, &[1])),
        &posted(read(5, 1, &[1])),
    );
    counts(
        Case::ListedMessage,
        &posted(list(20, &[1])),
        &posted(list(5, &[1])),
    );

    let read_at = |ms| after(delete(40, 1, "a"), read(ms, 1, &[]));
    counts(Case::ReadOfDeleted, &read_at(60), &read_at(45));
    counts(
        Case::SecondClaim,
        &held(claim(3000, "b", &[1])),
        &held(claim(40, "b", &[])),
    );

    let delayed = |release| after(release, claim(6000, "b", &[1]));
    counts(
        Case::ClaimAfterDelay,
        &delayed(release_for(40, "a", 5)),
        &delayed(unanswered(release_for(40, "a", 5))),
    );
    counts(
        Case::LiveDelete,
        &held(delete(40, 1, "a")),
        &held(delete(2000, 1, "a")),
    );
    counts(
        Case::LateDelete,
        &held(denied(delete(3000, 1, "a"))),
        &held(denied(delete(2000, 1, "a"))),
    );

    let blind = [
        post(0, &[1]),
        unanswered(claim(20, "a", &[])),
        claim(40, "b", &[]),
    ];
    counts(Case::ClaimOrder, &posted(claim(20, "a", &[1])), &blind);

    let grouped = |tokens| [post_to_group(0, 7, &[1, 2]), claim(20, "a", tokens)];
    counts(Case::GroupOrder, &grouped(&[1, 2]), &grouped(&[1]));
    let repeated = |repeat| [keyed(post(0, &[1])), keyed(repeat)];
    counts(
        Case::Repeat,
        &repeated(post(20, &[1])),
        &repeated(unanswered(post(20, &[1]))),
    );

    let ending = |last| {
        [
            on(FRAGILE_QUEUE, post(0, &[1])),
            on(FRAGILE_QUEUE, list(20, &[1])),
            on(last, list(40, &[])),
        ]
    };
    counts(
        Case::MovableMessage,
        &ending(DEAD_LETTER_QUEUE),
        &ending("jobs"),
    );
}

#[test]
fn a_history_without_anomalies_may_still_have_shown_too_little() {
    let verdict = history(&[post(0, &[1]), claim(20, "a", &[1])]);
    assert!(verdict.anomalies.is_empty());
    assert!(
        verdict
            .judged
            .shortfalls()
            .contains(&"1 of 50 claims judged for order".to_owned())
    );
}
