//! A message exists once, from its first send to its delete.

use super::*;

fn with_another_id(event: Event) -> Event {
    altered(event, |message| message.id = "another".into())
}

#[test]
fn an_empty_queue_has_had_a_delete_for_each_message() {
    expect(&[Lost], &[send(0, &[1]), count(20, 0)]);
    expect(&[Lost], &standard(vec![send(0, &[1]), count(20, 0)]));
    expect(
        &[Lost],
        &held([denied(delete(3000, 1, "a")), count(4000, 0)]),
    );
    expect(
        &[Lost],
        &[
            unanswered(send(0, &[1])),
            receive(20, "a", &[1]),
            count(40, 0),
        ],
    );

    expect(&[], &[send(0, &[1]), count(20, 1)]);
    expect(&[], &[send(0, &[1]), count(5, 0)]);
    expect(&[], &[unanswered(send(0, &[1])), count(20, 0)]);
    expect(&[], &held([delete(40, 1, "a"), count(60, 0)]));
    expect(&[], &held([unanswered(delete(40, 1, "a")), count(60, 0)]));
}

#[test]
fn a_message_was_sent_and_has_an_id_of_its_own() {
    let unsent = Event {
        outcome: Outcome::NotSent,
        ..send(0, &[1])
    };
    let damaged = altered(receive(20, "a", &[1]), |message| message.token = None);
    let under_m1 = altered(send(20, &[2]), |message| message.id = "m1".into());

    expect(&[Invented], &[unsent, receive(20, "a", &[1])]);
    expect(&[Invented], &[receive(0, "a", &[1]), send(20, &[1])]);
    expect(&[Invented], &[send(0, &[1]), damaged]);
    expect(&[Invented], &[send(0, &[1]), under_m1]);
    expect(&[], &[receive(0, "a", &[1]), send(5, &[1])]);
}

#[test]
fn a_repeated_send_stores_nothing() {
    let renumbered = altered(send(20, &[1]), |message| message.sequence_number = Some(9));
    expect(&[NotDeduplicated], &[send(0, &[1]), renumbered]);
    expect(
        &[NotDeduplicated],
        &held([delete(40, 1, "a"), with_another_id(send(60, &[1]))]),
    );
    expect(
        &[NotDeduplicated],
        &[
            unanswered(send(0, &[1])),
            send(20, &[1]),
            with_another_id(receive(40, "a", &[1])),
        ],
    );
    expect(&[], &held([delete(40, 1, "a"), send(60, &[1])]));
}

#[test]
fn one_send_to_a_standard_queue_stores_one_copy() {
    let again = receive(3000, "b", &[1]);
    expect(&[], &standard(held([again.clone()])));
    expect(&[Duplicated], &standard(held([with_another_id(again)])));
}

#[test]
fn a_deleted_message_stays_away() {
    let after = |delete| held([delete, receive(3000, "b", &[1])]);
    expect(&[BackAfterDelete], &after(delete(40, 1, "a")));
    expect(&[], &after(unanswered(delete(40, 1, "a"))));
}
