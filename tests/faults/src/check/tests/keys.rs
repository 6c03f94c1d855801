//! Requests that are repeated with an idempotency key.

use super::*;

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
