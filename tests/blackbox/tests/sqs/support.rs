//! Nodes, and a client that calls any SQS action in either protocol.
//!
//! A test gives an action's input in its JSON form, and gets the output in that form too. In the
//! Query protocol the client flattens the one and parses the other from XML, so one test serves both:
//!
//! ```ignore
//! let node = open_node(&[]).await;
//! for sqs in Sqs::open(&node).both() {
//!     let queue = sqs.create(&sqs.own("jobs"), json!({"VisibilityTimeout": "600"})).await;
//!     queue.send("hello").await;
//!     assert_eq!(bodies(&queue.receive(json!({})).await), ["hello"]);
//!
//!     let tags = queue.call("ListQueueTags", json!({})).await.ok();
//!     let missing = sqs.call("GetQueueUrl", json!({"QueueName": "none"})).await;
//!     missing.fails("QueueDoesNotExist").naming(&["none"]);
//! }
//! ```
//!
//! | For | Use |
//! |---|---|
//! | Nodes | [`open_node`], [`closed_node`], [`open_cluster`], [`closed_cluster`], [`KeyFile`] |
//! | A client | [`Sqs::open`], or [`Sqs::with_role`] on a closed node. Its fields can be changed |
//! | A queue | [`Sqs::create`] and [`Queue`], in `support/queue.rs` |
//! | An odd request | [`Sqs::request`], which gives a [`Raw`] to change, sign and send |
//! | A reply | [`SqsAnswer`], in `support/answer.rs` |
//! | REST | [`Caller::of`], or [`Caller::admin`] on a closed node |

#![allow(dead_code, unused_imports)]

mod answer;
#[path = "../common/caller.rs"]
mod caller;
mod client;
#[path = "../common/files.rs"]
mod files;
mod query;
mod queue;
mod xml;

pub use answer::{INVALID, MISSING, Protocol, SqsAnswer};
pub use caller::{Answer, Caller};
pub use client::{Raw, Sqs};
pub use files::holds;
pub use queue::{Queue, bodies, handle, text};
pub use quorate_client::sigv4::{Keys, Signer};
use quorate_harness::{Cluster, Node, eventually, write_file};
use serde_json::{Value, json};
use tempfile::TempDir;

const RETRIES_REFUSED_CONNECTIONS: bool = false;
pub const ADMIN_TOKEN: &str = "first-admin-Zk3vQ9wLx27RbN5t";
const CLOSED: [&str; 2] = ["--admin-token", ADMIN_TOKEN];
/// So that a busy machine causes neither a 503 nor an election. A test's own flags win over these.
const PATIENT: [[&str; 2]; 3] = [
    ["--request-timeout-ms", "60000"],
    ["--election-timeout-ms", "2000"],
    ["--shutdown-delay-ms", "0"],
];

pub fn with_patience<'a>(flags: &[&'a str]) -> Vec<&'a str> {
    let unset = PATIENT.iter().filter(|[name, _]| !flags.contains(name));
    unset.flatten().chain(flags).copied().collect()
}

pub async fn open_node(flags: &[&str]) -> Node {
    Node::alone(&with_patience(flags)).await
}

/// It asks for credentials, and knows [`ADMIN_TOKEN`].
pub async fn closed_node(flags: &[&str]) -> Node {
    open_node(&[&CLOSED, flags].concat()).await
}

/// Three nodes.
pub async fn open_cluster(flags: &[&str]) -> Cluster {
    Cluster::of_three(&with_patience(flags)).await
}

pub async fn closed_cluster(flags: &[&str]) -> Cluster {
    open_cluster(&[&CLOSED, flags].concat()).await
}

/// `kill -9`, and then waits until the node serves again.
pub async fn restart(node: &mut Node) {
    node.kill();
    node.start();
    node.wait_until_ready().await;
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

/// A random encryption key in a file, which lasts until this is dropped.
pub struct KeyFile {
    path: String,
    _directory: TempDir,
}

impl KeyFile {
    pub fn new() -> Self {
        let directory = TempDir::new().unwrap();
        let key = rand::random::<[u8; 32]>().map(|byte| format!("{byte:02x}"));
        Self {
            path: write_file(directory.path(), "keys", key.concat()),
            _directory: directory,
        }
    }

    /// As in `open_node(&key_file.flags())`.
    pub fn flags(&self) -> [&str; 2] {
        ["--encryption-key-file", &self.path]
    }
}

impl Sqs {
    /// With the keys of a new token, on a closed node.
    pub async fn with_role(node: &Node, project: &str, role: &str) -> Self {
        let token = Caller::admin(node).make_sqs_token(project, role).await;
        Self::with_keys(node, keys_of(&token))
    }
}

/// The keys in the reply to `POST /admin/tokens`.
pub fn keys_of(token: &Value) -> Keys {
    Keys::new(
        text(&token["access_key_id"]),
        text(&token["secret_access_key"]),
    )
}

impl Caller {
    pub fn of(node: &Node) -> Self {
        Self(node.client())
    }

    pub fn admin(node: &Node) -> Self {
        Self::of(node).with("x-auth-token", ADMIN_TOKEN)
    }

    /// Gives the whole reply, with the token's `id`, its text and its keys.
    pub async fn make_sqs_token(&self, project: &str, role: &str) -> Value {
        let request = json!({"project": project, "role": role, "sqs": true});
        let made = self.send("POST /admin/tokens", request).await;
        made.is(201).json()
    }

    /// The sum of the series that have all of these space-separated parts.
    pub async fn metric(&self, parts: &str) -> u64 {
        let text = self.call("GET /metrics").await.is(200).text();
        text.lines()
            .filter(|line| !line.starts_with('#'))
            .filter_map(|line| line.rsplit_once(' '))
            .filter(|(name, _)| parts.split(' ').all(|part| name.contains(part)))
            .map(|(_, value)| value.parse::<f64>().unwrap() as u64)
            .sum()
    }
}
