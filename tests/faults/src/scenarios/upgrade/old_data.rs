//! One of each kind of thing that the old release stores, and what a client must still find of it
//! later.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Context, Result, ensure};
use http::{HeaderValue, Method, StatusCode};
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::requests::{call, post_to};
use crate::cluster::Cluster;
use crate::history::NodeId;
use crate::rig::client::client;
use crate::workload::Webhook;

/// How long the nodes keep the answer to a key. It outlasts the scenario.
pub const KEY_WINDOW_S: u64 = 3600;
/// Outlasts the jump of the clock that ends the keys.
const TTL_S: u64 = 12 * 3600;
const METADATA_BYTES: usize = 60_000;
const BODY_BYTES: usize = 3000;
const MESSAGES_PER_POST: usize = 6;

/// Has large metadata, and messages that are claimed, delayed, grouped and ready.
const JOBS: &str = "/v2/queues/old-jobs";
/// Has two subscribers, which turn every notification away until the end.
const EVENTS: &str = "/v2/queues/old-events";

pub struct OldData {
    metadata: Value,
    /// What a listing of [`JOBS`] gave.
    messages: Vec<Value>,
    /// The requests that had a key, with their first answers.
    kept: Vec<(KeyedRequest, Value)>,
    /// The `href` of a message under a live claim.
    claimed: String,
    subscribers: Vec<Subscriber>,
    /// How many posts [`EVENTS`] has had.
    event_posts: usize,
}

struct KeyedRequest {
    key: &'static str,
    path: String,
    body: Value,
}

struct Subscriber {
    webhook: Webhook,
    is_up: Arc<AtomicBool>,
    received: Arc<Mutex<BTreeSet<String>>>,
}

impl OldData {
    pub async fn store(cluster: &Cluster, node: NodeId) -> Result<Self> {
        cluster.history.note("store the old data");
        let notes = json!({"notes": unique_text("metadata", METADATA_BYTES)});
        call(node, Method::PUT, JOBS, Some(notes)).await?;
        let mut subscribers = Vec::new();
        for _ in 0..2 {
            subscribers.push(Subscriber::subscribe(node).await?);
        }

        // Those of `EVENTS` lose their messages, which the kept answers and the notifications must
        // outlast.
        let mut kept = Vec::new();
        let mut hrefs = Vec::new();
        for queue in [JOBS, EVENTS] {
            let post = KeyedRequest {
                key: "post",
                path: format!("{queue}/messages"),
                body: post_of(0),
            };
            let posted = post.send(node).await?;
            let claim = KeyedRequest {
                key: "claim",
                path: format!("{queue}/claims?limit=2"),
                body: json!({"ttl": TTL_S}),
            };
            let claimed = claim.send(node).await?;
            hrefs.extend(
                messages_in(&claimed)
                    .iter()
                    .filter_map(|message| message["href"].as_str().map(String::from)),
            );
            kept.extend([(post, posted), (claim, claimed)]);
        }
        ensure!(hrefs.len() == 4, "the claims took {hrefs:?}");
        for href in &hrefs[1..] {
            call(node, Method::DELETE, href, None).await?;
        }

        let others = json!({"messages": [
            {"ttl": TTL_S, "body": "delayed", "delay": 900},
            {"ttl": TTL_S, "body": "first", "group": "g"},
            {"ttl": TTL_S, "body": "second", "group": "g"},
        ]});
        post_to(node, JOBS, others).await?;

        let metadata = call(node, Method::GET, JOBS, None).await?;
        let messages = list_jobs(node).await?;
        ensure!(
            metadata["notes"] == unique_text("metadata", METADATA_BYTES),
            "the metadata was not stored"
        );
        ensure!(
            messages.len() == MESSAGES_PER_POST + 2,
            "the queue has {} messages",
            messages.len()
        );

        Ok(Self {
            metadata,
            messages,
            kept,
            claimed: hrefs.swap_remove(0),
            subscribers,
            event_posts: 1,
        })
    }

    pub async fn check(&self, node: NodeId) -> Result<()> {
        ensure!(
            call(node, Method::GET, JOBS, None).await? == self.metadata,
            "the metadata has changed"
        );

        for (request, first) in &self.kept {
            let again = request.send(node).await?;
            let is_same = again["resources"] == first["resources"]
                && messages_in(&again) == messages_in(first);
            ensure!(
                is_same,
                "a repeat of {} got another answer: {:.300}",
                request.path,
                again.to_string()
            );
        }

        // After the repeats, which must have changed nothing.
        ensure!(
            list_jobs(node).await? == self.messages,
            "the messages or their claims have changed"
        );
        Ok(())
    }

    /// So that one backlog holds notifications that were stored by the rules of both versions.
    pub async fn add_to_backlog(&mut self, node: NodeId) -> Result<()> {
        post_to(node, EVENTS, post_of(self.event_posts)).await?;
        self.event_posts += 1;
        Ok(())
    }

    /// Brings the subscribers up. Each must get every body, intact, and nothing else.
    pub async fn receive_backlog(&self, cluster: &mut Cluster) -> Result<()> {
        let expected: BTreeSet<_> = (0..self.event_posts).flat_map(bodies_of).collect();
        self.subscribers
            .iter()
            .for_each(|subscriber| subscriber.is_up.store(true, Relaxed));

        for subscriber in &self.subscribers {
            let count = || subscriber.received.lock().len();
            let received = cluster
                .until("the backlog", async |_| {
                    (count() >= expected.len()).then_some(())
                })
                .await;
            received.with_context(|| {
                format!(
                    "a subscriber has {} of {} notifications",
                    count(),
                    expected.len()
                )
            })?;
            ensure!(
                *subscriber.received.lock() == expected,
                "a subscriber got a body that nobody had posted"
            );
        }
        Ok(())
    }

    /// Deletes a message with the claim that the old release granted.
    pub async fn finish_claim(&self, node: NodeId) -> Result<()> {
        call(node, Method::DELETE, &self.claimed, None).await?;
        let left = list_jobs(node).await?;
        ensure!(
            left.iter()
                .all(|message| message["id"] != self.messages[0]["id"]),
            "the old claim deleted nothing"
        );
        Ok(())
    }

    /// Expects only what [`store`](Self::store) made, and has the subscribers forget what they got.
    pub fn rewind_to_backup(&mut self) {
        self.event_posts = 1;
        for subscriber in &self.subscribers {
            subscriber.is_up.store(false, Relaxed);
            subscriber.received.lock().clear();
        }
    }

    /// Waits until a repeat of the first post is a new post.
    pub async fn await_expiry_of_keys(&self, cluster: &mut Cluster, node: NodeId) -> Result<()> {
        let (post, first) = &self.kept[0];
        let is_new = async |_: &mut _| {
            post.send(node)
                .await
                .ok()
                .filter(|again| again != first)
                .map(drop)
        };
        cluster.until("the old keys to expire", is_new).await
    }

    /// The project must be able to store things afterwards, which a count that fell below zero
    /// would prevent.
    pub async fn delete_queues(&self, node: NodeId) -> Result<()> {
        for queue in [JOBS, EVENTS] {
            call(node, Method::DELETE, queue, None).await?;
        }
        post_to(node, JOBS, post_of(0)).await
    }
}

impl KeyedRequest {
    async fn send(&self, node: NodeId) -> Result<Value> {
        let mut client = client(node);
        let request = client
            .post(&self.path)
            .header("idempotency-key", HeaderValue::from_static(self.key));
        let reply = request.json(&self.body).send().await?;
        ensure!(
            reply.status == StatusCode::CREATED,
            "POST {} got {} {:?}",
            self.path,
            reply.status,
            reply.body
        );
        Ok(reply.parse()?)
    }
}

impl Subscriber {
    async fn subscribe(node: NodeId) -> Result<Self> {
        let is_up = Arc::new(AtomicBool::new(false));
        let received = Arc::new(Mutex::new(BTreeSet::new()));
        let webhook = Webhook::start({
            let is_up = is_up.clone();
            let received = received.clone();
            move |notification| {
                let accepts = is_up.load(Relaxed);
                if accepts {
                    received
                        .lock()
                        .insert(notification["body"].as_str().unwrap_or_default().to_owned());
                }
                accepts
            }
        });
        let subscriber = Self {
            webhook: webhook.await?,
            is_up,
            received,
        };

        let policy = json!({
            "retries_with_no_delay": 0,
            "minimum_delay": 2,
            "minimum_delay_retries": 10_000,
        });
        let body = json!({
            "subscriber": subscriber.webhook.url,
            "ttl": TTL_S,
            "options": {"_retry_policy": policy},
        });
        let path = format!("{EVENTS}/subscriptions");
        call(node, Method::POST, &path, Some(body)).await?;
        Ok(subscriber)
    }
}

async fn list_jobs(node: NodeId) -> Result<Vec<Value>> {
    let path =
        format!("{JOBS}/messages?echo=true&include_claimed=true&include_delayed=true&limit=100");
    Ok(messages_in(&call(node, Method::GET, &path, None).await?))
}

/// The messages of a reply, without the field that changes by itself.
fn messages_in(reply: &Value) -> Vec<Value> {
    let mut messages = reply["messages"].as_array().cloned().unwrap_or_default();
    for message in messages.iter_mut().filter_map(Value::as_object_mut) {
        message.remove("age");
    }
    messages
}

fn post_of(number: usize) -> Value {
    let messages: Vec<_> = bodies_of(number)
        .map(|body| json!({"ttl": TTL_S, "body": body}))
        .collect();
    json!({"messages": messages})
}

fn bodies_of(post: usize) -> impl Iterator<Item = String> {
    (0..MESSAGES_PER_POST).map(move |place| unique_text(&format!("{post}.{place}"), BODY_BYTES))
}

/// Text of about this length, in which no part could stand in for another.
fn unique_text(name: &str, bytes: usize) -> String {
    let mut text = String::new();
    while text.len() < bytes {
        text += &format!("{name}@{} ", text.len());
    }
    text
}
