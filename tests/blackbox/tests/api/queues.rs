//! Queues: their life, listing, metadata, stats and purging.

use serde_json::{Value, json};

use crate::support::{Answer, Api, PATCH_TYPE, keys, start};

#[tokio::test]
async fn a_queue_is_created_once_and_deleted_with_its_messages() {
    let node = start(&[]).await;
    for api in Api::dialects(&node) {
        api.call("HEAD q").await.is(404);
        api.call("GET q").await.is(api.v1_or(404, 200));
        for status in [201, 204] {
            let answer = api.call("PUT q").await.is(status);
            assert_eq!(
                (answer.header("location"), answer.text().as_str()),
                (api.path("q").as_str(), "")
            );
        }
        api.call("HEAD q").await.is(204);
        let read = api.call("GET q").await.is(api.v1_or(204, 200));
        assert_eq!(
            read.reply.header("content-location"),
            api.v1_or(Some(api.path("q").as_str()), None)
        );

        let old = api.fill("q", 2).await;
        let claim = api.claim("q", 1).await.claim_id();
        for _ in 0..2 {
            api.call("DELETE q").await.is(204);
        }
        api.call("HEAD q").await.is(404);
        let new = api.fill("q", 2).await;
        assert!(
            new.iter().all(|id| !old.contains(id)),
            "ids are never reused"
        );
        assert_eq!(api.counts("q").await, (2, 0));
        api.call(format!("GET q/claims/{claim}")).await.is(404);
    }
}

#[tokio::test]
async fn names_are_checked() {
    let node = start(&[]).await;
    for api in Api::dialects(&node) {
        for name in ["Az09_-", "az09_-", "queues", &"n".repeat(64)] {
            api.call(format!("PUT {name}")).await.is(201);
        }

        for name in [
            "a@$%5E",
            "a%20b",
            "caf%C3%A9",
            "a%2Fb",
            "a%00",
            "%FF",
            &"n".repeat(65),
        ] {
            api.call(format!("PUT {name}"))
                .await
                .is(400)
                .titled("Invalid queue identification");
        }
        api.call("PUT a.b").await.is(api.v1_or(400, 201));
    }
}

fn names(page: &Answer) -> Vec<String> {
    page.json()["queues"]
        .as_array()
        .unwrap()
        .iter()
        .map(|queue| queue["name"].as_str().unwrap().into())
        .collect()
}

#[tokio::test]
async fn queues_are_listed_by_name() {
    let node = start(&[]).await;
    for api in Api::dialects(&node) {
        let all: Vec<_> = ('a'..='l').map(String::from).collect();
        for name in all.iter().rev() {
            api.call(format!("PUT {name}")).await.is(201);
        }
        let first = api.call("GET").await.is(200);
        assert_eq!(names(&first), all[..10]);
        assert_eq!(
            first.json()["queues"][0],
            json!({"name": "a", "href": api.path("a")})
        );

        let page = api
            .call("GET ?marker=h&limit=2&detailed=True")
            .await
            .is(200);
        assert_eq!(names(&page), ["i", "j"]);
        let page = api.call(page.next()).await.is(200);
        assert_eq!(names(&page), ["k", "l"]);
        assert_eq!(keys(&page.json()["queues"][0]), "href metadata name");
        let end = api.call(page.next()).await.is(api.v1_or(204, 200));
        assert!(
            api.is_v1() || end.json() == json!({"queues": [], "links": []}),
            "{end}"
        );

        for (limit, v1, later) in [
            (0, 400, 400),
            (20, 200, 200),
            (21, 200, 400),
            (101, 400, 400),
        ] {
            api.call(format!("GET ?limit={limit}"))
                .await
                .is(api.v1_or(v1, later));
        }
    }
}

#[tokio::test]
async fn v2_counts_and_filters_queues() {
    let node = start(&[]).await;
    let api = Api::new(&node, "/v2");
    assert_eq!(
        api.call("GET ?with_count=true").await.json(),
        json!({"queues": [], "links": []})
    );
    for (name, team) in [("billing", "red"), ("mail-in", "blue"), ("mail-out", "red")] {
        api.send(format!("PUT {name}"), json!({"team": team}).to_string())
            .await
            .is(201);
    }
    assert_eq!(
        api.call("GET ?with_count=true&limit=1").await.json()["count"],
        3
    );
    assert_eq!(
        names(&api.call("GET ?name=ail").await),
        ["mail-in", "mail-out"]
    );
    let page = api.call("GET ?team=red&limit=1").await;
    assert_eq!(names(&page), ["billing"]);
    assert_eq!(names(&api.call(page.next()).await), ["mail-out"]);
}

#[tokio::test]
async fn every_version_sees_the_same_metadata() {
    let node = start(&[]).await;
    let [v1, v1_1, v2] = ["/v1", "/v1.1", "/v2"].map(|root| Api::new(&node, root));
    v1.call("GET q/metadata").await.is(404);
    v1.send("PUT q/metadata", "{}").await.is(404);
    assert_eq!(v1_1.call("GET q").await.is(200).json(), json!({}));
    v1.send("PUT q", r#"{"ignored": 1}"#).await.is(201);
    assert_eq!(v1.call("GET q/metadata").await.is(200).json(), json!({}));

    v1.send("PUT q/metadata", r#"{"replaced": 1}"#)
        .await
        .is(204);
    let metadata = json!({"owner": {"teams": ["é", null]}});
    let answer = v1
        .send("PUT q/metadata", metadata.to_string())
        .await
        .is(204);
    assert!(answer.header("location").starts_with("/v1/queues/q"));
    for body in [r#"{"_default_message_ttl": 60}"#, "[]", "", "{"] {
        v1.send("PUT q/metadata", body).await.is(400);
    }
    v2.send("PUT q", r#"{"late": 1}"#).await.is(204);
    assert_eq!(v1.call("GET q/metadata").await.json(), metadata);
    assert_eq!(v1_1.call("GET q").await.json(), metadata);
    assert_eq!(
        v1.call("GET ?detailed=true").await.json()["queues"][0]["metadata"],
        metadata
    );

    let mut filled = json!({
        "_default_message_ttl": 3600,
        "_max_messages_post_size": 262_144,
        "_default_message_delay": 0,
        "_max_claim_count": null,
        "_dead_letter_queue": null,
        "_dead_letter_queue_messages_ttl": null,
        "_enable_encrypt_messages": false,
    });
    assert_eq!(v2.call("GET missing").await.is(200).json(), filled);
    filled["owner"] = metadata["owner"].clone();
    assert_eq!(v2.call("GET q").await.json(), filled);

    // A client may copy a queue by putting what it got.
    v2.send("PUT copy", filled.to_string()).await.is(201);
    assert_eq!(v2.call("GET copy").await.json(), filled);
}

fn change(op: &str, key: &str, value: Value) -> Value {
    json!({"op": op, "path": format!("/metadata/{key}"), "value": value})
}

#[tokio::test]
async fn a_patch_changes_metadata_wholly_or_not_at_all() {
    let node = start(&[]).await;
    let api = Api::new(&node, "/v2").with("content-type", PATCH_TYPE);
    api.send(
        "PUT q",
        r#"{"kept": 1, "changed": 1, "removed": 1, "_default_message_ttl": 100}"#,
    )
    .await
    .is(201);

    let mut expected = api.call("GET q").await.json();
    let patch = json!([
        change("add", "a~1b~01", json!([1])),
        change("replace", "changed", json!(null)),
        change("replace", "_default_message_delay", json!(5)),
        {"op": "remove", "path": "/metadata/removed"},
        {"op": "remove", "path": "/metadata/_default_message_ttl"},
        {"op": "remove", "path": "/metadata/_max_claim_count"},
    ]);
    let patch = patch.to_string();
    expected.as_object_mut().unwrap().remove("removed");
    expected["a/b~1"] = json!([1]);
    expected["changed"] = json!(null);
    expected["_default_message_delay"] = json!(5);
    expected["_default_message_ttl"] = json!(3600);
    api.with("content-type", "application/json")
        .send("PATCH q", &patch)
        .await
        .is(415)
        .naming(&[PATCH_TYPE]);
    api.without("content-type")
        .send("PATCH q", &patch)
        .await
        .is(415);
    api.send("PATCH missing", &patch).await.is(404);

    let with_charset = api.with("content-type", &format!("{PATCH_TYPE}; charset=UTF-8"));
    assert_eq!(
        with_charset.send("PATCH q", &patch).await.is(200).json(),
        expected
    );

    let refused = [
        (change("replace", "absent", json!(1)), 409),
        (json!({"op": "remove", "path": "/metadata/absent"}), 409),
        (change("move", "kept", json!(1)), 400),
        (change("add", "two/levels", json!(1)), 400),
        (change("add", "_default_message_ttl", json!(59)), 400),
        (json!({"op": "add", "path": "/other/key", "value": 1}), 400),
        (json!({"op": "add", "path": "/metadata/key"}), 400),
        (json!({"path": "/metadata/key", "value": 1}), 400),
        (json!(7), 400),
    ];
    for (bad, status) in refused {
        api.send(
            "PATCH q",
            json!([change("add", "first", json!(1)), bad]).to_string(),
        )
        .await
        .is(status);
    }
    api.send("PATCH q", change("add", "first", json!(1)).to_string())
        .await
        .is(400);
    assert_eq!(api.call("GET q").await.json(), expected);

    let large = |key| json!([change("add", key, json!("x".repeat(40_000)))]).to_string();
    api.send("PATCH q", large("one")).await.is(200);
    api.send("PATCH q", large("two"))
        .await
        .is(400)
        .naming(&["65536"]);
}

#[tokio::test]
async fn reserved_keys_are_checked_and_take_effect() {
    let node = start(&[]).await;
    let api = Api::new(&node, "/v2");
    let refused: &[(&str, Value, &[&str])] = &[
        ("_default_message_ttl", json!(59), &["59", "60", "1209600"]),
        ("_default_message_ttl", json!("60"), &[]),
        ("_max_messages_post_size", json!(0), &["0", "1", "262144"]),
        (
            "_max_messages_post_size",
            json!(262_145),
            &["262145", "262144"],
        ),
        ("_default_message_delay", json!(901), &["901", "0", "900"]),
        ("_max_claim_count", json!("many"), &["many"]),
        ("_dead_letter_queue", json!("no spaces"), &[]),
        (
            "_dead_letter_queue_messages_ttl",
            json!(59),
            &["59", "60", "1209600"],
        ),
        ("_enable_encrypt_messages", json!("perhaps"), &[]),
        ("_unheard_of", json!(1), &[]),
        ("_flavor", json!("unknown"), &[]),
    ];
    for (key, value, named) in refused {
        api.send("PUT q", json!({*key: value}).to_string())
            .await
            .is(400)
            .naming(&[key])
            .naming(named);
    }
    api.call("HEAD q").await.is(404);

    api.send(
        "PUT q",
        r#"{"_default_message_ttl": 777, "_max_messages_post_size": 100}"#,
    )
    .await
    .is(201);
    for (queue, message, ttl) in [
        ("q", r#"{"body": 0}"#, 777),
        ("q", r#"{"body": 0, "ttl": 888}"#, 888),
        ("plain", r#"{"body": 0}"#, 3600),
    ] {
        let id = api.post(queue, message).await.remove(0);
        assert_eq!(
            api.call(format!("GET {queue}/messages/{id}")).await.json()["ttl"],
            ttl
        );
    }
    api.send("POST q/messages", api.post_of_size(100))
        .await
        .is(201);
    api.send("POST q/messages", api.post_of_size(123))
        .await
        .is(400)
        .naming(&["100", "23"]);
}

#[tokio::test]
async fn stats_follow_the_messages() {
    let node = start(&[]).await;
    let empty = json!({"messages": {"free": 0, "claimed": 0, "total": 0}});
    for api in Api::dialects(&node) {
        let missing = api.call("GET q/stats").await.is(api.v1_or(404, 200));
        assert!(api.is_v1() || missing.json() == empty, "{missing}");
        api.call("PUT q").await.is(201);
        assert_eq!(api.call("GET q/stats").await.json(), empty);

        let ids = api.fill("q", 5).await;
        api.call(format!("DELETE q/messages?ids={},{}", ids[0], ids[4]))
            .await
            .is(204);
        api.claim("q", 1).await.is(201);
        assert_eq!(api.counts("q").await, (2, 1));
        let stats = api.call("GET q/stats").await.json();
        for (end, id) in [("oldest", &ids[1]), ("newest", &ids[3])] {
            let end = &stats["messages"][end];
            assert_eq!(keys(end), "age created href");
            assert_eq!(end["href"], api.path(&format!("q/messages/{id}")));
            assert_eq!(
                end["created"]
                    .as_str()
                    .unwrap()
                    .replace(char::is_numeric, "0"),
                "0000-00-00T00:00:00Z"
            );
        }
    }
}

#[tokio::test]
async fn a_purge_removes_all_messages_and_keeps_the_queue() {
    let node = start(&[]).await;
    let api = Api::new(&node, "/v2");
    api.send("PUT q", r#"{"kept": 1}"#).await.is(201);

    for body in [
        "",
        r#"{"resource_types": ["messages"]}"#,
        r#"{"resource_types": ["subscriptions", "messages"]}"#,
    ] {
        let ids = api.fill("q", 3).await;
        api.claim("q", 1).await.is(201);
        for refused in [
            "{}",
            r#"{"resource_types": ["messages", "claims"]}"#,
            r#"{"resource_types": "messages"}"#,
        ] {
            api.send("POST q/purge", refused)
                .await
                .is(400)
                .naming(&["resource_types"]);
        }
        api.send("POST q/purge", r#"{"resource_types": ["subscriptions"]}"#)
            .await
            .is(204);
        assert_eq!(api.counts("q").await, (2, 1));
        api.send("POST q/purge", body).await.is(204);
        assert_eq!(api.counts("q").await, (0, 0));
        api.call(format!("GET q/messages?ids={}", ids.join(",")))
            .await
            .is(404);
    }
    assert_eq!(api.call("GET q").await.json()["kept"], 1);
    api.call("POST missing/purge").await.is(204);
    api.call("HEAD missing").await.is(404);
}
