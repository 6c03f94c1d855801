//! Schedules, priorities, last tries, rejection, and repeats of a claim that has ended.

use super::*;
use crate::history::Due;
use crate::queues::{FRAGILE_QUEUE, REJECTED_QUEUE, REJECTING_QUEUE};

const IN_2_S: Due = Due::In { seconds: 2 };
const AT_2_S: Due = Due::At {
    time: 2_000_000,
    unix_ms: 0,
};

fn scheduled(schedule: Due, mut post: Event) -> Event {
    if let Op::Post { due, .. } = &mut post.op {
        *due = Some(schedule);
    }
    post
}

fn ranked(level: u8, mut post: Event) -> Event {
    if let Op::Post { priority, .. } = &mut post.op {
        *priority = Some(level);
    }
    post
}

fn with_room(mut claim: Event) -> Event {
    if let Op::Claim { limit, .. } = &mut claim.op {
        *limit += 1;
    }
    claim
}

fn under_version_1(event: Event) -> Event {
    Event {
        has_version_2: false,
        ..event
    }
}

fn reject(ms: u64, claim: &str) -> Event {
    event(
        ms,
        Op::Reject {
            claim: claim.into(),
        },
        Outcome::Done,
    )
}

/// Message 1 is posted to the rejecting queue and claimed by "a". The `rest` are on that queue too,
/// unless they name the dead-letter queue.
fn after_claim(rest: &[Event]) -> Vec<Event> {
    let start = [post(0, &[1]), claim(20, "a", &[1])];
    let place = |event: &Event| match event.queue.as_str() {
        REJECTED_QUEUE => event.clone(),
        _ => on(REJECTING_QUEUE, event.clone()),
    };
    start.iter().chain(rest).map(place).collect()
}

fn dead(read: Event) -> Event {
    on(REJECTED_QUEUE, read)
}

#[track_caller]
fn expect_count(case: Case, count: usize, events: &[Event]) {
    assert_eq!(history(events).judged.get(case), count);
}

#[test]
fn a_scheduled_message_is_ready_when_it_is_due_and_no_sooner() {
    for due in [IN_2_S, AT_2_S] {
        let then = |claim| [scheduled(due, post(0, &[1])), claim];
        expect(&[DeliveredEarly], &then(claim(1500, "a", &[1])));
        expect(&[NotOldestFirst], &then(claim(2500, "a", &[])));
        expect(&[], &then(claim(1900, "a", &[1])));
        expect(&[], &then(claim(2100, "a", &[])));

        expect_count(Case::ClaimBeforeDue, 1, &then(claim(1500, "a", &[])));
        expect_count(Case::ClaimBeforeDue, 0, &then(claim(1900, "a", &[])));
    }
}

#[test]
fn a_scheduled_message_queues_by_its_due_time() {
    let taking = |second_ms, tokens| {
        [
            scheduled(IN_2_S, post(0, &[1])),
            post(second_ms, &[2]),
            claim(4000, "a", tokens),
        ]
    };
    expect(&[NotOldestFirst], &taking(1000, &[1]));
    expect(&[NotOldestFirst], &taking(1000, &[1, 2]));
    expect(&[NotOldestFirst], &taking(3000, &[2]));
    expect(&[], &taking(1000, &[2, 1]));
    expect(&[], &taking(2000, &[1]));
    expect(&[], &taking(2000, &[2]));

    expect_count(Case::DueOrder, 1, &taking(1000, &[2]));
    expect_count(Case::DueOrder, 0, &taking(2000, &[2]));
    expect_count(Case::DueOrder, 0, &taking(3000, &[1]));
}

#[test]
fn a_due_time_in_the_past_is_the_time_of_the_post() {
    let taking = |tokens| {
        [
            post(3000, &[1]),
            scheduled(AT_2_S, post(3020, &[2])),
            claim(3040, "a", tokens),
        ]
    };
    expect(&[NotOldestFirst], &taking(&[2]));
    expect(&[], &taking(&[1]));
}

#[test]
fn a_higher_priority_goes_first() {
    let taking = |level, tokens| {
        [
            post(0, &[1]),
            ranked(level, post(20, &[2])),
            claim(40, "a", tokens),
        ]
    };
    expect(&[PriorityIgnored], &taking(5, &[1]));
    expect(&[PriorityIgnored], &taking(5, &[1, 2]));
    expect(&[PriorityIgnored], &taking(3, &[2]));
    expect(&[NotOldestFirst], &taking(4, &[2]));
    expect(&[], &taking(5, &[2, 1]));

    expect_count(Case::PriorityOrder, 1, &taking(5, &[2]));
    expect_count(Case::PriorityOrder, 0, &taking(3, &[1]));
}

#[test]
fn a_priority_counts_only_once_its_message_is_ready() {
    let urgent = ranked(9, post(20, &[2]));
    expect(&[], &[post(0, &[1]), urgent.clone(), claim(25, "a", &[1])]);
    expect(
        &[],
        &[
            post(0, &[1]),
            scheduled(IN_2_S, urgent),
            claim(40, "a", &[1]),
        ],
    );
}

#[test]
fn only_the_first_of_a_group_competes() {
    let taking = |tokens| {
        [
            ranked(0, post_to_group(0, 7, &[1])),
            ranked(9, post_to_group(20, 7, &[2])),
            post(40, &[3]),
            ranked(0, post(60, &[4])),
            claim(80, "a", tokens),
        ]
    };
    expect(&[], &taking(&[3, 1, 2, 4]));
    expect(&[], &taking(&[3]));
    expect(&[PriorityIgnored], &taking(&[1, 2, 3, 4]));
    expect(&[PriorityIgnored], &taking(&[3, 1, 4, 2]));
    expect(&[GroupOutOfOrder], &taking(&[2]));

    let [first, second, ..] = taking(&[]);
    expect(&[NotOldestFirst], &[first, second, claim(80, "a", &[2, 1])]);
}

#[test]
fn a_last_try_is_handed_out_alone() {
    let then = |claim| [post(0, &[1, 2]), claim].map(|event| on(FRAGILE_QUEUE, event));
    expect(&[LastTryShared], &then(claim(20, "a", &[1, 2])));
    expect(&[], &then(under_version_1(claim(20, "a", &[1, 2]))));
    expect(&[], &then(with_room(claim(20, "a", &[1]))));

    expect_count(Case::LastTry, 1, &then(with_room(claim(20, "a", &[1]))));
    expect_count(Case::LastTry, 0, &then(claim(20, "a", &[1])));
}

#[test]
fn a_rejected_message_is_a_dead_letter() {
    let then = |last| after_claim(&[reject(40, "a"), last]);
    expect(&[NotRejected], &then(read(60, 1, &[1])));
    expect(&[NotRejected], &then(claim(60, "b", &[1])));
    expect(&[NotRejected], &then(dead(read(60, 1, &[]))));
    expect(&[NotRejected], &then(dead(list(60, &[]))));
    expect(&[], &then(read(45, 1, &[1])));
    expect(&[], &then(read(60, 1, &[])));
    expect(&[], &then(dead(read(60, 1, &[1]))));

    expect_count(Case::SoughtInOwnQueue, 1, &then(read(60, 1, &[])));
    expect_count(Case::SoughtInOwnQueue, 0, &then(read(45, 1, &[])));
    expect_count(Case::SoughtInDeadLetters, 1, &then(dead(read(60, 1, &[1]))));
    expect_count(Case::SoughtInDeadLetters, 0, &then(dead(read(45, 1, &[1]))));
}

#[test]
fn a_rejection_without_an_answer_leaves_its_message_in_one_queue() {
    let ending = |own, moved| {
        after_claim(&[
            unanswered(reject(40, "a")),
            list(60, own),
            dead(list(80, moved)),
        ])
    };
    expect(&[Lost], &ending(&[], &[]));
    expect(&[Duplicated], &ending(&[1], &[1]));
    expect(&[], &ending(&[1], &[]));
    expect(&[], &ending(&[], &[1]));

    expect_count(Case::RejectableMessage, 1, &ending(&[], &[1]));
    expect_count(Case::MovableMessage, 0, &ending(&[], &[1]));
}

#[test]
fn only_a_live_claim_rejects() {
    let moved = dead(read(60, 1, &[1]));
    expect(
        &[WronglyRejected],
        &after_claim(&[refused(reject(40, "a")), moved]),
    );
    expect(&[WronglyRejected], &after_claim(&[reject(3000, "a")]));
    expect(
        &[WronglyRejected],
        &after_claim(&[release(40, "a"), reject(60, "a")]),
    );
    expect(&[Lost], &after_claim(&[read(60, 1, &[])]));
    expect(&[ClaimEndedEarly], &after_claim(&[denied(reject(40, "a"))]));
    expect(&[], &after_claim(&[denied(reject(3000, "a"))]));
}

#[test]
fn a_repeat_of_a_claim_that_has_ended_is_run_anew() {
    let after = |release, repeat| {
        [
            post(0, &[1]),
            keyed(claim(20, "a", &[1])),
            release,
            keyed(repeat),
        ]
    };
    let released = |repeat| after(release(40, "a"), repeat);
    let kept = |repeat| after(refused(release(40, "a")), repeat);
    let in_doubt = |repeat| after(unanswered(release(40, "a")), repeat);

    expect(&[EndedClaimRepeated], &released(claim(60, "a", &[1])));
    expect(&[EndedClaimRepeated], &kept(claim(3000, "a", &[1])));
    expect(&[NotOldestFirst], &released(claim(60, "b", &[])));
    expect(&[RepeatDiffers], &kept(claim(60, "b", &[1])));
    expect(&[], &released(claim(60, "b", &[1])));
    expect(&[], &released(under_version_1(claim(60, "a", &[1]))));
    expect(&[], &kept(claim(3000, "b", &[1])));
    expect(&[], &in_doubt(claim(60, "a", &[1])));
    expect(&[], &in_doubt(claim(60, "b", &[1])));

    expect_count(Case::LateRepeat, 1, &released(claim(60, "b", &[1])));
    expect_count(Case::LateRepeat, 0, &in_doubt(claim(60, "b", &[1])));
}

#[test]
fn a_try_without_an_answer_may_claim_only_when_its_key_is_free() {
    let first = keyed(claim(20, "a", &[1]));
    let repeat = keyed(unanswered(claim(40, "b", &[])));
    let start = [post(0, &[1, 2]), first, repeat];
    let then = |rest: &[Event]| [&start[..], rest].concat();

    expect(&[NotOldestFirst], &then(&[claim(80, "c", &[])]));
    expect(&[], &then(&[release(60, "a"), claim(80, "c", &[])]));
}
