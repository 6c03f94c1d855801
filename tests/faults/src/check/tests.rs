//! Each anomaly is reported, and the nearest history that is correct is not.

use super::Kind::{self, *};
use super::{StateHash, history, replicas};
use crate::history::{Event, Message, Op, Outcome, Token};

fn message(token: Token, claim: Option<&str>) -> Message {
    Message { id: format!("m{token}"), token: Some(token), claim: claim.map(str::to_owned) }
}

fn found(tokens: &[Token], claim: Option<&str>) -> Outcome {
    Outcome::Messages(tokens.iter().map(|&token| message(token, claim)).collect())
}

/// Takes 10 ms.
fn event(start_ms: u64, op: Op, outcome: Outcome) -> Event {
    Event { start: start_ms * 1000, end: (start_ms + 10) * 1000, node: 1, queue: "jobs".into(), op, outcome }
}

fn post(ms: u64, tokens: &[Token]) -> Event {
    event(ms, Op::Post { tokens: tokens.to_vec(), body_bytes: 0 }, found(tokens, None))
}

/// For 2 s, and with room for no more than it got.
fn claim(ms: u64, id: &str, tokens: &[Token]) -> Event {
    event(ms, Op::Claim { limit: tokens.len().max(1), ttl_s: 2 }, found(tokens, Some(id)))
}

fn delete(ms: u64, token: Token, claim: &str) -> Event {
    event(ms, Op::Delete { message: message(token, None), claim: claim.into() }, Outcome::Done)
}

fn release(ms: u64, claim: &str) -> Event {
    event(ms, Op::Release { claim: claim.into() }, Outcome::Done)
}

fn read(ms: u64, token: Token, tokens: &[Token]) -> Event {
    event(ms, Op::Read { message: message(token, None) }, found(tokens, None))
}

fn list(ms: u64, tokens: &[Token]) -> Event {
    event(ms, Op::List, found(tokens, None))
}

fn unanswered(event: Event) -> Event {
    Event { outcome: Outcome::Unknown(String::new()), ..event }
}

fn refused(event: Event) -> Event {
    Event { outcome: Outcome::Unavailable(String::new()), ..event }
}

fn denied(event: Event) -> Event {
    Event { outcome: Outcome::Denied, ..event }
}

#[track_caller]
fn expect(kinds: &[Kind], events: &[Event]) {
    let verdict = history(events);
    assert_eq!(verdict.anomalies.keys().copied().collect::<Vec<_>>(), kinds, "{verdict}");
}

#[test]
fn an_acknowledged_message_must_stay() {
    expect(&[Lost], &[post(0, &[1, 2]), list(100, &[2])]);
    expect(&[], &[unanswered(post(0, &[1])), list(100, &[])]);
    expect(&[], &[post(0, &[1]), claim(20, "a", &[1]), unanswered(delete(40, 1, "a")), list(100, &[])]);
}

#[test]
fn a_message_that_was_seen_must_stay() {
    expect(&[Lost], &[unanswered(post(0, &[1])), list(50, &[1]), list(100, &[])]);
}

#[test]
fn a_message_must_have_been_posted() {
    expect(&[Invented], &[list(0, &[1])]);
    expect(&[Invented], &[list(0, &[1]), post(100, &[1])]);
    let garbled = Message { token: None, ..message(1, None) };
    expect(&[Invented], &[unanswered(post(0, &[1])), event(100, Op::List, Outcome::Messages(vec![garbled]))]);
}

#[test]
fn an_id_is_not_given_out_twice() {
    let reused = Outcome::Messages(vec![Message { token: Some(2), ..message(1, None) }]);
    expect(&[Invented], &[post(0, &[1]), Event { outcome: reused, ..post(20, &[2]) }]);
}

#[test]
fn a_post_stores_its_message_once() {
    let copy = Message { id: "copy".into(), ..message(1, None) };
    expect(&[Duplicated], &[post(0, &[1]), event(100, Op::List, Outcome::Messages(vec![copy]))]);
    expect(&[Duplicated], &[post(0, &[1]), list(100, &[1, 1])]);
}

#[test]
fn a_deleted_message_stays_away() {
    let read_at = |ms| [post(0, &[1]), claim(20, "a", &[1]), delete(40, 1, "a"), read(ms, 1, &[1])];
    expect(&[BackAfterDelete], &read_at(60));
    expect(&[], &read_at(45));
}

#[test]
fn a_read_sees_an_earlier_post() {
    expect(&[StaleRead], &[post(0, &[1]), read(20, 1, &[]), list(100, &[1])]);
    expect(&[], &[post(0, &[1]), read(5, 1, &[]), list(100, &[1])]);
}

#[test]
fn a_refused_request_has_no_effect() {
    expect(&[UntruthfulRefusal], &[refused(post(0, &[1])), list(100, &[1])]);
    expect(&[], &[unanswered(post(0, &[1])), list(100, &[1])]);
    expect(&[Lost], &[post(0, &[1]), claim(20, "a", &[1]), refused(delete(40, 1, "a")), list(100, &[])]);
    expect(&[NotOldestFirst], &[post(0, &[1]), refused(claim(20, "a", &[1])), claim(40, "b", &[])]);
}

#[test]
fn claims_do_not_overlap() {
    let (posted, held) = (post(0, &[1]), claim(20, "a", &[1]));
    expect(&[OverlappingClaims], &[posted.clone(), held.clone(), claim(1000, "b", &[1])]);
    expect(&[OverlappingClaims], &[posted.clone(), held.clone(), refused(release(40, "a")), claim(60, "b", &[1])]);
    expect(&[], &[posted.clone(), held.clone(), unanswered(release(40, "a")), claim(60, "b", &[1])]);
    expect(&[], &[posted, held, claim(2020, "b", &[1])]);
}

#[test]
fn a_claim_that_is_over_deletes_nothing() {
    let (posted, held) = (post(0, &[1]), claim(20, "a", &[1]));
    expect(&[DeleteWithExpiredClaim], &[posted.clone(), held.clone(), delete(3000, 1, "a")]);
    expect(&[DeleteWithExpiredClaim], &[posted.clone(), held.clone(), release(40, "a"), delete(60, 1, "a")]);
    expect(&[DeleteWithExpiredClaim], &[posted.clone(), held.clone(), claim(2020, "b", &[1]), delete(2040, 1, "a")]);
    expect(&[], &[posted.clone(), held.clone(), denied(delete(3000, 1, "a"))]);
    expect(&[], &[posted, held, claim(2500, "b", &[1]), delete(2600, 1, "b"), delete(3000, 1, "a")]);
}

#[test]
fn a_live_claim_may_delete() {
    expect(&[ClaimEndedEarly], &[post(0, &[1]), claim(20, "a", &[1]), denied(delete(40, 1, "a"))]);
}

#[test]
fn claims_take_the_oldest() {
    expect(&[NotOldestFirst], &[post(0, &[1]), post(20, &[2]), claim(40, "a", &[2])]);
    expect(&[NotOldestFirst], &[post(0, &[1, 2]), claim(40, "a", &[2, 1])]);
    expect(&[], &[post(0, &[1]), post(5, &[2]), claim(40, "a", &[2])]);
    expect(&[], &[post(0, &[1, 2]), claim(40, "a", &[2]), claim(45, "b", &[1])]);
}

#[test]
fn an_expired_claim_frees_its_messages() {
    expect(&[NotOldestFirst], &[post(0, &[1]), claim(20, "a", &[1]), claim(3000, "b", &[])]);
    expect(&[], &[post(0, &[1]), claim(20, "a", &[1]), claim(1000, "b", &[])]);
}

#[test]
fn an_unanswered_claim_hides_messages_only_for_its_ttl() {
    let claim_at = |ms| [post(0, &[1]), unanswered(claim(20, "a", &[1])), post(40, &[2]), claim(ms, "b", &[2])];
    expect(&[], &claim_at(1000));
    expect(&[NotOldestFirst], &claim_at(3000));
}

#[test]
fn a_short_history_needs_one_order_for_all_its_answers() {
    let lists = |second: &[Token]| {
        [post(0, &[1]), unanswered(post(5, &[2])), list(20, &[1, 2]), list(40, second)]
            .map(|event| Event { queue: "short-1".into(), ..event })
    };
    expect(&[NotLinearizable], &lists(&[2, 1]));
    expect(&[], &lists(&[1, 2]));
}

#[test]
fn an_invalid_reply_is_reported() {
    expect(&[InvalidReply], &[Event { outcome: Outcome::Invalid("500".into()), ..post(0, &[1]) }]);
}

#[test]
fn replicas_at_one_index_are_equal() {
    let at = |index, hash: &str| StateHash { index, hash: hash.into() };
    assert!(replicas(&[(1, at(7, "x")), (2, at(8, "y")), (3, at(7, "z"))]).anomalies.contains_key(&ReplicasDiffer));
    assert!(replicas(&[(1, at(7, "x")), (2, at(8, "y")), (3, at(7, "x"))]).anomalies.is_empty());
}
