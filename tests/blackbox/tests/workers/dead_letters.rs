//! Last tries, rejection, errors, the dead-letter policy, and redriving by id.

use jiff::Timestamp;
use serde_json::{Value, json};

use crate::jobs::*;
use crate::support::*;

fn policy(tries: u32) -> Value {
    json!({"_max_claim_count": tries, "_dead_letter_queue": "dead"})
}

#[tokio::test]
async fn a_bad_message_takes_none_of_its_batch_with_it() {
    let (_node, caller) = lone_node(&[]).await;
    for (queue, group) in [("plain", None), ("ordered", Some("g"))] {
        caller.create(queue, policy(3)).await;
        let messages = (0..10).map(|number| json!({"body": number, "group": group}));
        caller.post_jobs(queue, messages.collect()).await;

        // This worker releases its whole claim at the first failure, and 0 always fails.
        let mut done = Vec::new();
        let mut claim_sizes = Vec::new();
        while caller.count(queue, "total").await > 0 {
            let claim = caller.claim(queue, "limit=10").await.is(201);
            claim_sizes.push(claim.messages().len());
            for message in claim
                .messages()
                .iter()
                .take_while(|message| message["body"] != 0)
            {
                caller.delete(message).await;
                done.push(message["body"].clone());
            }
            caller.release(&claim, "").await;
        }

        assert_eq!(claim_sizes[..3], [10, 10, 1], "{queue}");
        assert_eq!(done, numbers(1..10), "{queue}");
        assert_eq!(caller.claim_all("dead").await, [0], "{queue}");
    }
}

#[tokio::test]
async fn a_claim_that_has_messages_stops_before_one_on_its_last_try() {
    let (_node, caller) = lone_node(&[]).await;
    caller.create("q", policy(2)).await;
    caller.post("q", "last try").await;
    caller.fail_next("q", "").await;
    caller
        .post_jobs(
            "q",
            json!([{"body": "before", "priority": 5}, {"body": "after"}]),
        )
        .await;

    for expected in ["before", "last try", "after"] {
        assert_eq!(caller.claim("q", "limit=10").await.bodies(), [expected]);
    }
}

#[tokio::test]
async fn a_dead_letter_says_where_when_and_why() {
    let (_node, caller) = lone_node(&[]).await;
    let started = Timestamp::now();
    caller.create("q", policy(2)).await;
    caller.post_numbers("q", 0..1).await;
    caller.fail_next("q", "error=first").await;
    caller.fail_next("q", "error=second").await;
    caller.post_numbers("q", 1..2).await;
    caller.fail_next("q", "dead_letter=true").await;

    let letters = each(&caller.details("dead").await, "dead_letter");
    assert_eq!(each(&letters, "queue"), ["q", "q"]);
    assert_eq!(each(&letters, "reason"), ["max_claim_count", "rejected"]);
    assert_eq!(each(&letters, "claim_count"), [2, 1]);
    assert_eq!(each(&letters, "error"), [json!("second"), Value::Null]);
    for at in each(&letters, "at") {
        let at: Timestamp = at.as_str().unwrap().parse().unwrap();
        assert!(at.duration_since(started).as_secs().abs() < 600, "{at}");
    }

    caller.redrive("dead", json!({})).await.is(200);
    let again = caller
        .claim("q", "limit=1&detailed=true")
        .await
        .messages()
        .remove(0);
    assert_eq!(
        [&again["claim_count"], &again["error"]],
        [&json!(1), &Value::Null]
    );
    assert!(again.get("dead_letter").is_none(), "{again}");
}

#[tokio::test]
async fn the_last_error_is_kept_as_text_and_cut_between_characters() {
    let (_node, caller) = lone_node(&[]).await;
    caller.post("q", "job").await;
    let error_after = async |query: &str| {
        caller.fail_next("q", query).await;
        caller.details("q").await[0]["error"].clone()
    };

    assert_eq!(error_after("").await, Value::Null);
    assert_eq!(
        error_after("error=%22a%5C%0A%00%26%C3%A9").await,
        "\"a\\\n\0&é"
    );
    assert_eq!(error_after("error=newer").await, "newer");
    assert_eq!(error_after("").await, "newer");

    // The euro sign has three bytes, so the 342nd would end beyond the 1024th.
    let long = format!("error={}", "%E2%82%AC".repeat(500));
    assert_eq!(error_after(&long).await, "€".repeat(341));
}

#[tokio::test]
async fn a_release_can_give_the_try_back() {
    let (_node, caller) = lone_node(&[]).await;
    caller.create("q", policy(1)).await;
    caller.post("q", "job").await;
    for query in ["count=false", "count=false", "count=true"] {
        let claim = caller.claim("q", "detailed=true").await;
        assert_eq!(each(&claim.messages(), "claim_count"), [1]);
        caller.release(&claim, query).await;
    }

    caller.claim("q", "").await.is(204);
    assert_eq!(caller.claim_all("dead").await, ["job"]);
}

#[tokio::test]
async fn a_rejection_moves_what_the_claim_still_holds_and_frees_its_group() {
    let (_node, caller) = lone_node(&[]).await;
    caller
        .create("q", json!({"_dead_letter_queue": "dead"}))
        .await;
    caller
        .post_jobs(
            "q",
            (0..4)
                .map(|number| json!({"body": number, "group": "g"}))
                .collect(),
        )
        .await;
    let claim = caller.claim("q", "limit=3").await;
    caller.delete(&claim.messages()[0]).await;

    let waiter = caller.waiter("q").await;
    caller.release(&claim, "dead_letter=true&delay=0").await;
    assert_eq!(waiter.await.unwrap().bodies(), [3]);
    assert_eq!(caller.claim_all("dead").await, [1, 2]);
    caller
        .call(format!("DELETE {}?dead_letter=true", claim.location()))
        .await
        .is(404);
}

#[tokio::test]
async fn a_release_that_is_refused_leaves_the_claim() {
    let (_node, caller) = lone_node(&[]).await;
    caller.create("with", policy(5)).await;
    for (queue, query, name) in [
        ("without", "dead_letter=true", "_dead_letter_queue"),
        ("with", "dead_letter=true&delay=1", "delay"),
        ("with", "dead_letter=perhaps", "dead_letter"),
        ("with", "count=2", "count"),
    ] {
        caller.post(queue, "job").await;
        let claim = caller.claim(queue, "").await;
        let path = claim.location();
        caller
            .call(format!("DELETE {path}?{query}"))
            .await
            .assert_400_naming(name);
        assert_eq!(caller.call(format!("GET {path}")).await.bodies(), ["job"]);
    }
}

#[tokio::test]
async fn a_redrive_by_id_moves_only_those() {
    let (_node, caller) = lone_node(&[]).await;
    caller.create("q", policy(5)).await;
    let ids = caller
        .post_jobs("q", (0..4).map(|number| json!({"body": number})).collect())
        .await;
    caller
        .release(&caller.claim("q", "").await, "dead_letter=true")
        .await;
    assert_eq!(caller.claim("dead", "limit=1").await.bodies(), [0]);

    for bad in [
        json!({"ids": []}),
        json!({"ids": ids[1]}),
        json!({"ids": [1]}),
        json!({"ids": vec![&ids[1]; 101]}),
        json!({"ids": [ids[1]], "marker": "1-2"}),
    ] {
        caller.redrive("dead", bad).await.assert_400_naming("ids");
    }

    let claimed_free_and_missing = json!({"ids": [ids[0], ids[2], "m00000000000000ff"]});
    let redriven = caller
        .redrive("dead", claimed_free_and_missing)
        .await
        .is(200);
    assert_eq!(
        redriven.json(),
        json!({"moved": 1, "skipped": 2, "marker": null})
    );
    assert_eq!(caller.claim_all("q").await, [2]);

    caller
        .redrive("dead", json!({"ids": [ids[3]], "queue": "other"}))
        .await
        .is(200);
    assert_eq!(caller.claim_all("other").await, [3]);
    assert_eq!(caller.claim_all("dead").await, [1]);
}

#[tokio::test]
async fn replacing_the_metadata_in_v1_spares_the_reserved_keys() {
    let (_node, caller) = lone_node(&[]).await;
    let mut metadata = policy(1);
    metadata["_dead_letter_on_expiry"] = true.into();
    metadata["_default_message_ttl"] = 5000.into();
    metadata["owner"] = "old".into();
    caller.create("q", metadata).await;
    let mut expected = caller.call("GET /v2/queues/q").await.is(200).json();
    assert_eq!(expected["_dead_letter_on_expiry"], true);

    caller
        .send("PUT /v1/queues/q/metadata", json!({"team": "new"}))
        .await
        .is(204);
    expected.as_object_mut().unwrap().remove("owner");
    expected["team"] = "new".into();
    assert_eq!(caller.call("GET /v2/queues/q").await.json(), expected);

    caller.post("q", "job").await;
    caller.fail_next("q", "").await;
    caller.claim("q", "").await.is(204);
    assert_eq!(caller.claim_all("dead").await, ["job"]);
}

#[tokio::test]
async fn half_a_policy_is_accepted_and_moves_nothing() {
    let (_node, caller) = lone_node(&[]).await;
    for (queue, half) in [
        ("a", json!({"_max_claim_count": 1})),
        ("b", json!({"_dead_letter_queue": "dead"})),
    ] {
        caller.create(queue, half).await;
        caller.post_numbers(queue, 0..2).await;
        for _ in 0..3 {
            let claim = caller.claim(queue, "").await;
            assert_eq!(claim.bodies(), [0, 1]);
            caller.release(&claim, "").await;
        }
    }

    let bad = json!({"_dead_letter_on_expiry": "yes"});
    caller
        .send("PUT /v2/queues/c", bad)
        .await
        .assert_400_naming("_dead_letter_on_expiry");
}
