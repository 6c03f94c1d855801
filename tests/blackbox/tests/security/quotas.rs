//! Limits on each project.

use std::time::Instant;

use futures::future::join_all;
use quorate_harness::{Node, eventually};
use serde_json::{Value, json};

use crate::support::*;

async fn member(node: &Node, project: &str) -> Caller {
    Caller::holding(
        node,
        &Caller::admin(node).make_token(project, "full").await.text,
    )
}

async fn total(caller: &Caller) -> Value {
    eventually("the rate allows a request", async || {
        let stats = caller.call("GET /v2/queues/q/stats").await;
        (stats.status() != 429).then(|| stats.is(200).json()["messages"]["total"].clone())
    })
    .await
}

#[tokio::test]
async fn there_are_no_limits_by_default() {
    let node = locked_node(&[]).await;
    let caller = member(&node, "billing").await;
    let body = "x".repeat(10_000);
    join_all((0..110).map(async |number| caller.post(&format!("q{number}"), &body).await.is(201)))
        .await;
}

#[tokio::test]
async fn a_project_over_its_rate_gets_429_and_others_do_not() {
    let node = locked_node(&["--project-max-rate", "2"]).await;
    let first = member(&node, "busy").await;
    let second = member(&node, "busy").await;
    let quiet = member(&node, "quiet").await;
    let started = Instant::now();
    let mut accepted = 0;
    let refusal = eventually("a post is refused", async || {
        // Neither a second token nor another project's name buys more.
        let post = async |number: usize| {
            [&first, &second][number % 2]
                .with("x-project-id", &format!("p{number}"))
                .post("q", "hello")
                .await
        };
        let answers = join_all((0..20).map(post)).await;
        accepted += answers
            .iter()
            .filter(|answer| answer.status() == 201)
            .count();
        answers.into_iter().find(|answer| answer.status() != 201)
    })
    .await;
    let refusal = refusal.is(429).naming(&["2 requests"]);
    assert!(
        refusal
            .reply
            .header("retry-after")
            .unwrap()
            .parse::<u32>()
            .unwrap()
            >= 1
    );
    assert!(
        accepted > 0 && accepted as f64 <= 2.0 * (1.0 + started.elapsed().as_secs_f64()),
        "{accepted} got in"
    );

    quiet.post("q", "hello").await.is(201);
    join_all((0..10).map(async |_| {
        first
            .call("GET /healthz")
            .await
            .reply
            .into_success()
            .unwrap()
    }))
    .await;
    assert_eq!(total(&first).await, accepted);
}

#[tokio::test]
async fn the_number_of_queues_is_limited_across_nodes() {
    let cluster = locked_cluster(&["--project-max-queues", "3"]).await;
    let callers = join_all(cluster.iter().map(|node| member(node, "billing"))).await;
    let create = async |number: usize| {
        (
            number,
            callers[number % 3]
                .call(format!("PUT /v2/queues/q{number}"))
                .await,
        )
    };
    let (made, refused): (Vec<_>, Vec<_>) = join_all((0..9).map(create))
        .await
        .into_iter()
        .partition(|(_, answer)| answer.status() == 201);
    assert_eq!(made.len(), 3);
    for (_, refusal) in refused {
        refusal.is(403).naming(&["3 queues"]);
    }
    let existing = format!("q{}", made[0].0);
    callers[0]
        .post("made-by-a-post", "hello")
        .await
        .is(403)
        .naming(&["3 queues"]);
    callers[0].post(&existing, "hello").await.is(201);
    callers[1]
        .call(format!("PUT /v2/queues/{existing}"))
        .await
        .is(204);
    member(&cluster[0], "shop")
        .await
        .call("PUT /v2/queues/q")
        .await
        .is(201);

    callers[1]
        .call(format!("DELETE /v2/queues/{existing}"))
        .await
        .is(204);
    callers[2].call("PUT /v2/queues/another").await.is(201);
}

#[tokio::test]
async fn stored_bytes_are_limited_and_given_back() {
    let mut node = locked_node(&["--project-max-bytes", "10000", "--min-message-ttl", "1"]).await;
    let caller = member(&node, "billing").await;
    let body = "x".repeat(4000);
    caller.post("other", &body).await.is(201);

    let id = caller.post("q", &body).await.is(201).id();
    caller
        .post("q", &body)
        .await
        .is(403)
        .naming(&["bytes", "10000"]);
    caller
        .send(
            "POST /v2/queues/q/messages",
            json!({"messages": [{"body": 1}, {"body": body}]}),
        )
        .await
        .is(403);
    assert_eq!(total(&caller).await, 1);
    member(&node, "shop").await.post("q", &body).await.is(201);
    restart(&mut node).await;

    for release in [
        &format!("DELETE /v2/queues/q/messages/{id}"),
        "DELETE /v2/queues/q/messages?pop=1",
        "POST /v2/queues/q/purge",
        "DELETE /v2/queues/q",
    ] {
        caller.post("q", &body).await.is(403);
        caller.call(release).await.reply.into_success().unwrap();
        caller.post("q", &body).await.is(201);
    }

    caller.call("DELETE /v2/queues/q").await.is(204);
    caller
        .send(
            "POST /v2/queues/brief/messages",
            json!({"messages": [{"ttl": 1, "body": body}]}),
        )
        .await
        .is(201);
    eventually("expiry frees the quota", async || {
        (caller.post("q", &body).await.status() == 201).then_some(())
    })
    .await;
}
