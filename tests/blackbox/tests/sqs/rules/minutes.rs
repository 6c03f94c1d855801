//! The rules that take minutes or hours. Those pass while the node is down, by way of libfaketime.

use quorate_harness::Node;

use super::fake_clock::{Faked, fake_clocks, set_clock};
use super::*;

async fn node_with_clock() -> Node {
    let mut node = Node::new(1, &with_patience(&[]));
    fake_clocks(&mut node, Faked::WallClock, 0);
    node.start();
    node.wait_until_ready().await;
    node
}

/// Starts the node again with its clock this far ahead of the real one.
async fn skip_to(node: &mut Node, offset_s: i64) {
    node.kill();
    set_clock(node, offset_s);
    node.start();
    node.wait_until_ready().await;
}

#[tokio::test]
async fn deduplication_and_attempts_last_five_minutes_and_a_receive_twelve_hours() {
    let mut node = node_with_clock().await;
    let sqs = Sqs::open(&node);
    let queue = create(&sqs, "jobs.fifo", json!({})).await;
    let first = send_with_ids(&queue, "first", "a", "once").await;
    let held = attempt(&queue, "try").await;

    skip_to(&mut node, 150).await;
    let duplicate = send_with_ids(&queue, "second", "b", "once").await;
    assert_eq!(duplicate["MessageId"], first["MessageId"]);
    assert_eq!(
        attempt(&queue, "try").await[0]["ReceiptHandle"],
        handle(&held[0])
    );

    skip_to(&mut node, 301).await;
    send_with_ids(&queue, "third", "b", "once").await;
    assert_eq!(bodies(&attempt(&queue, "try").await), ["third"]);

    let too_long = try_change(&queue, handle(&held[0]), 43_100).await;
    too_long.fails(INVALID).naming(&["VisibilityTimeout"]);
    queue.change_visibility(&held[0], 42_000).await;
    skip_to(&mut node, 41_000).await;
    assert_eq!(bodies(&take(&queue, 10).await), ["third"]);
}

#[tokio::test]
async fn a_new_retention_reaches_stored_messages_and_holding_one_does_not_extend_it() {
    let mut node = node_with_clock().await;
    let sqs = Sqs::open(&node);
    let mut queues = Vec::new();
    for (name, from, to) in [
        ("same", 600, 600),
        ("shorter", 7200, 600),
        ("longer", 600, 7200),
    ] {
        let retention = |seconds: u32| json!({"MessageRetentionPeriod": seconds.to_string()});
        let queue = create(&sqs, name, retention(from)).await;
        queue.send("held").await;
        queue
            .change_visibility(&queue.receive_one().await, 7200)
            .await;
        queue.send("free").await;
        queue.set_attributes(retention(to)).await;
        queues.push(queue);
    }

    skip_to(&mut node, 601).await;
    assert_eq!(queues[0].counts().await, [0, 0, 0]);
    assert_eq!(queues[1].counts().await, [0, 0, 0]);
    assert_eq!(queues[2].counts().await, [1, 1, 0]);

    // They are older than this already.
    queues[2]
        .set_attributes(json!({"MessageRetentionPeriod": "60"}))
        .await;
    assert!(take(&queues[2], 10).await.is_empty());
    assert_eq!(queues[2].counts().await, [0, 0, 0]);
}

#[tokio::test]
async fn a_dead_letters_retention_counts_from_its_send_or_in_fifo_from_its_move() {
    let mut node = node_with_clock().await;
    let sqs = Sqs::open(&node);
    let mut pairs = Vec::new();
    for ending in ["", ".fifo"] {
        let retention = json!({"MessageRetentionPeriod": "2000"});
        let dead = create(&sqs, &format!("dead{ending}"), retention).await;
        let policy = json!({"RedrivePolicy": dead.redrive_policy(1).await});
        let queue = create(&sqs, &format!("jobs{ending}"), policy).await;
        if ending.is_empty() {
            queue.send("a").await;
        } else {
            send_with_ids(&queue, "a", "g", "d").await;
        }
        queue.receive_one().await;
        pairs.push((queue, dead));
    }

    skip_to(&mut node, 1000).await;
    for (queue, dead) in &pairs {
        assert!(take(queue, 10).await.is_empty());
        assert_eq!(dead.counts().await, [1, 0, 0]);
    }

    let [(_, standard), (_, fifo)] = &pairs[..] else {
        unreachable!()
    };
    skip_to(&mut node, 2001).await;
    assert_eq!(standard.counts().await, [0, 0, 0]);
    assert_eq!(fifo.counts().await, [1, 0, 0]);
    skip_to(&mut node, 4000).await;
    assert_eq!(fifo.counts().await, [0, 0, 0]);
}
