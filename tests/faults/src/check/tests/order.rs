//! The order of claims, of groups, and of short histories.

use super::*;

#[test]
fn claims_take_the_oldest() {
    expect(
        &[NotOldestFirst],
        &[post(0, &[1]), post(20, &[2]), claim(40, "a", &[2])],
    );
    expect(
        &[NotOldestFirst],
        &[post(0, &[1, 2]), claim(40, "a", &[2, 1])],
    );
    expect(&[], &[post(0, &[1]), post(5, &[2]), claim(40, "a", &[2])]);
    expect(
        &[],
        &[post(0, &[1, 2]), claim(40, "a", &[2]), claim(45, "b", &[1])],
    );
}

#[test]
fn an_expired_claim_frees_its_messages() {
    expect(
        &[NotOldestFirst],
        &[post(0, &[1]), claim(20, "a", &[1]), claim(3000, "b", &[])],
    );
    expect(
        &[],
        &[post(0, &[1]), claim(20, "a", &[1]), claim(1000, "b", &[])],
    );
}

#[test]
fn an_unanswered_claim_hides_messages_only_for_its_ttl() {
    let claim_at = |ms| {
        [
            post(0, &[1]),
            unanswered(claim(20, "a", &[1])),
            post(40, &[2]),
            claim(ms, "b", &[2]),
        ]
    };
    expect(&[], &claim_at(1000));
    expect(&[NotOldestFirst], &claim_at(3000));
}

#[test]
fn a_short_history_needs_one_order_for_all_its_answers() {
    let lists = |second: &[Token]| {
        [
            post(0, &[1]),
            unanswered(post(5, &[2])),
            list(20, &[1, 2]),
            list(40, second),
        ]
        .map(|event| Event {
            queue: "short-1".into(),
            ..event
        })
    };
    expect(&[NotLinearizable], &lists(&[2, 1]));
    expect(&[], &lists(&[1, 2]));
}

#[test]
fn only_a_claim_without_an_answer_may_end_by_itself() {
    let after = |first| {
        [
            post(0, &[1]),
            first,
            claim(40, "b", &[]),
            claim(60, "c", &[1]),
        ]
        .map(|event| on("short-1", event))
    };
    expect(&[], &after(unanswered(claim(20, "a", &[1]))));
    expect(
        &[OverlappingClaims, NotLinearizable],
        &after(claim(20, "a", &[1])),
    );
}

#[test]
fn a_group_waits_for_its_first_message() {
    let posted = post_to_group(0, 7, &[1, 2]);
    let held = claim(20, "a", &[1]);
    expect(
        &[GroupOutOfOrder],
        &[posted.clone(), held.clone(), claim(60, "b", &[2])],
    );
    expect(
        &[GroupOutOfOrder],
        &[
            posted.clone(),
            held.clone(),
            release_for(40, "a", 5),
            claim(60, "b", &[2]),
        ],
    );
    expect(&[], &[posted.clone(), held.clone(), claim(60, "b", &[])]);
    expect(
        &[],
        &[
            posted.clone(),
            held,
            unanswered(delete(40, 1, "a")),
            claim(60, "b", &[2]),
        ],
    );
    expect(&[], &[posted, claim(20, "a", &[1, 2])]);
}

#[test]
fn a_group_waits_for_nothing_else() {
    let posted = post_to_group(0, 7, &[1, 2]);
    let held = claim(20, "a", &[1]);
    expect(
        &[NotOldestFirst],
        &[
            posted.clone(),
            held.clone(),
            post_to_group(40, 8, &[3]),
            claim(60, "b", &[]),
        ],
    );
    expect(
        &[NotOldestFirst],
        &[posted, held, delete(40, 1, "a"), claim(60, "b", &[])],
    );
}
