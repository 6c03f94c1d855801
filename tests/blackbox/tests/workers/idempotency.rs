//! `Idempotency-Key` on posts and claims.

use std::time::{Duration, Instant};

use futures::future::join_all;
use serde_json::json;

use crate::support::*;

fn keyed(caller: &Caller, key: &str) -> Caller {
    caller.with("idempotency-key", key)
}

#[track_caller]
fn assert_same_claim(repeat: &Answer, first: &Answer) {
    assert_eq!(
        (repeat.bodies(), repeat.location()),
        (first.bodies(), first.location())
    );
}

#[tokio::test]
async fn repeats_at_once_on_all_nodes_get_the_first_answer() {
    let (cluster, callers) = three_nodes(&[]).await;
    let posts = join_all(
        (0..12).map(async |index| keyed(&callers[index % 3], "post").post("q", "once").await),
    )
    .await;
    assert!(
        posts
            .iter()
            .all(|post| (post.json(), post.location()) == (posts[0].json(), posts[0].location()))
    );
    assert_eq!(callers[0].count("q", "total").await, 1);

    callers[0].post_numbers("q", 0..20).await;
    let claims = join_all((0..12).map(async |index| {
        keyed(&callers[index % 3], "claim")
            .claim("q", "limit=2")
            .await
    }));
    let claims = claims.await;
    assert_eq!(claims[0].bodies(), [json!("once"), json!(0)]);
    claims
        .iter()
        .for_each(|claim| assert_same_claim(claim, &claims[0]));
    assert_eq!(callers[1].count("q", "claimed").await, 2);

    // One message answers a waiting claim and its repeats.
    let mut waiters = Vec::new();
    for caller in &callers {
        waiters.push(keyed(caller, "wait").waiter("empty").await);
    }
    callers[0].post("empty", "shared").await;
    let claims = Vec::from_iter(join_all(waiters).await.into_iter().map(Result::unwrap));
    claims
        .iter()
        .for_each(|claim| assert_same_claim(claim, &claims[0]));
    cluster.assert_replicas_equal().await;
}

#[tokio::test]
async fn a_key_works_in_every_version() {
    let (_node, caller) = lone_node(&[]).await;
    for (queue, version) in ["v1", "v1.1", "v2"].iter().enumerate() {
        let path = format!("/{version}/queues/{queue}");
        let messages = json!([{"ttl": 600, "body": 1}, {"ttl": 600, "body": 2}]);
        let body = if *version == "v1" {
            messages
        } else {
            json!({"messages": messages})
        };
        caller.call(format!("PUT {path}")).await.is(201);

        let post = async || {
            keyed(&caller, "post")
                .send(format!("POST {path}/messages"), &body)
                .await
                .is(201)
                .json()
        };
        assert_eq!(post().await, post().await);

        let claimer = keyed(&caller, "claim");
        let terms = json!({"ttl": 300, "grace": 60});
        let claim = async || {
            claimer
                .send(format!("POST {path}/claims?limit=1"), &terms)
                .await
        };
        assert_same_claim(&claim().await, &claim().await);
        assert_eq!(caller.claim_all(&queue.to_string()).await, [2]);
    }
}

#[tokio::test]
async fn the_same_key_with_another_request_is_409() {
    let (_node, caller) = lone_node(&[]).await;
    let poster = keyed(&caller, "post");
    let claimer = keyed(&caller, "claim");
    poster.post("q", 1).await;
    for other in [
        json!([{"body": 2}]),
        json!([{"body": 1, "ttl": 99}]),
        json!([{"body": 1, "group": "g"}]),
    ] {
        poster.post_messages("q", other).await.is(409);
    }
    poster.claim("q", "").await.is(409);
    caller.post("q", 3).await;
    assert_eq!(claimer.claim("q", "limit=1").await.bodies(), [1]);
    claimer.claim("q", "limit=2").await.is(409);
    claimer
        .send("POST /v2/queues/q/claims?limit=1", json!({"ttl": 99}))
        .await
        .is(409);
    keyed(&caller, &"k".repeat(1000))
        .post_messages("q", json!([{"body": 4}]))
        .await
        .is(400);
    assert_eq!(caller.claim_all("q").await, [3]);
}

#[tokio::test]
async fn a_key_belongs_to_one_project_and_queue() {
    let (_node, caller) = lone_node(&[]).await;
    let places = [("a", "q"), ("a", "r"), ("b", "q")];
    for (number, (project, queue)) in places.into_iter().enumerate() {
        let caller = caller.with("x-project-id", project);
        keyed(&caller, "key").post(queue, number).await;
        assert_eq!(caller.claim_all(queue).await, [number]);
    }
}

#[tokio::test]
async fn a_repeat_changes_nothing_after_the_message_is_gone() {
    let (_node, caller) = lone_node(&[]).await;
    let poster = keyed(&caller, "post");
    let claimer = keyed(&caller, "claim");
    let post = poster.post("q", "done").await;
    caller
        .delete(&claimer.claim("q", "").await.messages()[0])
        .await;
    caller.post("q", "next").await;
    assert_eq!(poster.post("q", "done").await.json(), post.json());
    assert!(claimer.claim("q", "").await.status() < 300);
    assert_eq!(caller.claim_all("q").await, ["next"]);
}

#[tokio::test]
async fn an_empty_claim_and_a_refused_post_record_nothing() {
    let (node, caller) = lone_node(&[]).await;
    let poster = keyed(&caller, "post");
    let claimer = keyed(&caller, "claim");
    caller.create("q", json!({})).await;
    let before = node.status().await["log_last_index"].as_u64().unwrap();
    claimer.claim("q", "").await.is(204);
    assert_eq!(node.status().await["log_last_index"], before);
    poster
        .post_messages("q", json!([{"body": 1, "ttl": 0}]))
        .await
        .is(400);
    poster.post("q", 1).await;
    assert_eq!(claimer.claim("q", "").await.bodies(), [1]);
}

#[tokio::test]
async fn a_key_is_forgotten_after_the_window() {
    let (_node, caller) = lone_node(&["--idempotency-window", "2"]).await;
    let poster = keyed(&caller, "key");
    let started = Instant::now();
    let first = poster.post("q", 1).await.json();
    until("the key is new again", async || {
        poster.post("q", 1).await.json() != first
    })
    .await;
    assert!(started.elapsed() >= Duration::from_millis(1900));
    assert_eq!(caller.count("q", "total").await, 2);
}

#[tokio::test]
async fn answers_outlive_the_leader_and_a_restart_of_all_nodes() {
    let (mut cluster, callers) = three_nodes(&[]).await;
    let leader = &callers[cluster.leader().await];
    let post = keyed(leader, "post").post("q", "first").await;
    leader.post("q", "second").await;

    let claim = keyed(leader, "claim").claim("q", "limit=1").await;
    let repeat_on = async |caller: &Caller| {
        assert_eq!(
            keyed(caller, "post").post("q", "first").await.json(),
            post.json()
        );
        assert_same_claim(&keyed(caller, "claim").claim("q", "limit=1").await, &claim);
        assert_eq!(
            (
                caller.count("q", "total").await,
                caller.count("q", "claimed").await
            ),
            (2, 1)
        );
    };
    repeat_on(&callers[kill_leader(&mut cluster).await[0]]).await;
    cluster.kill_all();
    cluster.start_all().await;
    repeat_on(leader).await;
}
