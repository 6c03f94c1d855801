//! A message exists once, from its post to its delete, in a queue or among its dead letters.

use super::*;
use crate::queues::{DEAD_LETTER_QUEUE, FRAGILE_QUEUE};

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
