//! What a post accepts beyond Zaqar's fields, and what `detailed=true` shows of it.

use serde_json::{Map, Value, json};

use crate::jobs::*;
use crate::support::*;

const DETAILS: [&str; 6] = [
    "attributes",
    "claim_count",
    "deliver_at",
    "error",
    "group",
    "priority",
];

fn attributes(count: usize) -> Value {
    Map::from_iter((0..count).map(|index| (index.to_string(), "".into()))).into()
}

fn bad_fields() -> Vec<(&'static str, Value)> {
    let too_late = jiff::Timestamp::now() + jiff::SignedDuration::from_hours(366 * 24);
    let fields = [
        ("deliver_in", json!([-1, 31_536_001, 1.5, "60", true])),
        (
            "deliver_at",
            json!([
                "2020-01-02T09:00:00",
                "2020-01-02",
                "2020-02-30T09:00:00Z",
                "tomorrow",
                "",
                1_600_000_000,
                too_late.to_string()
            ]),
        ),
        ("priority", json!([-1, 10, 4.5, "high", [4]])),
        (
            "attributes",
            json!([
                "text",
                ["a"],
                {"a": 1},
                {"a": {}},
                {"": "a"},
                {"n".repeat(257): "a"},
                attributes(33),
            ]),
        ),
    ];
    let pairs = |(name, values): (&'static str, Value)| {
        values
            .as_array()
            .unwrap()
            .clone()
            .into_iter()
            .map(move |value| (name, value))
    };
    fields.into_iter().flat_map(pairs).collect()
}

#[tokio::test]
async fn a_bad_value_names_its_field_and_stores_nothing() {
    let (_node, caller) = lone_node(&[]).await;
    for (name, value) in bad_fields() {
        println!("{name}: {value}");
        let answer = caller
            .post_messages("q", json!([{"body": 0}, {"body": 1, name: value}]))
            .await;
        answer.assert_400_naming(&format!("messages[1].{name}"));
    }

    let past = "2020-01-02T09:00:00Z";
    for (message, name) in [
        (
            json!({"body": 0, "deliver_in": 1, "deliver_at": past}),
            "deliver_at",
        ),
        (
            json!({"body": 0, "deliver_in": 1, "delay": 1}),
            "deliver_in",
        ),
        (
            json!({"body": 0, "deliver_at": past, "delay": 0}),
            "deliver_at",
        ),
    ] {
        caller
            .post_messages("q", json!([message]))
            .await
            .assert_400_naming(name);
    }
    assert_eq!(caller.count("q", "total").await, 0);
    caller
        .claim("q", "detailed=very")
        .await
        .assert_400_naming("detailed");
}

#[tokio::test]
async fn the_limits_themselves_are_accepted_and_null_is_absent() {
    let (_node, caller) = lone_node(&[]).await;
    let longest_name = json!({"é".repeat(256): "a"});
    let messages = json!([
        {"body": 0, "attributes": attributes(32)},
        {"body": 1, "attributes": longest_name},
        {"body": 2, "attributes": {}, "deliver_in": 0, "deliver_at": null, "delay": null},
        {"body": 3, "attributes": null, "deliver_in": null, "priority": null},
    ]);
    caller.post_jobs("q", messages).await;
    assert_eq!(
        each(&caller.details("q").await, "attributes"),
        [attributes(32), longest_name, json!({}), json!({})]
    );
}

/// A message from each request that shows one. It is a dead letter with every detail set.
async fn shown_everywhere(caller: &Caller, version: &str, query: &str) -> Vec<Value> {
    let job = json!({
        "body": "job",
        "priority": 7,
        "group": "g",
        "deliver_in": 0,
        "attributes": {"a": "b"},
    });
    let id = caller.post_jobs("q", json!([job])).await.remove(0);
    caller.fail_next("q", "dead_letter=true&error=why").await;

    let queue = format!("/{version}/queues/dead");
    let get = async |path: String| caller.call(format!("GET {path}{query}")).await;
    let mut shown = vec![get(format!("{queue}/messages/{id}?")).await.is(200).json()];
    shown.extend(get(format!("{queue}/messages?ids={id}&")).await.messages());
    shown.extend(get(format!("{queue}/messages?echo=true&")).await.messages());

    let terms = json!({"ttl": 300, "grace": 60});
    let claim = caller
        .send(format!("POST {queue}/claims?{query}"), terms)
        .await;
    shown.extend(claim.messages());
    shown.extend(get(format!("{}?", claim.location())).await.messages());
    caller.delete(&claim.messages()[0]).await;

    assert_eq!(each(&shown, "body"), ["job"; 5]);
    shown
}

#[tokio::test]
async fn a_reply_that_does_not_ask_for_more_has_exactly_zaqars_keys() {
    let (_node, caller) = lone_node(&[]).await;
    caller
        .create("q", json!({"_dead_letter_queue": "dead"}))
        .await;
    for (version, query) in [
        ("v2", ""),
        ("v2", "detailed=false"),
        ("v1.1", "detailed=true"),
        ("v1", "detailed=true"),
    ] {
        let mut expected = vec!["age", "body", "href", "id", "ttl"];
        expected.retain(|key| version != "v1" || *key != "id");
        for message in shown_everywhere(&caller, version, query).await {
            assert_eq!(keys(&message), expected, "{version} {query}");
        }

        let queue = format!("/{version}/queues/other");
        caller
            .post_jobs(
                "other",
                json!([{"body": 0, "priority": 1, "attributes": {"a": "b"}}]),
            )
            .await;
        let stats = caller
            .call(format!("GET {queue}/stats?{query}"))
            .await
            .json();
        assert_eq!(
            keys(&stats["messages"]),
            ["claimed", "free", "newest", "oldest", "total"]
        );
        if version != "v1" {
            let popped = caller
                .call(format!("DELETE {queue}/messages?pop=1&{query}"))
                .await;
            assert_eq!(
                keys(&popped.messages()[0]),
                ["age", "body", "claim_count", "claim_id", "id", "ttl"]
            );
        }
    }

    let metadata = caller.call("GET /v2/queues/q").await.json();
    assert!(
        metadata.get("_dead_letter_on_expiry").is_none(),
        "{metadata}"
    );
}

#[tokio::test]
async fn every_way_to_read_a_message_shows_its_details() {
    let (_node, caller) = lone_node(&[]).await;
    caller
        .create("q", json!({"_dead_letter_queue": "dead"}))
        .await;
    for message in shown_everywhere(&caller, "v2", "detailed=true").await {
        assert!(
            DETAILS.iter().all(|key| message.get(key).is_some()),
            "{message}"
        );
        assert_eq!(message["priority"], 7);
        assert_eq!(message["group"], "g");
        assert_eq!(message["attributes"], json!({"a": "b"}));
        assert_eq!(message["error"], "why");
        assert_eq!(
            keys(&message["dead_letter"]),
            ["at", "claim_count", "error", "queue", "reason"]
        );
    }

    caller.post("plain", 0).await;
    for claim_count in 1..=2 {
        let claim = caller.claim("plain", "detailed=true").await;
        assert_eq!(each(&claim.messages(), "claim_count"), [claim_count]);
        caller.release(&claim, "").await;
    }
    let popped = caller
        .call("DELETE /v2/queues/plain/messages?pop=1&detailed=true")
        .await;
    let details = DETAILS.map(|key| popped.messages()[0].get(key).unwrap().clone());
    assert_eq!(json!(details), json!([{}, 2, null, null, null, 4]));
    assert_eq!(popped.text().matches("claim_count").count(), 1);
}

#[tokio::test]
async fn v1_and_v1_1_ignore_the_new_fields_and_parameters() {
    let (_node, caller) = lone_node(&[]).await;
    for (queue, version) in ["v1", "v1.1"].into_iter().enumerate() {
        let queue = queue.to_string();
        caller
            .create(&queue, json!({"_dead_letter_queue": "dead"}))
            .await;
        let messages = json!([{
            "body": 0,
            "ttl": 600,
            "deliver_in": 900,
            "deliver_at": "never",
            "priority": 99,
            "attributes": {"a": "b"},
        }]);
        let post = if version == "v1" {
            messages
        } else {
            json!({"messages": messages})
        };
        caller
            .send(format!("POST /{version}/queues/{queue}/messages"), post)
            .await
            .is(201);

        let claim = caller
            .claim(&queue, "")
            .await
            .is(201)
            .location()
            .replace("v2", version);
        caller
            .call(format!(
                "DELETE {claim}?dead_letter=true&count=false&error=why"
            ))
            .await
            .is(204);
        let message = &caller.details(&queue).await[0];
        assert_eq!(
            json!(DETAILS.map(|key| &message[key])),
            json!([{}, 1, null, null, null, 4])
        );
    }
}
