//! The routes below `/subscriptions`, and confirmation.

use serde_json::{Value, json};

use crate::stand_ins::Hook;
use crate::support::*;

const COLLECTION: &str = "/v2/queues/q/subscriptions";

async fn create(caller: &Caller, body: Value) -> Answer {
    caller.send(format!("POST {COLLECTION}"), body).await
}

async fn read(caller: &Caller, path: &str) -> Value {
    caller.call(format!("GET {path}")).await.is(200).json()
}

fn bad_fields(hook: &Hook) -> Vec<Value> {
    let narrow_policy = json!({"_retry_policy": {"minimum_delay": 5, "maximum_delay": 14}});
    vec![
        json!({"subscriber": hook.url("/").replace("http", "ftp")}),
        json!({"subscriber": "no scheme"}),
        json!({"subscriber": 7}),
        json!({"ttl": 0}),
        json!({"ttl": -5}),
        json!({"ttl": "long"}),
        json!({"options": []}),
        json!({"options": "text"}),
        json!({"options": narrow_policy}),
        json!({"options": {"_retry_policy": {"retry_backoff_function": "random"}}}),
    ]
}

#[tokio::test]
async fn a_subscription_is_made_read_and_deleted() {
    let (_node, caller) = lone_node(&[]).await;
    let hook = Hook::start().await;
    let made = create(
        &caller,
        json!({"subscriber": hook.url("/a"), "ttl": 600, "options": {"note": 1}}),
    )
    .await
    .is(201);
    assert_eq!(
        (made.location(), keys(&made.json())),
        (COLLECTION, vec!["subscription_id"])
    );
    caller.call("HEAD /v2/queues/q").await.is(204);

    let id = made.json()["subscription_id"].as_str().unwrap().to_owned();
    let path = format!("{COLLECTION}/{id}");
    let shown = read(&caller, &path).await;
    let expected = json!({
        "id": id,
        "source": "q",
        "subscriber": hook.url("/a"),
        "ttl": 600,
        "age": shown["age"].as_u64().unwrap(),
        "options": {"note": 1},
        "confirmed": false,
    });
    assert_eq!(shown, expected);

    // Neither another project nor another queue can reach it.
    caller.create("r", json!({})).await;
    for (stranger, path) in [
        (caller.with("x-project-id", "other"), path.clone()),
        (caller.clone(), path.replace("/q/", "/r/")),
    ] {
        stranger.call(format!("GET {path}")).await.is(404);
        stranger
            .send(format!("PATCH {path}"), json!({"ttl": 99}))
            .await
            .is(404);
        stranger.call(format!("DELETE {path}")).await.is(204);
    }
    assert_eq!(read(&caller, &path).await["ttl"], 600);

    for path in [&path, &path, &format!("{COLLECTION}/unknown")] {
        caller.call(format!("DELETE {path}")).await.is(204);
        caller.call(format!("GET {path}")).await.is(404);
        caller
            .send(format!("PATCH {path}"), json!({"ttl": 99}))
            .await
            .is(404);
        caller
            .send(format!("PUT {path}/confirm"), json!({"confirmed": true}))
            .await
            .is(404);
    }
}

#[tokio::test]
async fn bad_fields_are_400() {
    let (_node, caller) = lone_node(&[]).await;
    let hook = Hook::start().await;
    let path = caller.subscribe("q", &hook.url("/a"), json!({})).await;
    for mut bad in bad_fields(&hook) {
        caller.send(format!("PATCH {path}"), &bad).await.is(400);
        bad.as_object_mut()
            .unwrap()
            .entry("subscriber")
            .or_insert(hook.url("/b").into());
        create(&caller, bad).await.is(400);
    }
    for body in ["", "{}", "[]", "{", r#"{"subscriber": null}"#] {
        for request in [
            format!("POST {COLLECTION}"),
            format!("PATCH {path}"),
            format!("PUT {path}/confirm"),
        ] {
            caller.send(request, body).await.is(400);
        }
    }
    create(&caller, json!({"ttl": 600})).await.is(400);
    caller
        .send(format!("PUT {path}/confirm"), json!({"confirmed": "yes"}))
        .await
        .is(400);
    caller
        .send(
            "PUT /v2/queues/r",
            json!({"_retry_policy": {"minimum_delay": 25}}),
        )
        .await
        .is(400);
    assert_eq!(
        read(&caller, COLLECTION).await["subscriptions"]
            .as_array()
            .unwrap()
            .len(),
        1
    );
}

#[tokio::test]
async fn the_same_subscriber_again_is_the_same_subscription_until_confirmed() {
    let (_node, caller) = lone_node(&[]).await;
    let hook = Hook::start().await;
    let path = caller.subscribe("q", &hook.url("/"), json!({})).await;
    for (confirmed, status) in [(true, 409), (false, 201)] {
        let answer = caller
            .send(
                format!("PUT {path}/confirm"),
                json!({"confirmed": confirmed}),
            )
            .await
            .is(204);
        assert!(answer.location().starts_with(&path));
        assert_eq!(read(&caller, &path).await["confirmed"], confirmed);
        create(&caller, json!({"subscriber": hook.url("/")}))
            .await
            .is(status);
    }
    assert_eq!(caller.subscribe("q", &hook.url("/"), json!({})).await, path);
}

#[tokio::test]
async fn a_patch_changes_what_it_names() {
    let (_node, caller) = lone_node(&LOOPBACK).await;
    let hook = Hook::start().await;
    let path = caller
        .subscribe("q", &hook.url("/old"), json!({"a": 1}))
        .await;
    let taken = caller.subscribe("q", &hook.url("/taken"), json!({})).await;
    let patch = async |body: Value| caller.send(format!("PATCH {path}"), body).await;
    let fields = async || {
        let shown = read(&caller, &path).await;
        json!([shown["subscriber"], shown["ttl"], shown["options"]])
    };
    assert_eq!(
        patch(json!({"ttl": 900, "subscriber": null, "options": null}))
            .await
            .is(204)
            .location(),
        path
    );
    assert_eq!(fields().await, json!([hook.url("/old"), 900, {"a": 1}]));
    patch(json!({"subscriber": hook.url("/taken"), "ttl": 99}))
        .await
        .is(409);
    patch(json!({"subscriber": hook.url("/old")})).await.is(204);
    patch(json!({"subscriber": hook.url("/new"), "options": {"b": 2}}))
        .await
        .is(204);
    assert_eq!(fields().await, json!([hook.url("/new"), 900, {"b": 2}]));
    caller.call(format!("DELETE {taken}")).await.is(204);
    caller.post("q", 1).await;
    assert_eq!(hook.wait_for(1).await[0].head.uri, "/new");
}

#[tokio::test]
async fn the_listing_pages_by_id() {
    let (_node, caller) = lone_node(&[]).await;
    let hook = Hook::start().await;
    assert_eq!(
        read(&caller, COLLECTION).await,
        json!({"subscriptions": [], "links": []})
    );
    let mut made = Vec::new();
    for number in 0..5 {
        made.push(
            caller
                .subscribe("q", &hook.url(&format!("/{number}")), json!({}))
                .await,
        );
    }
    let mut next = Some(format!("{COLLECTION}?limit=2"));
    let mut listed = Vec::new();
    let mut sizes = Vec::new();
    while let Some(path) = next {
        let page = read(&caller, &path).await;
        let found = page["subscriptions"].as_array().unwrap();
        sizes.push(found.len());
        listed.extend(
            found
                .iter()
                .map(|one| format!("{COLLECTION}/{}", one["id"].as_str().unwrap())),
        );
        next = page["links"][0]["href"].as_str().map(str::to_owned);
    }
    assert_eq!((&listed, sizes), (&made, vec![2, 2, 1, 0]));
    let rest = read(
        &caller,
        &format!(
            "{COLLECTION}?marker={}",
            made[3].rsplit('/').next().unwrap()
        ),
    )
    .await;
    assert_eq!(rest["subscriptions"][0]["subscriber"], hook.url("/4"));
    assert_eq!(
        keys(&rest["subscriptions"][0]),
        keys(&read(&caller, &made[4]).await)
    );
    caller
        .call(format!("GET {COLLECTION}?limit=0"))
        .await
        .is(400);
}

#[tokio::test]
async fn a_subscription_ends_with_its_ttl_a_purge_or_its_queue() {
    let (_node, caller) = lone_node(&LOOPBACK).await;
    let hook = Hook::start().await;
    let is_empty = async || read(&caller, COLLECTION).await["subscriptions"] == json!([]);
    create(
        &caller,
        json!({"subscriber": hook.url("/expired"), "ttl": 1}),
    )
    .await
    .is(201);
    until("the subscription ends", is_empty).await;

    caller.subscribe("q", &hook.url("/purged"), json!({})).await;
    caller
        .send(
            "POST /v2/queues/q/purge",
            json!({"resource_types": ["messages"]}),
        )
        .await
        .is(204);
    assert!(!is_empty().await);
    caller
        .send(
            "POST /v2/queues/q/purge",
            json!({"resource_types": ["subscriptions"]}),
        )
        .await
        .is(204);
    assert!(is_empty().await);

    caller
        .subscribe("q", &hook.url("/deleted"), json!({}))
        .await;
    caller.call("DELETE /v2/queues/q").await.is(204);
    caller.create("q", json!({})).await;
    assert!(is_empty().await);

    caller.subscribe("q", &hook.url("/live"), json!({})).await;
    caller.post_numbers("q", 0..3).await;
    assert!(
        hook.wait_for(3)
            .await
            .iter()
            .all(|received| received.head.uri == "/live")
    );
}

#[tokio::test]
async fn a_subscriber_confirms_through_a_signed_url() {
    const TOKEN: &str = "admin-token-of-the-test";
    let public = Hook::closed();
    let flags = [
        LOOPBACK[0],
        LOOPBACK[1],
        "--require-confirmation",
        "--admin-token",
        TOKEN,
        "--public-url",
        &public.url(""),
    ];
    let (_node, anonymous) = lone_node(&flags).await;
    let hook = Hook::start().await;
    let owner = anonymous.with("x-auth-token", TOKEN);
    let path = owner.subscribe("q", &hook.url("/"), json!({})).await;
    owner.post("q", "before").await;
    owner.subscribe("q", &hook.url("/"), json!({})).await;

    let invitations = hook.wait_for(2).await;
    assert!(
        invitations
            .iter()
            .all(|one| one.json()["Message_Type"] == "SubscriptionConfirmation")
    );

    let invitation = invitations[0].json();
    let confirm = format!("{path}/confirm");
    let expected = json!({
        "Message_Type": "SubscriptionConfirmation",
        "Message": invitation["Message"].as_str().unwrap(),
        "queue_name": "q",
        "X-Project-ID": "default",
        "URL-Methods": "PUT",
        "URL-Paths": confirm,
        "URL-Signature": invitation["URL-Signature"],
        "URL-Expires": invitation["URL-Expires"],
        "SubscribeBody": {"confirmed": true},
        "UnsubscribeBody": {"confirmed": false},
        "WSGISubscribeURL": public.url(&confirm),
    });
    assert_eq!(invitation, expected);

    let text = |key: &str| invitation[key].as_str().unwrap();
    let signed = (anonymous
        .with("url-signature", text("URL-Signature"))
        .with("url-expires", text("URL-Expires")))
    .with("url-methods", text("URL-Methods"))
    .with("url-paths", text("URL-Paths"))
    .with("x-project-id", text("X-Project-ID"));
    anonymous
        .send(format!("PUT {confirm}"), &invitation["SubscribeBody"])
        .await
        .is(401);
    assert!(signed.call(format!("DELETE {path}")).await.status() >= 400);
    signed
        .send(format!("PUT {confirm}"), &invitation["SubscribeBody"])
        .await
        .is(204);
    owner.post("q", "confirmed").await;
    assert_eq!(hook.wait_for(3).await[2].json()["body"], "confirmed");

    signed
        .send(format!("PUT {confirm}"), &invitation["UnsubscribeBody"])
        .await
        .is(204);
    let farewell = hook.wait_for(4).await[3].json();
    assert_eq!(
        (&farewell["Message_Type"], keys(&farewell)),
        (&json!("UnsubscribeConfirmation"), keys(&expected))
    );

    owner.post("q", "unsubscribed").await;
    signed
        .send(format!("PUT {confirm}"), &invitation["SubscribeBody"])
        .await
        .is(204);
    owner.post("q", "back").await;
    assert_eq!(hook.wait_for(5).await[4].json()["body"], "back");
}
