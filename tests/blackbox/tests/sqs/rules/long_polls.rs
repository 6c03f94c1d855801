//! Long polls: what wakes them, how long they last, and that they write nothing.

use std::time::{Duration, Instant};

use futures::future::join_all;
use quorate_harness::{Cluster, Node};

use super::*;

const WAIT: Duration = Duration::from_secs(20);

async fn wait_for_pollers(node: &Node, count: u64) {
    let rest = Caller::of(node);
    let are_waiting = async || rest.metric("quorate_waiting_claims").await == count;
    until("the polls wait", are_waiting).await;
}

/// Runs `cause` once a poll waits on the node, and gives the message that the poll got.
async fn woken_by(node: &Node, queue: &Queue, cause: impl Future) -> Value {
    let poll = async {
        let started = Instant::now();
        let message = queue.at(node).receive_one().await;
        // A poll looks once more at its end, so one that nothing woke would get the message too.
        assert!(started.elapsed() < WAIT, "nothing woke the poll");
        message
    };
    let causing = async {
        wait_for_pollers(node, 1).await;
        cause.await;
    };
    tokio::join!(poll, causing).0
}

#[tokio::test]
async fn all_that_makes_a_message_ready_wakes_a_poll_on_another_node() {
    let cluster = open_cluster(&[]).await;
    let here = &cluster[cluster.follower().await];
    let there = Sqs::open(&cluster[cluster.leader().await]);

    let dead = create(&there, "dead", json!({})).await;
    let queue = create(&there, "jobs", json!({})).await;
    let sent = woken_by(here, &queue, queue.send("sent")).await;
    assert_eq!(sent["Body"], "sent");

    let delayed = queue.send_with("delayed", json!({"DelaySeconds": 1}));
    assert_eq!(woken_by(here, &queue, delayed).await["Body"], "delayed");

    // By the change itself, and then by the end of a timeout.
    for timeout_s in [0, 1] {
        let change = queue.change_visibility(&sent, timeout_s);
        assert_eq!(woken_by(here, &queue, change).await["Body"], "sent");
    }

    let policy = json!({"RedrivePolicy": dead.redrive_policy(1).await});
    queue.set_attributes(policy).await;
    queue.change_visibility(&sent, 0).await;
    assert_eq!(woken_by(here, &dead, take(&queue, 1)).await["Body"], "sent");

    let fifo = create_fifo(&there, "jobs.fifo").await;
    send_grouped(&fifo, &["a1", "a2"]).await;
    let first = fifo.receive_one().await;
    assert_eq!(
        woken_by(here, &fifo, fifo.delete(&first)).await["Body"],
        "a2"
    );
}

#[tokio::test]
async fn a_poll_whose_client_has_gone_takes_nothing() {
    let node = open_node(&[]).await;
    let queue = create(&Sqs::open(&node), "jobs", json!({})).await;
    let started = Instant::now();
    tokio::select! {
        message = queue.receive_one() => panic!("{message} came from an empty queue"),
        () = wait_for_pollers(&node, 1) => {}
    }
    wait_for_pollers(&node, 0).await;
    assert!(started.elapsed() < WAIT, "the poll ran to its end");

    queue.send("a").await;
    let message = queue.receive_one().await;
    assert_eq!(attribute(&message, "ApproximateReceiveCount"), "1");
}

async fn log_length(cluster: &Cluster) -> u64 {
    let status = cluster[cluster.leader().await].status().await;
    status["log_last_index"].as_u64().unwrap()
}

#[tokio::test]
async fn polls_that_find_nothing_last_their_whole_wait_and_write_nothing() {
    let cluster = open_cluster(&[]).await;
    let sqs = Sqs::open(&cluster[0]);
    let empty = create(
        &sqs,
        "empty",
        json!({"ReceiveMessageWaitTimeSeconds": "20"}),
    )
    .await;
    let busy = create(&sqs, "busy", json!({})).await;
    busy.send("held").await;
    busy.send_with("delayed", json!({"DelaySeconds": 900}))
        .await;
    busy.receive_one().await;
    let blocked = create_fifo(&sqs, "blocked.fifo").await;
    send_grouped(&blocked, &["a1", "a2"]).await;
    blocked.receive_one().await;
    let before = log_length(&cluster).await;

    // The first waits as long as its queue says.
    let long_polls = [
        (&empty, json!({})),
        (&busy, json!({"WaitTimeSeconds": 20})),
        (
            &blocked,
            json!({"WaitTimeSeconds": 20, "ReceiveRequestAttemptId": "long"}),
        ),
    ];
    let long_polls = long_polls.into_iter().zip(cluster.iter());
    let long_polls = long_polls.map(async |((queue, input), node)| {
        let started = Instant::now();
        assert_eq!(
            queue.at(node).call("ReceiveMessage", input).await.ok(),
            json!({})
        );
        assert!(started.elapsed() >= WAIT, "{} was cut off", queue.name);
    });

    let short_polls = async {
        for round in 0..30 {
            let client = &sqs.at(&cluster[round % 3]).both()[round % 2];
            let at_once = json!({"WaitTimeSeconds": 0});
            assert!(empty.through(client).receive(at_once).await.is_empty());
            assert!(take(&busy.through(client), 10).await.is_empty());
            assert!(attempt(&blocked.through(client), "short").await.is_empty());
        }
    };
    tokio::join!(join_all(long_polls), short_polls);
    assert_eq!(log_length(&cluster).await, before);
}
