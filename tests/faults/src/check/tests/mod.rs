//! Each anomaly is reported, and the nearest history that is correct is not. `jobs.rs` has
//! the rules that came with version 2.

mod jobs;

use super::Anomaly::{self, *};
use super::{Case, StateHash, history, notifications, replicas};
use crate::history::{Event, Message, Op, Outcome, Token};
use crate::queues::{DEAD_LETTER_QUEUE, FRAGILE_QUEUE, SUBSCRIBED_QUEUE};

fn message(token: Token, claim: Option<&str>) -> Message {
    Message {
        id: format!("m{token}"),
        token: Some(token),
        claim: claim.map(str::to_owned),
    }
}

fn found(tokens: &[Token], claim: Option<&str>) -> Outcome {
    Outcome::Messages(tokens.iter().map(|&token| message(token, claim)).collect())
}

/// Takes 10 ms.
fn event(start_ms: u64, op: Op, outcome: Outcome) -> Event {
    Event {
        start: start_ms * 1000,
        end: (start_ms + 10) * 1000,
        node: 1,
        queue: "jobs".into(),
        key: None,
        has_version_2: true,
        op,
        outcome,
    }
}

fn post(ms: u64, tokens: &[Token]) -> Event {
    event(
        ms,
        Op::Post {
            tokens: tokens.to_vec(),
            body_bytes: 0,
            group: None,
            priority: None,
            due: None,
        },
        found(tokens, None),
    )
}

fn post_to_group(ms: u64, group: u64, tokens: &[Token]) -> Event {
    Event {
        op: Op::Post {
            tokens: tokens.to_vec(),
            body_bytes: 0,
            group: Some(group),
            priority: None,
            due: None,
        },
        ..post(ms, tokens)
    }
}

/// For 2 s, and with room for no more than it got.
fn claim(ms: u64, id: &str, tokens: &[Token]) -> Event {
    event(
        ms,
        Op::Claim {
            limit: tokens.len().max(1),
            ttl_s: 2,
            wait_s: 0,
        },
        found(tokens, Some(id)),
    )
}

fn delete(ms: u64, token: Token, claim: &str) -> Event {
    event(
        ms,
        Op::Delete {
            message: message(token, None),
            claim: claim.into(),
        },
        Outcome::Done,
    )
}

fn release(ms: u64, claim: &str) -> Event {
    release_for(ms, claim, 0)
}

fn release_for(ms: u64, claim: &str, delay_s: u64) -> Event {
    event(
        ms,
        Op::Release {
            claim: claim.into(),
            delay_s,
        },
        Outcome::Done,
    )
}

fn read(ms: u64, token: Token, tokens: &[Token]) -> Event {
    event(
        ms,
        Op::Read {
            message: message(token, None),
        },
        found(tokens, None),
    )
}

fn list(ms: u64, tokens: &[Token]) -> Event {
    event(ms, Op::List, found(tokens, None))
}

fn unanswered(event: Event) -> Event {
    Event {
        outcome: Outcome::Unknown(String::new()),
        ..event
    }
}

fn refused(event: Event) -> Event {
    Event {
        outcome: Outcome::Unavailable(String::new()),
        ..event
    }
}

fn denied(event: Event) -> Event {
    Event {
        outcome: Outcome::Denied,
        ..event
    }
}

fn keyed(event: Event) -> Event {
    Event {
        key: Some(1),
        ..event
    }
}

fn on(queue: &str, event: Event) -> Event {
    Event {
        queue: queue.into(),
        ..event
    }
}

#[track_caller]
fn expect(kinds: &[Anomaly], events: &[Event]) {
    let verdict = history(events);
    assert_eq!(
        verdict.anomalies.keys().copied().collect::<Vec<_>>(),
        kinds,
        "{verdict}"
    );
}

#[test]
fn an_acknowledged_message_must_stay() {
    expect(&[Lost], &[post(0, &[1, 2]), list(100, &[2])]);
    expect(&[], &[unanswered(post(0, &[1])), list(100, &[])]);
    expect(
        &[],
        &[
            post(0, &[1]),
            claim(20, "a", &[1]),
            unanswered(delete(40, 1, "a")),
            list(100, &[]),
        ],
    );
}

#[test]
fn a_message_that_was_seen_must_stay() {
    expect(
        &[Lost],
        &[unanswered(post(0, &[1])), list(50, &[1]), list(100, &[])],
    );
}

#[test]
fn a_message_must_have_been_posted() {
    expect(&[Invented], &[list(0, &[1])]);
    expect(&[Invented], &[list(0, &[1]), post(100, &[1])]);
    let garbled = Message {
        token: None,
        ..message(1, None)
    };
    expect(
        &[Invented],
        &[
            unanswered(post(0, &[1])),
            event(100, Op::List, Outcome::Messages(vec![garbled])),
        ],
    );
}

#[test]
fn an_id_is_not_given_out_twice() {
    let reused = Outcome::Messages(vec![Message {
        token: Some(2),
        ..message(1, None)
    }]);
    expect(
        &[Invented],
        &[
            post(0, &[1]),
            Event {
                outcome: reused,
                ..post(20, &[2])
            },
        ],
    );
}

#[test]
fn a_post_stores_its_message_once() {
    let copy = Message {
        id: "copy".into(),
        ..message(1, None)
    };
    expect(
        &[Duplicated],
        &[
            post(0, &[1]),
            event(100, Op::List, Outcome::Messages(vec![copy])),
        ],
    );
    expect(&[Duplicated], &[post(0, &[1]), list(100, &[1, 1])]);
}

#[test]
fn a_deleted_message_stays_away() {
    let read_at = |ms| {
        [
            post(0, &[1]),
            claim(20, "a", &[1]),
            delete(40, 1, "a"),
            read(ms, 1, &[1]),
        ]
    };
    expect(&[BackAfterDelete], &read_at(60));
    expect(&[], &read_at(45));
}

#[test]
fn a_read_sees_an_earlier_post() {
    expect(
        &[StaleRead],
        &[post(0, &[1]), read(20, 1, &[]), list(100, &[1])],
    );
    expect(&[], &[post(0, &[1]), read(5, 1, &[]), list(100, &[1])]);
}

#[test]
fn a_refused_request_has_no_effect() {
    expect(
        &[UntruthfulRefusal],
        &[refused(post(0, &[1])), list(100, &[1])],
    );
    expect(&[], &[unanswered(post(0, &[1])), list(100, &[1])]);
    expect(
        &[Lost],
        &[
            post(0, &[1]),
            claim(20, "a", &[1]),
            refused(delete(40, 1, "a")),
            list(100, &[]),
        ],
    );
    expect(
        &[NotOldestFirst],
        &[
            post(0, &[1]),
            refused(claim(20, "a", &[1])),
            claim(40, "b", &[]),
        ],
    );
}

#[test]
fn claims_do_not_overlap() {
    let posted = post(0, &[1]);
    let held = claim(20, "a", &[1]);
    expect(
        &[OverlappingClaims],
        &[posted.clone(), held.clone(), claim(1000, "b", &[1])],
    );
    expect(
        &[OverlappingClaims],
        &[
            posted.clone(),
            held.clone(),
            refused(release(40, "a")),
            claim(60, "b", &[1]),
        ],
    );
    expect(
        &[],
        &[
            posted.clone(),
            held.clone(),
            unanswered(release(40, "a")),
            claim(60, "b", &[1]),
        ],
    );
    expect(&[], &[posted, held, claim(2020, "b", &[1])]);
}

#[test]
fn a_claim_that_is_over_deletes_nothing() {
    let posted = post(0, &[1]);
    let held = claim(20, "a", &[1]);
    expect(
        &[DeleteWithExpiredClaim],
        &[posted.clone(), held.clone(), delete(3000, 1, "a")],
    );
    expect(
        &[DeleteWithExpiredClaim],
        &[
            posted.clone(),
            held.clone(),
            release(40, "a"),
            delete(60, 1, "a"),
        ],
    );
    expect(
        &[DeleteWithExpiredClaim],
        &[
            posted.clone(),
            held.clone(),
            claim(2020, "b", &[1]),
            delete(2040, 1, "a"),
        ],
    );
    expect(
        &[],
        &[posted.clone(), held.clone(), denied(delete(3000, 1, "a"))],
    );
    expect(
        &[],
        &[
            posted,
            held,
            claim(2500, "b", &[1]),
            delete(2600, 1, "b"),
            delete(3000, 1, "a"),
        ],
    );
}

#[test]
fn a_live_claim_may_delete() {
    expect(
        &[ClaimEndedEarly],
        &[
            post(0, &[1]),
            claim(20, "a", &[1]),
            denied(delete(40, 1, "a")),
        ],
    );
}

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
fn a_repeated_post_is_stored_once() {
    let copy = Outcome::Messages(vec![Message {
        id: "copy".into(),
        ..message(1, None)
    }]);
    let repeat = keyed(post(20, &[1]));
    expect(
        &[Duplicated, RepeatDiffers],
        &[
            keyed(post(0, &[1])),
            Event {
                outcome: copy,
                ..repeat.clone()
            },
        ],
    );
    expect(
        &[Duplicated],
        &[
            keyed(unanswered(post(0, &[1]))),
            repeat.clone(),
            list(100, &[1, 1]),
        ],
    );
    expect(
        &[Lost],
        &[
            keyed(post(0, &[1])),
            unanswered(repeat.clone()),
            list(100, &[]),
        ],
    );
    expect(
        &[],
        &[
            keyed(unanswered(post(0, &[1]))),
            list(5, &[1]),
            repeat.clone(),
            list(100, &[1]),
        ],
    );
    expect(
        &[],
        &[
            keyed(unanswered(post(0, &[1]))),
            refused(repeat),
            list(100, &[1]),
        ],
    );
}

#[test]
fn a_repeated_claim_takes_nothing_more() {
    let posted = post(0, &[1, 2]);
    let first = keyed(claim(20, "a", &[1]));
    expect(
        &[RepeatDiffers],
        &[posted.clone(), first.clone(), keyed(claim(40, "b", &[2]))],
    );
    expect(
        &[RepeatDiffers],
        &[posted.clone(), first.clone(), keyed(claim(40, "b", &[]))],
    );
    expect(
        &[NotOldestFirst],
        &[
            posted.clone(),
            unanswered(first.clone()),
            keyed(claim(40, "b", &[2])),
        ],
    );
    expect(&[], &[posted, first, keyed(claim(40, "a", &[1]))]);
    expect(
        &[],
        &[
            keyed(claim(0, "a", &[])),
            post(20, &[1]),
            keyed(claim(40, "a", &[1])),
        ],
    );
}

#[test]
fn a_release_holds_messages_back_for_its_delay_and_no_longer() {
    let around = |release, last| [post(0, &[1]), claim(20, "a", &[1]), release, last];
    expect(
        &[DelayEndedEarly],
        &around(release_for(40, "a", 5), claim(4000, "b", &[1])),
    );
    expect(
        &[NotOldestFirst],
        &around(release_for(40, "a", 5), claim(6000, "b", &[])),
    );
    expect(&[], &around(release_for(40, "a", 5), claim(4000, "b", &[])));
    expect(
        &[],
        &around(unanswered(release_for(40, "a", 5)), claim(4000, "b", &[1])),
    );
    expect(
        &[],
        &around(release_for(2100, "a", 5), claim(4000, "b", &[1])),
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

#[test]
fn a_dead_letter_is_in_one_queue() {
    let ending = |delete_ms: Option<u64>, live: &[Token], dead: &[Token]| {
        let events = [post(0, &[1]), claim(20, "a", &[1])]
            .into_iter()
            .chain(delete_ms.map(|ms| delete(ms, 1, "a")));
        let events = events
            .chain([list(5000, live)])
            .map(|event| on(FRAGILE_QUEUE, event));
        Vec::from_iter(events.chain([on(DEAD_LETTER_QUEUE, list(5020, dead))]))
    };
    expect(&[Lost], &ending(None, &[], &[]));
    expect(&[Duplicated], &ending(None, &[1], &[1]));
    expect(&[BackAfterDelete], &ending(Some(40), &[], &[1]));
    expect(&[], &ending(None, &[], &[1]));
    expect(&[], &ending(Some(40), &[], &[]));
    expect(&[], &ending(Some(3000), &[], &[1]));
}

#[test]
fn the_subscriber_gets_what_was_stored() {
    let notify = |token| event(100, Op::Notify { token: Some(token) }, Outcome::Done);
    let kinds = |events: &[Event]| {
        let events: Vec<_> = events
            .iter()
            .map(|event| on(SUBSCRIBED_QUEUE, event.clone()))
            .collect();
        Vec::from_iter(notifications(&events).anomalies.into_keys())
    };
    assert_eq!(kinds(&[post(0, &[1, 2]), notify(1)]), [Undelivered]);
    assert_eq!(kinds(&[post(0, &[1]), refused(notify(1))]), [Undelivered]);
    assert_eq!(
        kinds(&[unanswered(post(0, &[1])), list(20, &[1])]),
        [Undelivered]
    );
    assert_eq!(kinds(&[notify(1)]), [Invented]);
    assert_eq!(
        kinds(&[refused(post(0, &[1])), notify(1)]),
        [UntruthfulRefusal]
    );
    assert_eq!(
        kinds(&[
            post(0, &[1]),
            unanswered(post(20, &[2])),
            notify(1),
            notify(1)
        ]),
        []
    );
}

#[test]
fn an_invalid_reply_is_reported() {
    expect(
        &[InvalidReply],
        &[Event {
            outcome: Outcome::Invalid("500".into()),
            ..post(0, &[1])
        }],
    );
}

#[test]
fn replicas_at_one_index_are_equal() {
    let at = |index, hash: &str| StateHash {
        index,
        hash: hash.into(),
    };
    assert!(
        replicas(&[(1, at(7, "x")), (2, at(8, "y")), (3, at(7, "z"))])
            .anomalies
            .contains_key(&ReplicasDiffer)
    );
    assert!(
        replicas(&[(1, at(7, "x")), (2, at(8, "y")), (3, at(7, "x"))])
            .anomalies
            .is_empty()
    );
}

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
