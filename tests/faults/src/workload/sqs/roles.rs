//! What the SQS clients do. Each is a row in the table of all roles.

use std::time::Duration;

use rand::RngExt;

use crate::history::sqs::{Action, Entry, Receipt};
use crate::history::{NodeId, Op, Outcome, SECOND, Time};
use crate::queues::{SQS_FIFO_QUEUE, SQS_STANDARD_QUEUE, is_fifo, sqs_late_queue};
use crate::workload::session::Session;

/// How long after a send it may be repeated. That spans several faults, and is so far within the
/// five minutes of deduplication that no stall takes a repeat past them.
const REPEAT_WITHIN: Time = 20 * SECOND;
/// Surely past a visibility timeout of one second, whatever the clocks.
const PAST_THE_TIMEOUT: Duration = Duration::from_millis(1400);

async fn call(session: &mut Session, node: NodeId, queue: &str, action: Action) -> Outcome {
    session.call(node, queue, Op::Sqs(action)).await
}

/// One message or a batch, in a few groups that change over time.
fn new_entries(session: &mut Session) -> Vec<Entry> {
    let count = [1, 1, 1, 2, 3, 10][session.rng.random_range(0..6)];
    (0..count).map(|_| new_entry(session)).collect()
}

fn new_entry(session: &mut Session) -> Entry {
    let token = session.next_number();
    Entry {
        token,
        group: Some(token / 500 + session.rng.random_range(0..4)),
    }
}

/// Nothing is sent twice, so any duplicate is the server's. Half of the messages have a tenant.
pub async fn send_standard(session: &mut Session, node: NodeId) {
    let mut entries = new_entries(session);
    for entry in &mut entries {
        entry.group = entry.group.filter(|_| session.rng.random());
    }
    call(session, node, SQS_STANDARD_QUEUE, Action::Send { entries }).await;
}

/// Sends new messages, now and then to two nodes at once, or repeats an earlier send. As an SDK
/// does, it also repeats one that failed.
pub async fn send_fifo(session: &mut Session, node: NodeId) {
    let queue = SQS_FIFO_QUEUE;
    if session.rng.random_ratio(1, 3)
        && let Some(mut entries) = earlier_send(session)
    {
        if entries.len() < 10 && session.rng.random() {
            entries.push(new_entry(session));
        }
        call(session, node, queue, Action::Send { entries }).await;
        return;
    }

    let entries = new_entries(session);
    let now = session.shared.history.now();
    session.fifo_sends.push((now, entries.clone()));
    let send = Action::Send { entries };
    let other = session.any_node(node);

    if session.rng.random_ratio(1, 4) {
        let mut twin = Session::new(session.shared.clone(), 0);
        tokio::join!(
            call(session, node, queue, send.clone()),
            call(&mut twin, other, queue, send)
        );
    } else if call(session, node, queue, send.clone()).await.is_error() {
        call(session, other, queue, send).await;
    }
}

/// Gives a send whole, so that its messages have one order whichever try stores them.
fn earlier_send(session: &mut Session) -> Option<Vec<Entry>> {
    let now = session.shared.history.now();
    let sends = &mut session.fifo_sends;
    sends.retain(|(time, _)| now < time + REPEAT_WITHIN);
    if sends.is_empty() {
        return None;
    }
    Some(sends[session.rng.random_range(0..sends.len())].1.clone())
}

/// Mostly deletes what it receives, on any node. Now and then it lets the messages time out, frees
/// them, hides them for longer, or deletes only some.
pub async fn work(session: &mut Session, node: NodeId, queue: &str) {
    let mut receipts = receive(session, node, queue).await;
    if receipts.is_empty() {
        return;
    }

    let action = match session.rng.random_range(0..12) {
        0 => return,
        draw @ (1 | 2) => {
            // The rest stay as they are, so a group can have both free and hidden messages.
            receipts.truncate(session.rng.random_range(1..=receipts.len()));
            Action::Change {
                receipts,
                visibility_s: if draw == 1 { 0 } else { 3 },
            }
        }
        3 => Action::Delete {
            receipts: receipts.split_off(receipts.len() / 2),
        },
        _ => Action::Delete { receipts },
    };
    let node = session.any_node(node);
    call(session, node, queue, action).await;
}

/// One receive in four from a FIFO queue has an attempt id, and is tried twice.
async fn receive(session: &mut Session, node: NodeId, queue: &str) -> Vec<Receipt> {
    let is_repeated = is_fifo(queue) && session.rng.random_ratio(1, 4);
    let receive = Action::Receive {
        limit: session.rng.random_range(1..=10),
        visibility_s: session.rng.random_range(1..=2),
        wait_s: session.rng.random_ratio(1, 4).into(),
        attempt: is_repeated.then(|| session.next_number()),
    };

    let mut outcome = call(session, node, queue, receive.clone()).await;
    if is_repeated {
        let other = session.any_node(node);
        outcome = call(session, other, queue, receive).await;
    }
    outcome.receipts()
}

/// Outlasts a visibility timeout twice. The first time its delete must be refused. The second time
/// it has lengthened the timeout, so the message must stay hidden. The queue is its own, or another
/// worker would delete the message first.
pub async fn straggle(session: &mut Session, node: NodeId) {
    let queue = &sqs_late_queue(node);
    let receive = Action::Receive {
        limit: 1,
        visibility_s: 1,
        wait_s: 0,
        attempt: None,
    };
    let other = session.any_node(node);

    let receipts = call(session, node, queue, receive.clone()).await.receipts();
    if receipts.is_empty() {
        let entries = vec![new_entry(session)];
        call(session, node, queue, Action::Send { entries }).await;
        return;
    }
    tokio::time::sleep(PAST_THE_TIMEOUT).await;
    call(session, other, queue, Action::Delete { receipts }).await;

    let receipts = call(session, node, queue, receive.clone()).await.receipts();
    if receipts.is_empty() {
        return;
    }
    let lengthen = Action::Change {
        receipts: receipts.clone(),
        visibility_s: 3,
    };
    call(session, other, queue, lengthen).await;
    tokio::time::sleep(PAST_THE_TIMEOUT).await;
    call(session, node, queue, receive).await;
    // A delete without an answer leaves all later ones in doubt, so each round has a new message.
    call(session, node, queue, Action::Delete { receipts }).await;
}
