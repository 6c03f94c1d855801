//! A message has one holder within its visibility timeout, and only that one is obeyed.

use super::*;

#[test]
fn a_hidden_message_is_not_received() {
    let again = |ms| receive(ms, "b", &[1]);
    expect(&[ReceivedWhileHidden], &held([again(25)]));
    expect(&[ReceivedWhileHidden], &held([again(1000)]));
    expect(&[ReceivedWhileHidden], &standard(held([again(1000)])));
    expect(&[], &held([again(2000)]));
}

#[test]
fn a_change_sets_the_timeout_from_its_own_time() {
    let after = |change, ms| held([change, receive(ms, "b", &[1])]);
    let longer = change(1000, 1, "a", 3);
    expect(&[ReceivedWhileHidden], &after(longer.clone(), 3500));
    expect(
        &[ReceivedWhileHidden],
        &standard(after(longer.clone(), 3500)),
    );
    expect(&[], &after(longer.clone(), 4000));
    expect(&[], &after(unanswered(longer), 3500));

    expect(&[], &after(change(40, 1, "a", 0), 60));
    expect(&[], &after(unanswered(change(40, 1, "a", 0)), 60));
    expect(&[ReceivedWhileHidden], &after(change(40, 1, "a", 1), 60));
}

#[test]
fn only_in_a_standard_queue_can_an_old_handle_free_a_message() {
    let events = held([
        unanswered(change(40, 1, "a", 0)),
        receive(3000, "b", &[1]),
        receive(3020, "c", &[1]),
    ]);
    expect(&[ReceivedWhileHidden], &events);
    expect(&[], &standard(events));
}

#[test]
fn a_repeated_attempt_gets_the_same_messages_and_handles() {
    let repeated = |repeat| [send(0, &[1]), attempt(20, "a", &[1]), repeat];
    expect(&[], &repeated(attempt(40, "a", &[1])));
    expect(&[RepeatDiffers], &repeated(attempt(40, "a", &[])));
    expect(
        &[RepeatDiffers, ReceivedWhileHidden],
        &repeated(attempt(40, "b", &[1])),
    );
    expect(&[ReceivedWhileHidden], &repeated(receive(40, "a", &[1])));

    let deleted = repeated(delete(40, 1, "a"));
    expect(&[], &[&deleted[..], &[attempt(60, "a", &[])]].concat());
    expect(
        &[],
        &[attempt(0, "a", &[]), send(20, &[1]), attempt(40, "a", &[1])],
    );
}

#[test]
fn a_live_receipt_is_accepted() {
    let late = || denied(delete(3000, 1, "a"));
    expect(&[ReceiptRefused], &held([denied(delete(40, 1, "a"))]));
    expect(&[ReceiptRefused], &held([denied(change(40, 1, "a", 0))]));
    expect(&[ReceiptRefused], &held([change(1000, 1, "a", 3), late()]));
    expect(&[ReceiptRefused], &standard(held([late()])));

    expect(&[], &held([late()]));
    expect(
        &[],
        &held([delete(40, 1, "a"), denied(change(60, 1, "a", 0))]),
    );
}

#[test]
fn a_fifo_queue_refuses_a_receipt_that_has_run_out() {
    let late = || delete(3000, 1, "a");
    expect(&[ExpiredReceiptAccepted], &held([late()]));
    expect(&[ExpiredReceiptAccepted], &held([change(3000, 1, "a", 3)]));

    expect(&[], &standard(held([late()])));
    expect(&[], &held([delete(2200, 1, "a")]));
    expect(&[], &held([unanswered(change(40, 1, "a", 3)), late()]));
    expect(&[], &held([unanswered(delete(40, 1, "a")), late()]));
    expect(
        &[],
        &[
            send(0, &[1]),
            unanswered(attempt(20, "a", &[])),
            attempt(40, "a", &[1]),
            late(),
        ],
    );
}
