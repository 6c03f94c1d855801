//! Callers with credentials, and nodes that ask for them.

#[path = "../common/caller.rs"]
mod caller;
#[path = "../common/files.rs"]
mod files;

pub use caller::{Answer, Caller};
pub use files::holds;
pub use quorate_harness::write_file;
use quorate_harness::{Cluster, Finished, Node, Signal, eventually, finish, quorate};
use rand::distr::{Alphanumeric, SampleString};
use serde_json::json;

const RETRIES_REFUSED_CONNECTIONS: bool = true;
pub const ADMIN_TOKEN: &str = "first-admin-Zk3vQ9wLx27RbN5t";
/// So that a busy machine causes neither a 503 nor an election.
pub const PATIENT: [&str; 4] = [
    "--request-timeout-ms",
    "60000",
    "--election-timeout-ms",
    "2000",
];
const LOCKED: [&str; 2] = ["--admin-token", ADMIN_TOKEN];

pub async fn open_node(flags: &[&str]) -> Node {
    Node::alone(&[&PATIENT[..2], flags].concat()).await
}

pub async fn locked_node(flags: &[&str]) -> Node {
    open_node(&[&LOCKED, flags].concat()).await
}

pub async fn locked_cluster(flags: &[&str]) -> Cluster {
    Cluster::of_three(&[&PATIENT[..], &LOCKED, flags].concat()).await
}

pub async fn restart(node: &mut Node) {
    node.kill();
    node.start();
    node.wait_until_ready().await;
}

/// Sends SIGHUP, and gives what the node logs until it has dealt with it.
pub async fn hang_up(node: &Node) -> String {
    let logged_bytes = node.log().len();
    node.signal(Signal::HUP);
    eventually("the node has read its files again", async || {
        let log = node.log().split_off(logged_bytes);
        log.contains("SIGHUP: done").then_some(log)
    })
    .await
}

/// What a node says as it refuses to start.
pub async fn refusal_to_start(flags: &[&str]) -> String {
    let mut node = Node::new(1, flags);
    node.start();
    assert_eq!(node.wait_for_exit().await, Some(2));
    node.log()
}

/// Runs a command of `quorate` against a node.
pub async fn command(node: &Node, token: &str, arguments: &str) -> Finished {
    let mut command = quorate();
    command
        .args(arguments.split(' '))
        .env("QUORATE_URL", node.url())
        .env("QUORATE_TOKEN", token);
    finish(command).await
}

/// Text that is found nowhere by chance, and that compression leaves whole.
pub fn marker() -> String {
    Alphanumeric.sample_string(&mut rand::rng(), 24)
}

pub fn encryption_key() -> String {
    format!(
        "{:032x}{:032x}",
        rand::random::<u128>(),
        rand::random::<u128>()
    )
}

#[track_caller]
pub fn assert_names(text: &str, words: &[&str]) {
    assert!(
        words.iter().all(|word| text.contains(word)),
        "not all of {words:?} are in: {text}"
    );
}

impl Caller {
    pub fn anonymous(node: &Node) -> Self {
        Self(node.client())
    }

    pub fn holding(node: &Node, token: &str) -> Self {
        Self::anonymous(node).with("x-auth-token", token)
    }

    pub fn admin(node: &Node) -> Self {
        Self::holding(node, ADMIN_TOKEN)
    }

    pub async fn post(&self, queue: &str, body: &str) -> Answer {
        self.send(
            format!("POST /v2/queues/{queue}/messages"),
            json!({"messages": [{"body": body}]}),
        )
        .await
    }

    /// Those of the queue's messages, claimed or not.
    pub async fn bodies(&self, queue: &str) -> Vec<String> {
        let request =
            format!("GET /v2/queues/{queue}/messages?echo=true&include_claimed=true&limit=20");
        self.call(request).await.is(200).bodies()
    }

    pub async fn make_token(&self, project: &str, role: &str) -> Token {
        let made = self
            .send(
                "POST /admin/tokens",
                json!({"project": project, "role": role}),
            )
            .await
            .is(201)
            .json();
        Token {
            id: made["id"].as_str().unwrap().into(),
            text: made["token"].as_str().unwrap().into(),
        }
    }
}

pub struct Token {
    pub id: String,
    pub text: String,
}

impl Token {
    /// The part that neither a listing nor the log may show.
    pub fn secret(&self) -> &str {
        &self.text[self.text.len() - 32..]
    }
}

impl Answer {
    #[track_caller]
    pub fn naming(self, words: &[&str]) -> Self {
        assert_names(&self.text(), words);
        self
    }

    pub fn bodies(&self) -> Vec<String> {
        let messages = self.json()["messages"].as_array().unwrap().clone();
        messages
            .iter()
            .map(|message| message["body"].as_str().unwrap().to_owned())
            .collect()
    }

    /// The id of the one message, or of the claim, that the request made.
    pub fn id(&self) -> String {
        self.reply
            .header("location")
            .unwrap()
            .rsplit(['/', '='])
            .next()
            .unwrap()
            .to_owned()
    }
}
