//! What is judged apart from any one queue: notifications, statuses and replicas.

use super::*;
use crate::check::{StateHash, notifications, replicas};
use crate::queues::SUBSCRIBED_QUEUE;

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
