//! A FIFO queue keeps the order of each group.

use super::*;

#[test]
fn sequence_numbers_follow_the_sends() {
    expect(&[FifoOutOfOrder], &[send(0, &[2]), send(20, &[1])]);
    expect(&[FifoOutOfOrder], &[send(0, &[2, 1])]);
    let numbered_1 = altered(send(20, &[2]), |message| message.sequence_number = Some(1));
    expect(&[FifoOutOfOrder], &[send(0, &[1]), numbered_1]);

    expect(&[], &[send(0, &[2]), send(5, &[1])]);
    expect(&[], &[send(0, &[2]), send_to_group(20, 8, &[1])]);
    expect(
        &[],
        &[unanswered(send(0, &[2])), send(20, &[1]), send(40, &[2])],
    );
}

#[test]
fn a_receive_lists_a_group_from_its_first_message() {
    let getting = |tokens| vec![send(0, &[1, 2, 3]), receive(20, "a", tokens)];
    expect(&[FifoOutOfOrder], &getting(&[2]));
    expect(&[FifoOutOfOrder], &getting(&[1, 3]));
    expect(&[FifoOutOfOrder], &getting(&[2, 1]));

    expect(&[], &getting(&[1, 2]));
    expect(&[], &standard(getting(&[2, 1])));
}

#[test]
fn the_numbers_order_sends_that_overlapped() {
    let getting = |tokens| [send(0, &[2]), send(5, &[1]), receive(20, "a", tokens)];
    expect(&[FifoOutOfOrder], &getting(&[2]));
    expect(&[], &getting(&[1]));
}

#[test]
fn a_message_blocks_its_group_until_its_delete() {
    let second = || send(40, &[2]);
    let next = || receive(4000, "b", &[2]);
    expect(&[FifoOutOfOrder], &held([second(), receive(60, "b", &[2])]));
    expect(
        &[FifoOutOfOrder],
        &held([second(), denied(delete(3000, 1, "a")), next()]),
    );

    expect(&[], &held([second(), delete(60, 1, "a"), next()]));
    expect(
        &[],
        &held([second(), unanswered(delete(60, 1, "a")), next()]),
    );
    expect(&[], &held([send_to_group(40, 8, &[2]), next()]));
}
