//! An `Idempotency-Key` whose claim has ended, or whose queue is gone.

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn a_repeat_never_hands_out_a_claim_that_has_ended() {
    let (_node, caller) = lone_node(&[]).await;
    let claimer = caller.with("idempotency-key", "claim");
    for queue in ["released", "expired", "purged"] {
        caller.post(queue, "first").await;
        let ended = claimer.claim(queue, "").await.is(201);
        let path = ended.location();
        let ending = match queue {
            "released" => caller.call(format!("DELETE {path}")).await,
            "expired" => {
                caller
                    .send(format!("PATCH {path}"), json!({"ttl": 1}))
                    .await
            }
            _ => caller.call("POST /v2/queues/purged/purge").await,
        };
        ending.is(204);
        until("the claim has ended", async || {
            caller.call(format!("GET {path}")).await.status() == 404
        })
        .await;

        // Another worker takes what is left, so the repeat has nothing to get.
        caller.claim_all(queue).await;
        claimer.claim(queue, "").await.is(204);

        caller.post(queue, "second").await;
        let fresh = claimer.claim(queue, "").await;
        assert_eq!(fresh.bodies(), ["second"], "{queue}");
        assert_eq!(claimer.claim(queue, "").await.location(), fresh.location());
        caller.delete(&fresh.messages()[0]).await;
    }
}

#[tokio::test]
async fn a_queues_keys_are_deleted_with_it() {
    let (_node, caller) = lone_node(&[]).await;
    let poster = caller.with("idempotency-key", "post");
    let claimer = caller.with("idempotency-key", "claim");

    // The same request, and then a different one, which would be 409 if the key were remembered.
    for body in ["same", "same", "different"] {
        let posted = poster.post("q", body).await;
        assert_eq!(poster.post("q", body).await.json(), posted.json());
        assert_eq!(caller.count("q", "total").await, 1);

        assert_eq!(claimer.claim("q", "").await.bodies(), [body]);
        assert_eq!(caller.count("q", "claimed").await, 1);
        caller.call("DELETE /v2/queues/q").await.is(204);
    }
}
