//! What a pair of keys may do: the actions of its role, in its own project.

use serde_json::{Value, json};

use crate::support::*;

const EVERYONE: &[&str] = &["admin", "full", "produce", "consume", "read"];
const WRITERS: &[&str] = &["admin", "full", "produce", "consume"];
const READERS: &[&str] = &["admin", "full", "consume", "read"];
const PRODUCERS: &[&str] = &["admin", "full", "produce"];
const CONSUMERS: &[&str] = &["admin", "full", "consume"];
const MANAGERS: &[&str] = &["admin", "full"];

/// An action, the roles that may call it, and an input with which it succeeds.
type Case = (&'static str, &'static [&'static str], Value);

/// A project with something for each action to act on.
struct Project {
    /// It has a message to receive, four in flight, a tag and a permission.
    jobs: Queue,
    handles: Vec<String>,
    /// The dead-letter queue of `jobs`.
    dead_arn: String,
    /// A dead-letter queue whose move task outlasts the test.
    moving_arn: String,
    task_handle: String,
}

impl Project {
    async fn new(owner: &Sqs) -> Self {
        let dead = owner.create("dead", json!({})).await;
        let policy = dead.redrive_policy(5).await;
        let attributes = json!({"VisibilityTimeout": "600", "RedrivePolicy": policy});
        let jobs = owner.create("jobs", attributes).await;

        send_batch(&jobs, 5).await;
        let held = jobs.receive(json!({"MaxNumberOfMessages": 4})).await;
        let tags = json!({"Tags": {"old": "1"}});
        jobs.call("TagQueue", tags).await.ok();
        jobs.call("AddPermission", permission("old")).await.ok();

        let moving = owner.create("moving", json!({})).await;
        let attributes = json!({"RedrivePolicy": moving.redrive_policy(5).await});
        let moved = owner.create("moved", attributes).await;
        for _ in 0..12 {
            send_batch(&moving, 10).await;
        }
        let moving_arn = moving.arn().await;
        let task = json!({
            "SourceArn": moving_arn,
            "DestinationArn": moved.arn().await,
            "MaxNumberOfMessagesPerSecond": 1,
        });
        let started = owner.call("StartMessageMoveTask", task).await.ok();

        Self {
            jobs,
            handles: held.iter().map(|held| handle(held).to_owned()).collect(),
            dead_arn: dead.arn().await,
            moving_arn,
            task_handle: text(&started["TaskHandle"]).to_owned(),
        }
    }

    /// In an order in which all succeed.
    #[rustfmt::skip]
    fn cases(&self) -> [Case; 23] {
        let on_jobs = |mut input: Value| {
            input["QueueUrl"] = self.jobs.url.as_str().into();
            input
        };
        let batch = |mut entry: Value| {
            entry["Id"] = "only".into();
            on_jobs(json!({"Entries": [entry]}))
        };
        let send = || json!({"MessageBody": "x"});
        let delete = |index: usize| json!({"ReceiptHandle": self.handles[index]});
        let free = |index: usize| {
            json!({"ReceiptHandle": self.handles[index], "VisibilityTimeout": 0})
        };
        let delay = json!({"Attributes": {"DelaySeconds": "1"}});

        [
            ("GetQueueUrl", EVERYONE, json!({"QueueName": "jobs"})),
            ("ListQueues", EVERYONE, json!({})),
            ("GetQueueAttributes", EVERYONE, on_jobs(json!({"AttributeNames": ["All"]}))),
            ("CreateQueue", WRITERS, json!({"QueueName": "new"})),
            ("ListQueueTags", READERS, on_jobs(json!({}))),
            ("ListDeadLetterSourceQueues", READERS, on_jobs(json!({}))),
            ("ListMessageMoveTasks", READERS, json!({"SourceArn": self.moving_arn})),
            ("SendMessage", PRODUCERS, on_jobs(send())),
            ("SendMessageBatch", PRODUCERS, batch(send())),
            ("ReceiveMessage", CONSUMERS, on_jobs(json!({}))),
            ("DeleteMessage", CONSUMERS, on_jobs(delete(0))),
            ("DeleteMessageBatch", CONSUMERS, batch(delete(1))),
            ("ChangeMessageVisibility", CONSUMERS, on_jobs(free(2))),
            ("ChangeMessageVisibilityBatch", CONSUMERS, batch(free(3))),
            ("SetQueueAttributes", MANAGERS, on_jobs(delay)),
            ("TagQueue", MANAGERS, on_jobs(json!({"Tags": {"new": "1"}}))),
            ("UntagQueue", MANAGERS, on_jobs(json!({"TagKeys": ["old"]}))),
            ("AddPermission", MANAGERS, on_jobs(permission("new"))),
            ("RemovePermission", MANAGERS, on_jobs(json!({"Label": "old"}))),
            ("StartMessageMoveTask", MANAGERS, json!({"SourceArn": self.dead_arn})),
            ("CancelMessageMoveTask", MANAGERS, json!({"TaskHandle": self.task_handle})),
            ("PurgeQueue", MANAGERS, on_jobs(json!({}))),
            ("DeleteQueue", MANAGERS, on_jobs(json!({}))),
        ]
    }

    /// All that one of the cases would change.
    async fn state(&self) -> Value {
        let owner = &self.jobs.sqs;
        let tasks_of = async |arn: &str| {
            let input = json!({"SourceArn": arn});
            owner.call("ListMessageMoveTasks", input).await.ok()
        };
        json!([
            owner.call("ListQueues", json!({})).await.ok(),
            self.jobs.attributes().await,
            self.jobs.call("ListQueueTags", json!({})).await.ok(),
            tasks_of(&self.dead_arn).await,
            tasks_of(&self.moving_arn).await["Results"][0]["Status"],
        ])
    }
}

async fn send_batch(queue: &Queue, count: usize) {
    let entry = |index| json!({"Id": format!("m{index}"), "MessageBody": "x"});
    let input = json!({"Entries": Vec::from_iter((0..count).map(entry))});
    queue.call("SendMessageBatch", input).await.ok();
}

fn permission(label: &str) -> Value {
    json!({"Label": label, "AWSAccountIds": ["000000000000"], "Actions": ["*"]})
}

#[tokio::test]
async fn each_role_may_call_its_actions_and_no_others() {
    let node = closed_node(&[]).await;
    for role in EVERYONE.iter().chain(&["monitor"]) {
        for protocol in [Protocol::Json, Protocol::Query] {
            let name = format!("{role}-{protocol:?}");
            let project = Project::new(&Sqs::with_role(&node, &name, "full").await).await;
            let sqs = Sqs::with_role(&node, &name, role).await.speaking(protocol);
            let cases = project.cases().into_iter();
            let (allowed, denied): (Vec<_>, Vec<_>) =
                cases.partition(|(_, roles, _)| roles.contains(role));

            let before = project.state().await;
            for (action, _, input) in denied {
                let refusal = sqs.call(action, input).await;
                refusal.fails("AccessDenied").naming(&[role]);
            }
            assert_eq!(project.state().await, before, "{name}");

            for (action, _, input) in allowed {
                let output = sqs.call(action, input).await.ok();
                assert_eq!(output.get("Failed"), None, "{action} by {name}");
            }
        }
    }
}

#[tokio::test]
async fn a_worker_creates_a_queue_but_cannot_change_one_by_creating_it_again() {
    let node = closed_node(&[]).await;
    let owner = Sqs::with_role(&node, "shop", "full").await;
    for role in ["produce", "consume"] {
        let worker = Sqs::with_role(&node, "shop", role).await;
        let made = worker.create(role, json!({"VisibilityTimeout": "1800"}));
        let queue = made.await.through(&owner);
        let before = queue.attributes().await;
        assert_eq!(before["VisibilityTimeout"], "1800");

        for attributes in [
            json!({"VisibilityTimeout": "1"}),
            json!({"DelaySeconds": "900"}),
        ] {
            let input = json!({"QueueName": role, "Attributes": attributes});
            let refusal = worker.call("CreateQueue", input).await;
            refusal.fails("QueueNameExists");
        }
        let tagged = json!({"QueueName": role, "tags": {"owner": "worker"}});
        worker.call("CreateQueue", tagged).await.ok();

        assert_eq!(queue.attributes().await, before);
        assert_eq!(queue.call("ListQueueTags", json!({})).await.ok(), json!({}));
    }
}

#[tokio::test]
async fn no_url_arn_handle_or_policy_reaches_into_another_project() {
    let node = closed_node(&[]).await;
    let shop = Project::new(&Sqs::with_role(&node, "shop", "full").await).await;
    let before = shop.state().await;

    // The queue's policy names this project's account, and allows it everything.
    let stranger = Sqs::with_role(&node, "default", "admin").await;
    let listed = stranger.call("ListQueues", json!({})).await.ok();
    assert_eq!(listed, json!({}));
    let by_name = stranger.call("GetQueueUrl", json!({"QueueName": "jobs"}));
    by_name.await.fails("QueueDoesNotExist");

    // Queues of the same names must not be taken for the others either.
    let own = Project::new(&stranger).await;
    let own_before = own.state().await;
    for sqs in stranger.both() {
        for (action, _, input) in shop.cases() {
            let error_type = match action {
                "GetQueueUrl" | "ListQueues" | "CreateQueue" => continue,
                _ if action.contains("MoveTask") => "ResourceNotFoundException",
                _ => "QueueDoesNotExist",
            };
            let request = sqs.request(action, input).header("x-project-id", "shop");
            sqs.send(request).await.fails(error_type);
        }
    }

    let delete = json!({"ReceiptHandle": shop.handles[0]});
    let refusal = own.jobs.call("DeleteMessage", delete).await;
    refusal.fails("ReceiptHandleIsInvalid");

    let policy = json!({"deadLetterTargetArn": shop.dead_arn, "maxReceiveCount": 1});
    let redrive = json!({"Attributes": {"RedrivePolicy": policy.to_string()}});
    let refusal = own.jobs.call("SetQueueAttributes", redrive).await;
    refusal.fails(INVALID);

    let task = json!({"SourceArn": own.dead_arn, "DestinationArn": shop.dead_arn});
    let refusal = stranger.call("StartMessageMoveTask", task).await;
    refusal.fails("ResourceNotFoundException");

    assert_eq!(shop.state().await, before);
    assert_eq!(own.state().await, own_before);
}
