//! Nodes, and short ways to use their queues.

#[path = "../common/caller.rs"]
mod caller;

use std::ops::Range;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

pub use caller::{Answer, Caller};
pub use quorate_blackbox::{keys, numbers};
pub use quorate_harness::write_file;
use quorate_harness::{Cluster, Node, eventually};
use serde_json::{Value, json};
use tokio::task::JoinHandle;

const RETRIES_REFUSED_CONNECTIONS: bool = false;
/// Short lives are allowed, and a busy machine causes neither a 503 nor an election.
const FLAGS: &str = "--min-claim-ttl 1 --min-claim-grace 0 --min-subscription-ttl 1 \
    --max-claim-wait 3600 --request-timeout-ms 60000 --election-timeout-ms 2000 \
    --shutdown-delay-ms 0";
/// Outlasts any test, so a waiter that gets a message was woken, and did not just find it at the
/// end of its wait.
pub const FOREVER: &str = "wait=3600";
pub const LOOPBACK: [&str; 2] = ["--notify-allow", "127.0.0.1"];

fn with_common<'a>(flags: &[&'a str]) -> Vec<&'a str> {
    FLAGS
        .split_whitespace()
        .chain(flags.iter().copied())
        .collect()
}

pub async fn lone_node(flags: &[&str]) -> (Node, Caller) {
    let node = Node::alone(&with_common(flags)).await;
    let caller = Caller::of(&node);
    (node, caller)
}

pub async fn three_nodes(flags: &[&str]) -> (Cluster, Vec<Caller>) {
    let cluster = Cluster::of_three(&with_common(flags)).await;
    let callers = cluster.iter().map(Caller::of).collect();
    (cluster, callers)
}

/// Gives the indexes of the other two nodes, once they serve again.
pub async fn kill_leader(cluster: &mut Cluster) -> [usize; 2] {
    let leader = cluster.leader().await;
    cluster[leader].kill();
    let survivors = [(leader + 1) % 3, (leader + 2) % 3];
    for index in survivors {
        cluster[index].wait_until_ready().await;
    }
    survivors
}

pub async fn until(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    eventually(what, async || condition().await.then_some(())).await;
}

/// None if the file is missing.
pub fn lines_of(path: &Path) -> Vec<String> {
    std::fs::read_to_string(path)
        .unwrap_or_default()
        .lines()
        .map(str::to_owned)
        .collect()
}

impl Caller {
    pub fn of(node: &Node) -> Self {
        Self(node.client())
    }

    pub async fn create(&self, queue: &str, metadata: Value) {
        self.send(format!("PUT /v2/queues/{queue}"), metadata)
            .await
            .is(201);
    }

    pub async fn post_messages(&self, queue: &str, messages: Value) -> Answer {
        self.send(
            format!("POST /v2/queues/{queue}/messages"),
            json!({"messages": messages}),
        )
        .await
    }

    pub async fn post(&self, queue: &str, body: impl Into<Value>) -> Answer {
        self.post_messages(queue, json!([{"body": body.into()}]))
            .await
            .is(201)
    }

    pub async fn post_numbers(&self, queue: &str, range: Range<u64>) {
        for chunk in numbers(range).chunks(500) {
            self.post_messages(
                queue,
                chunk.iter().map(|body| json!({"body": body})).collect(),
            )
            .await
            .is(201);
        }
    }

    pub async fn claim(&self, queue: &str, query: &str) -> Answer {
        self.call(format!("POST /v2/queues/{queue}/claims?{query}"))
            .await
    }

    pub async fn release(&self, claim: &Answer, query: &str) {
        self.call(format!("DELETE {}?{query}", claim.location()))
            .await
            .is(204);
    }

    pub async fn delete(&self, message: &Value) {
        self.call(format!("DELETE {}", message["href"].as_str().unwrap()))
            .await
            .is(204);
    }

    /// Claims all that is ready, and gives the bodies.
    pub async fn claim_all(&self, queue: &str) -> Vec<Value> {
        let mut bodies = Vec::new();
        while let claim = self.claim(queue, "limit=100").await
            && claim.status() != 204
        {
            bodies.extend(claim.is(201).bodies());
        }
        bodies
    }

    /// Sends a claim, and returns once the node counts it as waiting.
    pub async fn start_waiting(&self, request: String, body: Value) -> JoinHandle<Answer> {
        let before = self.metric("quorate_waiting_claims").await;
        let caller = self.clone();
        let waiter = tokio::spawn(async move { caller.send(request, body).await });
        until("the claim waits", async || {
            waiter.is_finished() || self.metric("quorate_waiting_claims").await > before
        })
        .await;
        waiter
    }

    pub async fn waiter(&self, queue: &str) -> JoinHandle<Answer> {
        self.start_waiting(
            format!("POST /v2/queues/{queue}/claims?limit=1&{FOREVER}"),
            json!({}),
        )
        .await
    }

    /// `name` is `free`, `claimed` or `total`.
    pub async fn count(&self, queue: &str, name: &str) -> u64 {
        self.call(format!("GET /v2/queues/{queue}/stats"))
            .await
            .is(200)
            .json()["messages"][name]
            .as_u64()
            .unwrap()
    }

    /// The sum of the series that have all of these space-separated parts.
    pub async fn metric(&self, parts: &str) -> u64 {
        let text = self.call("GET /metrics").await.is(200).text();
        let series = text
            .lines()
            .filter(|line| !line.starts_with('#'))
            .filter_map(|line| line.rsplit_once(' '));
        let matching = series.filter(|(name, _)| parts.split(' ').all(|part| name.contains(part)));
        matching
            .map(|(_, value)| value.parse::<f64>().unwrap() as u64)
            .sum()
    }

    pub async fn wait_for_metric(&self, parts: &str, value: u64) {
        until(&format!("{parts} is {value}"), async || {
            self.metric(parts).await == value
        })
        .await;
    }

    /// Gives the subscription's path.
    pub async fn subscribe(&self, queue: &str, subscriber: &str, options: Value) -> String {
        let collection = format!("/v2/queues/{queue}/subscriptions");
        let made = self
            .send(
                format!("POST {collection}"),
                json!({"subscriber": subscriber, "options": options}),
            )
            .await;
        format!(
            "{collection}/{}",
            made.is(201).json()["subscription_id"].as_str().unwrap()
        )
    }
}

impl Answer {
    pub fn location(&self) -> &str {
        self.reply.header("location").unwrap()
    }

    /// In any version's envelope.
    #[track_caller]
    pub fn messages(&self) -> Vec<Value> {
        assert!([200, 201].contains(&self.status()), "{self:?}");
        let json = self.json();
        json.get("messages")
            .unwrap_or(&json)
            .as_array()
            .unwrap()
            .clone()
    }

    #[track_caller]
    pub fn bodies(&self) -> Vec<Value> {
        self.messages()
            .iter()
            .map(|message| message["body"].clone())
            .collect()
    }
}

/// A process in a group of its own, which ends with the test.
pub struct Background(Child);

impl Background {
    pub fn start(command: &mut Command) -> Self {
        Self(
            command
                .process_group(0)
                .stdin(Stdio::null())
                .spawn()
                .unwrap(),
        )
    }

    fn signal_group(&self, signal: &str) -> bool {
        Command::new("sh")
            .args(["-c", &format!("kill -s {signal} -- -{}", self.0.id())])
            .status()
            .unwrap()
            .success()
    }

    pub fn terminate(&self) {
        assert!(self.signal_group("TERM"));
    }

    pub async fn exit_code(&mut self) -> Option<i32> {
        eventually("the process exits", async || self.0.try_wait().unwrap())
            .await
            .code()
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        // Once it has been reaped, its id may be another's.
        if self.0.try_wait().unwrap().is_none() {
            self.signal_group("KILL");
            self.0.wait().unwrap();
        }
    }
}

/// Shell that blocks until the file `go` exists, or the test's directory is gone.
pub const UNTIL_GO: &str = r#"while [ -d "$PWD" ] && [ ! -e go ]; do sleep 0.1; done"#;
