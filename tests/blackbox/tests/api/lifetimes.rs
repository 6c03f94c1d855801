//! Expiry, grace and delay. A slow machine may make anything late, so these tests only check that
//! nothing is early.

use std::time::{Duration, Instant};

use futures::future::join_all;
use quorate_harness::eventually;

use crate::support::{Api, LONG_CLAIM, SHORT_LIVES, start};

/// Returns once this many seconds have passed on the server's clock.
async fn outlive(api: &Api, seconds: u32) {
    api.call("PUT clock").await.one_of(&[201, 204]);
    let id = api
        .post("clock", &format!(r#"{{"ttl": {seconds}, "body": 0}}"#))
        .await
        .remove(0);
    api.wait_for(&format!("GET clock/messages/{id}"), 404).await;
}

#[tokio::test]
async fn an_expired_message_is_gone_from_every_answer() {
    let node = start(&SHORT_LIVES).await;
    join_all(Api::dialects(&node).map(async |api| {
        api.call("PUT q").await.is(201);
        let before = Instant::now();
        let ids = api
            .post("q", r#"{"ttl": 2, "body": 0}, {"ttl": 3000, "body": 1}"#)
            .await;
        api.wait_for(&format!("GET q/messages/{}", ids[0]), 404)
            .await;
        assert!(
            before.elapsed() > Duration::from_secs(1),
            "it expired early"
        );
        assert_eq!(api.counts("q").await, (1, 0));
        let answer = api
            .call("GET q/messages?echo=true&include_claimed=true")
            .await;
        assert_eq!(answer.numbers(), [1]);
        let answer = api
            .call(format!("GET q/messages?ids={}", ids.join(",")))
            .await;
        assert_eq!(answer.numbers(), [1]);
        let claimed = api.claim("q", 10).await;
        assert_eq!(claimed.numbers(), [1]);
        assert!(claimed.messages()[0]["age"].as_u64().unwrap() >= 1);
    }))
    .await;
}

#[tokio::test]
async fn an_expired_claim_releases_its_messages_and_stays_expired() {
    let node = start(&SHORT_LIVES).await;
    join_all(Api::dialects(&node).map(async |api| {
        api.fill("q", 2).await;
        let claim = api.expired_claim("q").await;
        api.send(format!("PATCH q/claims/{claim}"), LONG_CLAIM)
            .await
            .is(404);
        assert_eq!(api.counts("q").await, (2, 0));
        assert_eq!(api.claim("q", 10).await.numbers(), [0, 1]);
        api.call(format!("DELETE q/claims/{claim}")).await.is(204);
        assert_eq!(api.counts("q").await, (0, 2));
    }))
    .await;
}

#[tokio::test]
async fn a_renewal_restarts_the_claims_clock() {
    let node = start(&SHORT_LIVES).await;
    join_all(Api::dialects(&node).map(async |api| {
        api.fill("q", 1).await;
        let claim = format!("q/claims/{}", api.claim("q", 1).await.claim_id());
        let age = async || {
            api.call(format!("GET {claim}")).await.is(200).json()["age"]
                .as_u64()
                .unwrap()
        };
        eventually("the claim ages", async || (age().await >= 2).then_some(())).await;
        let before = Instant::now();
        api.send(format!("PATCH {claim}"), LONG_CLAIM).await.is(204);
        assert!(age().await <= before.elapsed().as_secs() + 1);

        api.send(format!("PATCH {claim}"), r#"{"ttl": 1}"#)
            .await
            .is(204);
        api.wait_for(&format!("GET {claim}"), 404).await;
        assert_eq!(api.counts("q").await, (1, 0));
    }))
    .await;
}

#[tokio::test]
async fn grace_keeps_a_message_past_its_ttl_and_its_claim() {
    let node = start(&SHORT_LIVES).await;
    join_all(Api::dialects(&node).map(async |api| {
        api.call("PUT q").await.is(201);
        let id = eventually("a message is claimed before it expires", async || {
            let id = api.post("q", r#"{"ttl": 2, "body": 0}"#).await.remove(0);
            (api.send("POST q/claims", r#"{"ttl": 1, "grace": 600}"#)
                .await
                .status()
                == 201)
                .then_some(id)
        })
        .await;
        outlive(&api, 2).await;
        api.call(format!("GET q/messages/{id}")).await.is(200);
        assert_eq!(api.counts("q").await, (1, 0));
    }))
    .await;
}

#[tokio::test]
async fn the_ttl_of_a_claimed_message_tells_the_time_left() {
    let node = start(&["--max-message-ttl", "10000"]).await;
    for api in Api::dialects(&node) {
        api.call("PUT q").await.is(201);
        let before = Instant::now();
        // The second would outlive the claim, but not its grace.
        let ids = api
            .post(
                "q",
                r#"{"ttl":600,"body":0}, {"ttl":1200,"body":1}, {"ttl":9000,"body":2}"#,
            )
            .await;
        let claim = api
            .send("POST q/claims", r#"{"ttl": 1000, "grace": 500}"#)
            .await
            .claim_id();
        let assert_ttls = async |expected: [u64; 3]| {
            let found = api
                .call(format!("GET q/messages?ids={}", ids.join(",")))
                .await
                .messages();
            assert_eq!(found.len(), 3);
            for (message, ttl) in found.iter().zip(expected) {
                // The age at the time of the claim adds to the ttl.
                let range = ttl..=ttl + before.elapsed().as_secs() + 1;
                assert!(
                    range.contains(&message["ttl"].as_u64().unwrap()),
                    "{message} is not in {range:?}"
                );
            }
        };
        assert_ttls([1500, 1500, 9000]).await;
        api.send(
            format!("PATCH q/claims/{claim}"),
            r#"{"ttl": 2000, "grace": 700}"#,
        )
        .await
        .is(204);
        assert_ttls([2700, 2700, 9000]).await;
        api.send(
            format!("PATCH q/claims/{claim}"),
            r#"{"ttl": 5000, "grace": 40000}"#,
        )
        .await
        .is(204);
        assert_ttls([10_000; 3]).await;
    }
}

#[tokio::test]
async fn a_delayed_message_is_hidden_until_its_time() {
    let node = start(&[]).await;
    let api = Api::new(&node, "/v2");
    api.send("PUT q", r#"{"_default_message_delay": 900}"#)
        .await
        .is(201);
    api.post("q", r#"{"body": 0}"#).await;
    assert_eq!(api.counts("q").await, (1, 0));
    api.claim("q", 10).await.is(204);

    let answer = api.call("DELETE q/messages?pop=1").await.is(200);
    assert!(answer.messages().is_empty());
    let answer = api.call("GET q/messages?echo=true").await.is(200);
    assert!(answer.messages().is_empty());
    let answer = api
        .call("GET q/messages?echo=true&include_delayed=true")
        .await;
    assert_eq!(answer.numbers(), [0]);

    let before = Instant::now();
    api.post("q", r#"{"body": 1, "delay": 2}"#).await;
    assert_eq!(api.wait_for("POST q/claims", 201).await.numbers(), [1]);
    assert!(before.elapsed() > Duration::from_secs(1), "it came early");

    for delay in ["-1", "901"] {
        let post = api.envelope(&format!(r#"{{"body": 0, "delay": {delay}}}"#));
        api.send("POST q/messages", post)
            .await
            .is(400)
            .naming(&["delay", delay, "0", "900"]);
    }
    api.post("prompt", r#"{"body": 0, "delay": 900}"#).await;
    assert_eq!(
        api.claim("prompt", 1).await.numbers(),
        [0],
        "only a delaying queue heeds a message's delay"
    );
}
