//! A message has one holder, for as long as was promised.

use super::*;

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
