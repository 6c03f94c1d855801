//! Delayed messages and dead letters that the old release stores, and what the new one makes of
//! them.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use http::Method;
use serde_json::{Value, json};

use super::requests::{call, post_to};
use crate::cluster::Cluster;
use crate::history::NodeId;

/// The longest that the old release allows. It outlasts the scenario.
const DELAY_S: u64 = 900;
/// How long before the end of the delays they are checked for the last time.
const MARGIN_S: u64 = 100;
const LONG_TTL_S: u64 = 12 * 3600;
/// Outlasts the delays, but not the jump of the clock that ends the keys.
const SHORT_TTL_S: u64 = 1800;

/// Has one message that its post delayed, and one that a release did.
const DELAYED: &str = "/v2/queues/old-delayed";
/// Allows one try, and has lost both its messages to [`DEAD`].
const FAILING: &str = "/v2/queues/old-failing";
const DEAD: &str = "/v2/queues/old-dead";
const BODIES: [&str; 2] = ["first", "second"];

pub struct OldJobs {
    /// No delay began before this.
    stored_from: Instant,
}

impl OldJobs {
    pub async fn store(node: NodeId) -> Result<Self> {
        let stored_from = Instant::now();

        // A message's own delay counts only in a queue that has a default one.
        let metadata = json!({"_default_message_delay": DELAY_S});
        call(node, Method::PUT, DELAYED, Some(metadata)).await?;
        let post = json!({"messages": [
            {"ttl": LONG_TTL_S, "body": BODIES[0]},
            {"ttl": LONG_TTL_S, "body": BODIES[1], "delay": 0},
        ]});
        post_to(node, DELAYED, post).await?;
        claim_and_release(node, DELAYED, DELAY_S).await?;

        let metadata = json!({
            "_max_claim_count": 1,
            "_dead_letter_queue": "old-dead",
            "_default_message_ttl": LONG_TTL_S,
        });
        call(node, Method::PUT, FAILING, Some(metadata)).await?;
        let messages = BODIES.map(|body| json!({"ttl": SHORT_TTL_S, "body": body}));
        post_to(node, FAILING, json!({"messages": messages})).await?;
        claim_and_release(node, FAILING, 0).await?;
        // This claim moves them.
        expect_bodies(&claim(node, FAILING).await?, &[], "a second try")?;

        expect_bodies(&list(node, DEAD).await?, &BODIES, "the dead letters")?;
        Ok(Self { stored_from })
    }

    /// The node must run the new release, but the new version need not be on.
    pub async fn check(&self, node: NodeId) -> Result<()> {
        expect_bodies(&claim(node, DELAYED).await?, &[], "a claim in the delay")?;
        expect_bodies(&list(node, DELAYED).await?, &BODIES, "the delayed queue")?;
        let path = format!("{DELAYED}/stats?detailed=true");
        let stats = call(node, Method::GET, &path, None).await?;
        ensure!(
            stats["messages"]["delayed"] == BODIES.len(),
            "the delayed queue has {stats}"
        );

        let expected = json!({
            "queue": "old-failing",
            "reason": "max_claim_count",
            "at": null,
            "claim_count": 1,
            "error": null,
        });
        let dead_letters = list(node, DEAD).await?;
        for message in &dead_letters {
            ensure!(
                message["dead_letter"] == expected && message["ttl"] == SHORT_TTL_S,
                "an old dead letter is shown as {message}"
            );
        }
        expect_bodies(&dead_letters, &BODIES, "the dead letters")
    }

    /// The dead letters must come back untried, with the whole default ttl of their queue.
    pub async fn redrive(&self, node: NodeId) -> Result<()> {
        let started = Instant::now();
        call(node, Method::POST, &format!("{DEAD}/redrive"), None).await?;
        let messages = list(node, FAILING).await?;
        let age_max_s = started.elapsed().as_secs() + 1;

        for message in &messages {
            let is_new = message["ttl"] == LONG_TTL_S
                && message["age"]
                    .as_u64()
                    .is_some_and(|age_s| age_s <= age_max_s)
                && message["claim_count"] == 0
                && message["dead_letter"].is_null();
            ensure!(is_new, "a redriven message is shown as {message}");
        }
        expect_bodies(&messages, &BODIES, "the redriven messages")?;
        expect_bodies(&list(node, DEAD).await?, &[], "the dead letters")
    }

    /// Sets a lone node's clock to shortly before the end of the delays, and waits for its time.
    pub async fn approach_end_of_delays(&self, cluster: &mut Cluster, node: NodeId) -> Result<()> {
        let passed_s = self.stored_from.elapsed().as_secs();
        let jump_s = (DELAY_S - MARGIN_S).saturating_sub(passed_s);
        cluster.node(node).set_clock(jump_s as i64)?;

        let has_aged = async |_: &mut _| {
            let age_s = list(node, DELAYED).await.ok()?.first()?["age"].as_u64()?;
            (age_s >= DELAY_S - 2 * MARGIN_S).then_some(())
        };
        cluster
            .until("the node to follow its clock", has_aged)
            .await
    }

    /// For a time after the delays, and after the life that the dead letters had before their
    /// redrive.
    pub async fn claim_all(&self, node: NodeId) -> Result<()> {
        expect_bodies(
            &claim(node, DELAYED).await?,
            &BODIES,
            "a claim after the delay",
        )?;
        for body in BODIES {
            expect_bodies(&claim(node, FAILING).await?, &[body], "a last try")?;
        }
        Ok(())
    }
}

fn expect_bodies(messages: &[Value], expected: &[&str], what: &str) -> Result<()> {
    let bodies: Vec<_> = messages
        .iter()
        .map(|message| message["body"].clone())
        .collect();
    ensure!(
        bodies == expected,
        "{what}: expected {expected:?}, but got {bodies:?}"
    );
    Ok(())
}

async fn claim_and_release(node: NodeId, queue: &str, delay_s: u64) -> Result<()> {
    let messages = claim(node, queue).await?;
    let href = messages
        .first()
        .and_then(|message| message["href"].as_str());
    let (_, id) = href
        .and_then(|href| href.split_once("claim_id="))
        .with_context(|| format!("{queue} had nothing to claim"))?;

    let path = format!("{queue}/claims/{id}?delay={delay_s}");
    call(node, Method::DELETE, &path, None).await.map(drop)
}

async fn claim(node: NodeId, queue: &str) -> Result<Vec<Value>> {
    let path = format!("{queue}/claims");
    let reply = call(node, Method::POST, &path, Some(json!({"ttl": 300}))).await?;
    Ok(reply["messages"].as_array().cloned().unwrap_or_default())
}

async fn list(node: NodeId, queue: &str) -> Result<Vec<Value>> {
    let everything = "echo=true&include_claimed=true&include_delayed=true";
    let path = format!("{queue}/messages?{everything}&detailed=true");
    let reply = call(node, Method::GET, &path, None).await?;
    Ok(reply["messages"].as_array().cloned().unwrap_or_default())
}
