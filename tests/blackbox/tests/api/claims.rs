//! Querying, renewing and releasing claims, and dead-letter queues.

use serde_json::{Value, json};

use crate::support::{Api, LONG_CLAIM, keys, start};

#[tokio::test]
async fn a_claim_shows_what_it_still_holds() {
    let node = start(&[]).await;
    for api in Api::dialects(&node) {
        api.fill("q", 3).await;
        let claimed = api.claim("q", 2).await.is(201);
        let href = claimed.header("location");
        assert_eq!(href, api.path(&format!("q/claims/{}", claimed.claim_id())));
        let claim = api.call(format!("GET {href}")).await.is(200);
        assert_eq!(keys(&claim.json()), "age href messages ttl");
        assert_eq!(
            (&claim.json()["href"], &claim.json()["ttl"]),
            (&json!(href), &json!(600))
        );
        assert_eq!(claim.numbers(), [0, 1]);

        api.fill("other", 1).await;
        api.call(format!("GET other/claims/{}", claimed.claim_id()))
            .await
            .is(404);
        for (message, left) in claim.messages().iter().zip([&[1][..], &[]]) {
            api.call(format!("DELETE {}", message["href"].as_str().unwrap()))
                .await
                .is(204);
            assert_eq!(
                api.call(format!("GET {href}")).await.is(200).numbers(),
                left
            );
        }
        // Workers renew on a timer, whether or not anything is left.
        api.send(format!("PATCH {href}"), LONG_CLAIM).await.is(204);
    }
}

#[tokio::test]
async fn released_messages_return_to_their_places_and_others_stay_claimed() {
    let node = start(&[]).await;
    for api in Api::dialects(&node) {
        api.fill("q", 3).await;
        let first = format!("q/claims/{}", api.claim("q", 1).await.claim_id());
        assert_eq!(api.claim("q", 1).await.numbers(), [1]);
        api.call(format!("DELETE {first}")).await.is(204);
        assert_eq!(api.claim("q", 10).await.numbers(), [0, 2]);
        api.call(format!("DELETE {first}")).await.is(204);
        api.call(format!("GET {first}")).await.is(404);
        api.send(format!("PATCH {first}"), LONG_CLAIM).await.is(404);
        assert_eq!(api.counts("q").await, (0, 3));
    }
}

#[tokio::test]
async fn a_renewal_sets_the_ttl() {
    let node = start(&[]).await;
    for api in Api::dialects(&node) {
        api.fill("q", 1).await;
        let claim = format!("q/claims/{}", api.claim("q", 1).await.claim_id());
        let ttl = async || api.call(format!("GET {claim}")).await.is(200).json()["ttl"].take();
        let renew = async |body| api.send(format!("PATCH {claim}"), body).await;
        renew(r#"{"ttl": 700, "id": "ignored"}"#).await.is(204);
        renew(r#"{"ttl": 59}"#)
            .await
            .is(400)
            .naming(&["ttl", "59", "60", "43200"]);
        renew(r#"{"ttl": 43201}"#).await.is(400);
        renew("").await.is(400);
        assert_eq!(ttl().await, 700);
        renew(r#"{"ttl": 800, "grace": 0}"#).await.is(204);

        // pyrax may send this.
        renew(r#"{"grace": 100}"#).await.is(204);
        if !api.is_v1() {
            renew("{}").await.is(204);
            assert_eq!(ttl().await, 300);
        }
    }
}

async fn create(api: &Api, queue: &str, metadata: Value) {
    api.send(format!("PUT {queue}"), metadata.to_string())
        .await
        .is(201);
}

async fn claim_and_release(api: &Api, queue: &str) {
    let claim = format!("{queue}/claims/{}", api.claim(queue, 1).await.claim_id());
    // A renewal neither counts as a claim nor resets the count.
    api.send(format!("PATCH {claim}"), LONG_CLAIM).await.is(204);
    api.call(format!("DELETE {claim}")).await.is(204);
}

#[tokio::test]
async fn a_message_claimed_too_often_moves_to_the_dead_letter_queue() {
    let node = start(&[]).await;
    let api = Api::new(&node, "/v2");
    for (queue, dead_ttl, ttl) in [("a", json!(null), 3600), ("b", json!(5000), 5000)] {
        let dead = format!("{queue}-dead");
        let metadata = json!({
            "_max_claim_count": 2,
            "_dead_letter_queue": dead,
            "_dead_letter_queue_messages_ttl": dead_ttl,
        });
        create(&api, queue, metadata).await;
        let id = api.fill(queue, 1).await.remove(0);
        for _ in 0..2 {
            claim_and_release(&api, queue).await;
        }
        api.claim(queue, 1).await.is(204);
        assert_eq!(
            (api.counts(queue).await, api.counts(&dead).await),
            ((0, 0), (1, 0))
        );
        api.call(format!("GET {queue}/messages/{id}")).await.is(404);
        let moved = api
            .call(format!("GET {dead}/messages/{id}"))
            .await
            .is(200)
            .json();
        assert_eq!((&moved["body"], &moved["ttl"]), (&json!(0), &json!(ttl)));

        let claimed = api.claim(&dead, 1).await.is(201).messages().remove(0);
        assert_eq!(claimed["id"], id);
        api.call(format!("DELETE {}", claimed["href"].as_str().unwrap()))
            .await
            .is(204);
        assert_eq!(api.counts(&dead).await, (0, 0));
    }
}

#[tokio::test]
async fn a_cycle_of_dead_letter_queues_loses_and_copies_nothing() {
    let node = start(&[]).await;
    let api = Api::new(&node, "/v2");
    for (queue, dead) in [("ping", "pong"), ("pong", "ping")] {
        create(
            &api,
            queue,
            json!({"_max_claim_count": 1, "_dead_letter_queue": dead}),
        )
        .await;
    }
    let id = api.fill("ping", 1).await.remove(0);
    let mut visited_pong = false;
    for queue in ["ping", "ping", "pong", "pong"].repeat(3) {
        let claimed = api.claim(queue, 10).await.one_of(&[201, 204]);
        if claimed.status() == 201 {
            assert_eq!(claimed.messages()[0]["id"], id);
            api.call(format!("DELETE {}", claimed.header("location")))
                .await
                .is(204);
        }
        let ping = api.counts("ping").await.0;
        let pong = api.counts("pong").await.0;
        assert_eq!(ping + pong, 1);
        visited_pong |= pong == 1;
    }
    assert!(visited_pong);

    create(
        &api,
        "loop",
        json!({"_max_claim_count": 1, "_dead_letter_queue": "loop"}),
    )
    .await;
    api.fill("loop", 1).await;
    claim_and_release(&api, "loop").await;
    api.claim("loop", 10).await.one_of(&[201, 204]);
    let (ready, claimed) = api.counts("loop").await;
    assert_eq!(ready + claimed, 1);
}
