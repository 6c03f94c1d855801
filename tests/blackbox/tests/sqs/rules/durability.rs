//! What SQS stores outlasts a leader, a restart and the loss of the cluster.

use std::cell::Cell;

use quorate_harness::{Node, run};

use super::*;

/// A FIFO queue with one message deleted, one in flight, and one behind that.
struct Fixture {
    queue: Queue,
    deleted: Value,
    held: Vec<Value>,
    attributes: Value,
}

impl Fixture {
    async fn new(node: &Node) -> Self {
        let sqs = Sqs::open(node);
        let dead = create_fifo(&sqs, "dead.fifo").await;
        let policy = json!({"RedrivePolicy": dead.redrive_policy(5).await});
        let queue = create(&sqs, "jobs.fifo", policy).await;
        queue
            .call("TagQueue", json!({"Tags": {"team": "billing"}}))
            .await
            .ok();

        let deleted = send_with_ids(&queue, "deleted", "g", "1").await;
        queue.delete(&queue.receive_one().await).await;
        send_with_ids(&queue, "held", "g", "2").await;
        let held = attempt(&queue, "try").await;
        send_with_ids(&queue, "behind", "g", "3").await;
        Self {
            attributes: queue.attributes().await,
            queue,
            deleted,
            held,
        }
    }

    async fn assert_intact(&self, node: &Node) {
        let queue = self.queue.at(node);
        assert_eq!(queue.attributes().await, self.attributes);
        let tags = queue.call("ListQueueTags", json!({})).await.ok();
        assert_eq!(tags["Tags"], json!({"team": "billing"}));

        assert_eq!(
            send_with_ids(&queue, "deleted", "g", "1").await,
            self.deleted
        );
        assert!(take(&queue, 10).await.is_empty());
        let repeated = attempt(&queue, "try").await;
        assert_eq!(bodies(&repeated), ["held"]);
        for name in ["MessageId", "ReceiptHandle"] {
            assert_eq!(repeated[0][name], self.held[0][name]);
        }
    }

    async fn assert_group_goes_on(&self, node: &Node) {
        let queue = self.queue.at(node);
        send_with_ids(&queue, "new", "g", "4").await;
        queue.delete(&self.held[0]).await;

        let messages = take(&queue, 10).await;
        assert_eq!(bodies(&messages), ["behind", "new"]);
        let number = |message| {
            attribute(message, "SequenceNumber")
                .parse::<u128>()
                .unwrap()
        };
        assert!(number(&messages[0]) < number(&messages[1]));
    }
}

#[tokio::test]
async fn deduplication_attempts_and_handles_outlast_a_failover_and_a_restart() {
    let mut cluster = open_cluster(&[]).await;
    let fixture = Fixture::new(&cluster[cluster.leader().await]).await;

    for survivor in kill_leader(&mut cluster).await {
        fixture.assert_intact(&cluster[survivor]).await;
    }

    cluster.kill_all();
    cluster.start_all().await;
    for node in cluster.iter() {
        fixture.assert_intact(node).await;
    }
    fixture.assert_group_goes_on(&cluster[0]).await;
    cluster.assert_replicas_equal().await;
}

#[tokio::test]
async fn they_outlast_a_backup_and_a_restore() {
    let mut old = open_node(&[]).await;
    let fixture = Fixture::new(&old).await;
    let file = old.root().join("backup").display().to_string();
    run(&["backup", &file, "--url", &old.url()])
        .await
        .succeeded();
    old.kill();

    for flags in [&[][..], &["--extend-ttls"]] {
        let mut new = Node::new(1, &with_patience(&[]));
        let data_dir = new.data_dir().display().to_string();
        let restore = ["restore", &file, "--data-dir", &data_dir];
        run(&[&restore, flags].concat()).await.succeeded();
        new.start();
        new.wait_until_ready().await;

        fixture.assert_intact(&new).await;
        fixture.assert_group_goes_on(&new).await;
    }
}

/// The queue is a standard one, so no deduplication can hide a send that was applied twice.
#[tokio::test]
async fn the_clients_of_survivors_see_only_a_pause_when_the_leader_dies() {
    const COUNT: usize = 90;
    let mut cluster = open_cluster(&[]).await;
    let leader = cluster.leader().await;
    let sender = create(&Sqs::open(&cluster[(leader + 1) % 3]), "jobs", json!({})).await;
    let worker = sender.at(&cluster[(leader + 2) % 3]);

    let sent = Cell::new(0);
    let sending = async {
        for number in 0..COUNT {
            sender.send(&number.to_string()).await;
            sent.set(number + 1);
            if number == COUNT / 3 {
                cluster[leader].kill();
            }
        }
    };
    let working = async {
        let mut received = Vec::new();
        while received.len() < COUNT {
            let was_all_sent = sent.get() == COUNT;
            let input = json!({"WaitTimeSeconds": 5, "AttributeNames": ["All"]});
            let messages = worker.receive(input).await;
            assert!(
                !messages.is_empty() || !was_all_sent,
                "only got {received:?}"
            );

            for message in messages {
                assert_eq!(attribute(&message, "ApproximateReceiveCount"), "1");
                worker.delete(&message).await;
                received.push(text(&message["Body"]).parse::<usize>().unwrap());
            }
        }
        received
    };

    let ((), received) = tokio::join!(sending, working);
    assert_eq!(received, Vec::from_iter(0..COUNT));
    assert_eq!(worker.counts().await, [0, 0, 0]);
}
