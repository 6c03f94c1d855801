//! StartMessageMoveTask, ListMessageMoveTasks and CancelMessageMoveTask.

use std::time::Instant;

use quorate_harness::eventually;

use super::*;

const NOT_FOUND: &str = "ResourceNotFoundException";
const RATE: &str = "MaxNumberOfMessagesPerSecond";
const MOVED: &str = "ApproximateNumberOfMessagesMoved";
/// Well formed, with the ARN of `json-dead` and a random UUID.
const UNKNOWN_HANDLE: &str = "\
    eyJ0YXNrSWQiOiIxMGY1NzE1Ny1mYzM4LTRkYTktYTExMy00ZGU3ZTEyZDA1ZGQiLCJzb3Vy\
    Y2VBcm4iOiJhcm46YXdzOnNxczp1cy1lYXN0LTE6MDAwMDAwMDAwMDAwOmpzb24tZGVhZCJ9";

/// A queue whose messages get one try, and its dead-letter queue.
struct Pair {
    jobs: Queue,
    dead: Queue,
}

impl Pair {
    async fn new(sqs: &Sqs, suffix: &str) -> Self {
        let name = |stem: &str| sqs.own(&format!("{stem}{suffix}"));
        let dead = sqs.create(&name("dead"), json!({})).await;
        let jobs = source_of(&dead, &name("jobs")).await;
        Self { jobs, dead }
    }

    async fn call(&self, action: &str, mut input: Value) -> SqsAnswer {
        input["SourceArn"] = self.dead.arn().await.into();
        self.dead.sqs.call(action, input).await
    }

    async fn try_start(&self, input: Value) -> SqsAnswer {
        self.call("StartMessageMoveTask", input).await
    }

    /// Starts to move everything to `jobs`, and gives the handle.
    async fn start_at(&self, rate: u64) -> Value {
        let input = json!({"DestinationArn": self.jobs.arn().await, RATE: rate});
        self.try_start(input).await.ok()["TaskHandle"].take()
    }

    async fn cancel(&self, handle: &Value) -> SqsAnswer {
        let input = json!({"TaskHandle": handle});
        self.dead.sqs.call("CancelMessageMoveTask", input).await
    }

    async fn tasks(&self, input: Value) -> Vec<Value> {
        let output = self.call("ListMessageMoveTasks", input).await.ok();
        output["Results"].as_array().cloned().unwrap_or_default()
    }

    async fn newest(&self) -> Value {
        self.tasks(json!({})).await.remove(0)
    }

    async fn ended(&self) -> Value {
        let probe = async || Some(self.newest().await).filter(|task| task["Status"] != "RUNNING");
        eventually("the task ends", probe).await
    }
}

async fn source_of(dead: &Queue, name: &str) -> Queue {
    let attributes = json!({"RedrivePolicy": dead.redrive_policy(1).await});
    dead.sqs.create(name, attributes).await
}

/// Gives the message as its one try got it.
async fn make_dead_letter(source: &Queue, body: &str) -> Value {
    let colour = json!({"colour": {"DataType": "String", "StringValue": "red"}});
    let input = json!({"MessageAttributes": colour});
    source.send_with(body, input).await;

    let message = source.receive_one().await;
    source.change_visibility(&message, 0).await;
    assert!(source.receive(json!({})).await.is_empty());
    message
}

/// Sends the numbers below `count`, which is a multiple of ten, in one group.
async fn fill(queue: &Queue, count: u64) {
    let entry = |number: u64| {
        let number = number.to_string();
        let mut entry = json!({"Id": number, "MessageBody": number});
        if queue.name.ends_with(".fifo") {
            entry["MessageGroupId"] = "g".into();
            entry["MessageDeduplicationId"] = number.into();
        }
        entry
    };
    for first in (0..count).step_by(10) {
        let input = json!({"Entries": Vec::from_iter((first..first + 10).map(entry))});
        let output = queue.call("SendMessageBatch", input).await.ok();
        assert_eq!(output.get("Failed"), None);
    }
}

/// The numbers in the queue, in the order in which they are received.
async fn drain(queue: &Queue) -> Vec<u64> {
    let mut numbers = Vec::new();
    loop {
        let messages = queue.receive(json!({"VisibilityTimeout": 600})).await;
        if messages.is_empty() {
            return numbers;
        }
        for message in messages {
            numbers.push(text(&message["Body"]).parse().unwrap());
            queue.delete(&message).await;
        }
    }
}

#[tokio::test]
async fn each_dead_letter_goes_back_to_its_own_source_as_a_new_message() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let pair = Pair::new(&sqs, "").await;
        let mail = source_of(&pair.dead, &sqs.own("mail")).await;
        let sources = [&pair.jobs, &mail];
        let mut tried = Vec::new();
        for source in sources {
            tried.push(make_dead_letter(source, &source.name).await);
        }
        let retention = json!({"MessageRetentionPeriod": "777"});
        mail.set_attributes(retention).await;
        assert!(pair.tasks(json!({})).await.is_empty());

        pair.try_start(json!({})).await.ok();
        let task = pair.ended().await;
        let started_ms = task["StartedTimestamp"].as_u64().unwrap();
        assert!(started_ms.abs_diff(now_unix_ms()) < 120_000);
        let expected = json!({
            "Status": "COMPLETED",
            "SourceArn": pair.dead.arn().await,
            MOVED: 2,
            "ApproximateNumberOfMessagesToMove": 2,
            "StartedTimestamp": started_ms,
        });
        assert_eq!(task, expected);
        assert_eq!(pair.dead.counts().await, [0, 0, 0]);

        let listing = format!("GET /v2/queues/{}/messages", mail.name);
        let listed = Caller::of(&node).call(listing).await.is(200).json();
        assert_eq!(listed["messages"][0]["ttl"], 777);

        for (source, old) in sources.into_iter().zip(tried) {
            let new = source.receive_one().await;
            assert_eq!(new["Body"], source.name);
            assert_eq!(new["MessageAttributes"], old["MessageAttributes"]);
            assert_ne!(new["MessageId"], old["MessageId"]);
            assert_eq!(new["Attributes"]["ApproximateReceiveCount"], "1");
            assert_eq!(new["Attributes"].get("DeadLetterQueueSourceArn"), None);
        }
    }
}

#[tokio::test]
async fn a_task_needs_a_dead_letter_queue_and_a_destination_of_its_type() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let pair = Pair::new(&sqs, "").await;
        let fifo = sqs.create(&sqs.own("other.fifo"), json!({})).await;
        let dead = pair.dead.arn().await;
        let missing = format!("{dead}-none");

        for (parameter, value, error_type) in [
            ("DestinationArn", json!(missing), NOT_FOUND),
            ("DestinationArn", json!("jobs"), INVALID),
            ("DestinationArn", json!(dead), INVALID),
            ("DestinationArn", json!(fifo.arn().await), INVALID),
            (RATE, json!(0), INVALID),
            (RATE, json!(501), INVALID),
        ] {
            let refusal = pair.try_start(json!({parameter: value})).await;
            refusal.fails(error_type).naming(&[parameter]);
        }
        assert!(pair.tasks(json!({})).await.is_empty());

        let input = json!({"SourceArn": pair.jobs.arn().await});
        let refusal = sqs.call("StartMessageMoveTask", input).await;
        refusal.fails(INVALID).naming(&["dead-letter queue"]);
        for action in ["StartMessageMoveTask", "ListMessageMoveTasks"] {
            for (arn, error_type) in [("", MISSING), ("dead", INVALID), (&missing, NOT_FOUND)] {
                let refusal = sqs.call(action, json!({"SourceArn": arn})).await;
                refusal.fails(error_type).naming(&["SourceArn"]);
            }
        }
    }
}

#[tokio::test]
async fn one_task_runs_at_a_time_and_what_a_cancelled_one_moved_stays_moved() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let pair = Pair::new(&sqs, "").await;
        fill(&pair.dead, 100).await;
        let handle = pair.start_at(1).await;

        let running = pair.newest().await;
        assert_eq!(running["Status"], "RUNNING");
        assert_eq!(running["TaskHandle"], handle);
        assert_eq!(running["DestinationArn"], pair.jobs.arn().await);
        assert_eq!(running[RATE], 1);
        assert_eq!(running["ApproximateNumberOfMessagesToMove"], 100);
        let second = pair.try_start(json!({})).await;
        second.fails(INVALID).naming(&["running"]);

        until("one has moved", async || pair.newest().await[MOVED] != 0).await;
        let moved = pair.cancel(&handle).await.ok()[MOVED].as_u64().unwrap();
        let cancelled = pair.newest().await;
        assert_eq!(cancelled["Status"], "CANCELLED");
        assert_eq!(cancelled[MOVED], moved);
        assert_eq!(cancelled.get("TaskHandle"), None);
        assert_eq!(pair.jobs.counts().await, [moved, 0, 0]);
        assert_eq!(pair.dead.counts().await, [100 - moved, 0, 0]);

        // The old handle does not reach the next task, which goes when its queue does.
        let next = pair.start_at(1).await;
        pair.cancel(&handle).await.fails(NOT_FOUND);
        pair.cancel(&UNKNOWN_HANDLE.into()).await.fails(NOT_FOUND);
        for malformed in ["handle", "e30="] {
            let refusal = pair.cancel(&malformed.into()).await;
            refusal.fails(INVALID).naming(&["TaskHandle"]);
        }
        assert_eq!(pair.newest().await["TaskHandle"], next);
        pair.dead.call("DeleteQueue", json!({})).await.ok();
        pair.cancel(&next).await.fails(NOT_FOUND);
        sqs.create(&pair.dead.name, json!({})).await;
        assert!(pair.tasks(json!({})).await.is_empty());
    }
}

#[tokio::test]
async fn the_last_ten_tasks_are_listed_newest_first() {
    let node = open_node(&[]).await;
    let sqs = Sqs::open(&node);
    let mut pair = Pair::new(&sqs, "").await;
    for rate in 490..=500 {
        pair.start_at(rate).await;
        assert_eq!(pair.ended().await["Status"], "COMPLETED");
    }

    for sqs in sqs.both() {
        pair.dead.sqs = sqs;
        for (input, oldest) in [
            (json!({}), 500),
            (json!({"MaxResults": 3}), 498),
            (json!({"MaxResults": 10}), 491),
        ] {
            let tasks = pair.tasks(input).await;
            let rates = Vec::from_iter(tasks.iter().map(|task| task[RATE].as_u64().unwrap()));
            assert_eq!(rates, Vec::from_iter((oldest..=500).rev()));
        }
        for limit in [0, 11] {
            let refusal = pair.call("ListMessageMoveTasks", json!({"MaxResults": limit}));
            refusal.await.fails(INVALID).naming(&["MaxResults"]);
        }
    }
}

#[tokio::test]
async fn a_task_fails_and_loses_nothing_if_a_message_has_nowhere_to_go() {
    let node = open_node(&[]).await;
    for sqs in Sqs::open(&node).both() {
        let pair = Pair::new(&sqs, "").await;
        let assert_fails_with = async |reason: &str| {
            pair.try_start(json!({})).await.ok();
            let task = pair.ended().await;
            assert_eq!(task["Status"], "FAILED");
            assert_eq!(task["FailureReason"], reason);
            assert_eq!(pair.dead.counts().await, [1, 0, 0]);
        };

        pair.dead.send("sent straight to it").await;
        assert_fails_with("CouldNotDetermineMessageSource").await;
        pair.dead.call("PurgeQueue", json!({})).await.ok();

        let gone = source_of(&pair.dead, &sqs.own("gone")).await;
        make_dead_letter(&gone, "orphan").await;
        gone.call("DeleteQueue", json!({})).await.ok();
        assert_fails_with("AWS.SimpleQueueService.NonExistentQueue").await;
        assert!(!exists(&sqs, &gone.name).await);
    }
}

#[tokio::test]
async fn a_task_keeps_its_rate_and_the_order_across_a_change_of_leader() {
    const COUNT: u64 = 60;
    const PER_SECOND: u64 = 10;
    let mut cluster = open_cluster(&[]).await;
    let follower = cluster.follower().await;
    let pair = Pair::new(&Sqs::open(&cluster[follower]), ".fifo").await;
    fill(&pair.dead, COUNT).await;

    let started = Instant::now();
    pair.start_at(PER_SECOND).await;
    // Only the upper bound is held, since a busy machine may be slower. The second's worth that it
    // allows is for the nodes' clocks.
    let moved = async || {
        let moved = pair.newest().await[MOVED].as_u64().unwrap();
        let allowed = (started.elapsed().as_secs_f64() + 1.0) * PER_SECOND as f64;
        assert!(moved as f64 <= allowed, "{moved} moved, of {allowed}");
        moved
    };
    until("some have moved", async || moved().await > 0).await;
    kill_leader(&mut cluster).await;
    until("all have moved", async || moved().await == COUNT).await;

    assert_eq!(pair.ended().await["Status"], "COMPLETED");
    assert_eq!(pair.dead.counts().await, [0, 0, 0]);
    assert_eq!(drain(&pair.jobs).await, Vec::from_iter(0..COUNT));
}
