//! Pre-signed URLs.

use std::time::Duration;

use jiff::Timestamp;
use quorate_harness::{Node, eventually};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::*;

const SHARE: &str = "POST /v2/queues/q/share";
const READ: &str = "GET /v2/queues/q/messages?echo=true";

pub fn bearer_of(node: &Node, grant: &Value) -> Caller {
    let text = |key: &str| grant[key].as_str().unwrap();
    let list = |key: &str| {
        Vec::from_iter(
            grant[key]
                .as_array()
                .unwrap()
                .iter()
                .filter_map(Value::as_str),
        )
        .join(",")
    };
    Caller::anonymous(node)
        .with("url-signature", text("signature"))
        .with("url-expires", text("expires"))
        .with("url-methods", &list("methods"))
        .with("url-paths", &list("paths"))
        .with("x-project-id", text("project"))
}

async fn owner(node: &Node) -> Caller {
    Caller::holding(
        node,
        &Caller::admin(node).make_token("billing", "full").await.text,
    )
}

#[tokio::test]
async fn a_url_is_valid_on_every_node_of_its_cluster_only() {
    let (mut cluster, outsider) = tokio::join!(locked_cluster(&[]), locked_node(&[]));
    let owners = futures::future::join_all(cluster.iter().map(owner)).await;
    // At once, since the first signature makes the cluster's key.
    let request = json!({"methods": ["POST", "GET"]});
    for grant in
        futures::future::join_all(owners.iter().map(|owner| owner.send(SHARE, &request))).await
    {
        let grant = grant.is(200).json();
        for node in cluster.iter() {
            bearer_of(node, &grant).post("q", "signed").await.is(201);
        }
    }
    assert_eq!(owners[0].bodies("q").await, ["signed"; 9]);

    let grant = owners[0].send(SHARE, "{}").await.is(200).json();
    restart(&mut cluster[2]).await;
    assert_eq!(bearer_of(&cluster[2], &grant).bodies("q").await.len(), 9);
    owner(&outsider).await.send(SHARE, "{}").await.is(200);
    bearer_of(&outsider, &grant).call(READ).await.is(404);
}

#[tokio::test]
async fn a_grant_has_its_defaults_and_its_bounds() {
    let node = locked_node(&[]).await;
    let owner = owner(&node).await.with("x-project-id", "shop");
    let grant = owner.send(SHARE, "{}").await.is(200).json();
    assert_eq!(
        json!([grant["paths"], grant["methods"], grant["project"]]),
        json!([["/v2/queues/q/messages"], ["GET"], "billing"])
    );

    let expires: Timestamp = format!("{}Z", grant["expires"].as_str().unwrap())
        .parse()
        .unwrap();
    assert!(
        (86_000..=86_400).contains(&(expires.as_second() - Timestamp::now().as_second())),
        "{grant}"
    );

    let request = json!({
        "paths": ["messages", "claims"],
        "methods": ["POST", "GET"],
        "expires": "2099-01-31T14:00:00+02:00",
    });
    let grant = owner.send(SHARE, request).await.is(200).json();
    assert_eq!(
        grant["paths"],
        json!(["/v2/queues/q/claims", "/v2/queues/q/messages"])
    );
    assert_eq!(
        json!([grant["methods"], grant["expires"]]),
        json!([["GET", "POST"], "2099-01-31T12:00:00"])
    );

    owner.call(SHARE).await.is(400);
    for request in [
        json!({"project": "shop"}),
        json!({"paths": ["share"]}),
        json!({"paths": "messages"}),
        json!({"methods": ["FETCH"]}),
        json!({"expires": "2001-01-01T00:00:00"}),
        json!({"expires": "tomorrow"}),
    ] {
        owner.send(SHARE, request).await.is(400);
    }
}

#[tokio::test]
async fn every_mismatch_and_expiry_is_404() {
    let node = locked_node(&[]).await;
    let owner = owner(&node).await;
    let id = owner.post("q", "shared").await.is(201).id();
    owner.post("q2", "private").await.is(201);
    let grant = owner.send(SHARE, "{}").await.is(200).json();
    let bearer = bearer_of(&node, &grant);
    assert_eq!(bearer.bodies("q").await, ["shared"]);
    bearer
        .call(format!("GET /v2/queues/q/messages/{id}"))
        .await
        .is(200);

    let other = Caller::admin(&node).make_token("billing", "full").await;
    let other_holder = Caller::holding(&node, &other.text);
    other_holder.send(SHARE, "{}").await.is(200);
    let other_id = other.id;
    let signature = grant["signature"].as_str().unwrap();
    for (name, value) in [
        ("url-signature", "0".repeat(64).as_str()),
        ("url-signature", &signature[..62]),
        // Without its token's id, which would put it beyond a cascade, and with another's.
        ("url-signature", &signature[16..]),
        ("url-signature", &format!("{other_id}{}", &signature[16..])),
        ("url-signature", ""),
        ("url-expires", "2099-01-01T00:00:00"),
        ("url-expires", "never"),
        ("url-methods", "GET,POST"),
        ("url-paths", "/v2/queues/q/messages,/v2/queues/q2/messages"),
        ("url-paths", "/v2/queues"),
        ("x-project-id", "shop"),
    ] {
        assert_eq!(
            bearer.with(name, value).call(READ).await.status(),
            404,
            "{name}: {value}"
        );
    }
    for name in ["url-expires", "url-methods", "url-paths", "x-project-id"] {
        let answer = Caller(bearer.0.clone().without_header(name))
            .call(READ)
            .await;
        assert_eq!(answer.status(), 404, "no {name}");
    }
    for request in [
        "POST /v2/queues/q/messages",
        "DELETE /v2/queues/q/messages?pop=1",
        "GET /v2/queues/q2/messages",
        "GET /v2/queues/q/messages/../../q2/messages",
        "GET /v1.1/queues/q/messages",
        "GET /v2/queues/q/stats",
        "GET /v2/queues/q",
        "GET /v2/queues",
        "GET /admin/backup",
        SHARE,
    ] {
        bearer.call(request).await.is(404);
    }

    // A slow machine gets a longer life.
    let mut life = Duration::from_secs(1);
    let (brief, expires) = eventually("a URL is used within its life", async || {
        life *= 2;
        let expires = Timestamp::now() + life;
        let grant = owner
            .send(SHARE, json!({"expires": format!("{expires:.0}")}))
            .await;
        let brief = (grant.status() == 200).then(|| bearer_of(&node, &grant.json()))?;
        (brief.call(READ).await.status() == 200).then_some((brief, expires))
    })
    .await;
    eventually("the time has come", async || {
        (Timestamp::now() > expires).then_some(())
    })
    .await;
    brief.call(READ).await.is(404);
}

#[tokio::test]
async fn a_url_that_zaqar_signed_is_honoured_under_its_key() {
    let files = TempDir::new().unwrap();
    let node = locked_node(&[
        "--signing-key-file",
        &write_file(files.path(), "key", "zaqar-secret-key\n"),
    ])
    .await;
    owner(&node).await.post("q", "shared").await.is(201);

    // printf %s '/v2/queues/q/messages\nGET\nbilling\n2099-01-31T12:00:00' | openssl dgst -sha256
    // -hmac zaqar-secret-key
    let grant = json!({
        "paths": ["/v2/queues/q/messages"],
        "methods": ["GET"],
        "project": "billing",
        "expires": "2099-01-31T12:00:00",
        "signature": "02b23ef00491309a3aaec3b73acc307000e24092c27b6a6d87783bf4a875d395",
    });
    assert_eq!(bearer_of(&node, &grant).bodies("q").await, ["shared"]);
}

#[tokio::test]
async fn a_setting_caps_the_life_of_a_url() {
    let node = locked_node(&["--max-signed-url-ttl", "600"]).await;
    let owner = owner(&node).await;
    let lasting = |seconds| {
        let expires = Timestamp::now() + Duration::from_secs(seconds);
        json!({"expires": format!("{expires:.0}")})
    };
    owner.send(SHARE, lasting(590)).await.is(200);
    let refusal = owner.send(SHARE, lasting(3600)).await.is(400);
    refusal.naming(&["600 seconds"]);

    let grant = owner.send(SHARE, "{}").await.is(200).json();
    let expires = format!("{}Z", grant["expires"].as_str().unwrap());
    let life_s = expires.parse::<Timestamp>().unwrap().as_second() - Timestamp::now().as_second();
    assert!((400..=600).contains(&life_s), "{grant}");
    bearer_of(&node, &grant).call(READ).await.is(200);
}
