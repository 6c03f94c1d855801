//! The status tables of the Rackspace and OpenStack manuals, in every dialect.

use futures::future::join_all;
use quorate_harness::{Cluster, eventually};

use crate::support::{Api, LONG_CLAIM, SHORT_LIVES, start};

const OUT_OF_RANGE: &str = "Invalid API request";
const MALFORMED: &str = "Invalid request body";
const MESSAGE: &str = r#"{"ttl": 600, "body": 0}"#;

#[tokio::test]
async fn posting() {
    let node = start(&[]).await;
    for api in Api::dialects(&node) {
        api.call("PUT q").await.is(201);
        let refused: &[(&str, &str, &[&str])] = &[
            (
                r#"{"ttl": 1209601, "body": 0}"#,
                OUT_OF_RANGE,
                &["ttl", "1209601", "60", "1209600"],
            ),
            (
                r#"{"ttl": 59, "body": 0}"#,
                OUT_OF_RANGE,
                &["ttl", "59", "60", "1209600"],
            ),
            (
                r#"{"ttl": -1, "body": 0}"#,
                OUT_OF_RANGE,
                &["ttl", "-1", "60", "1209600"],
            ),
            (r#"{"ttl": 60.5, "body": 0}"#, MALFORMED, &["ttl", "60.5"]),
            (r#"{"ttl": "60", "body": 0}"#, MALFORMED, &["ttl", "60"]),
            (r#"{"ttl": 60}"#, MALFORMED, &["body"]),
            (r#"{"ttl": 60, "body": hello}"#, MALFORMED, &["JSON"]),
            (r#"[{"ttl": 60, "body": 0}]"#, MALFORMED, &[]),
            ("7", MALFORMED, &[]),
        ];
        for (message, title, named) in refused {
            // The good message in front shows that a post is all or nothing.
            let post = api.envelope(&format!("{MESSAGE},{message}"));
            api.send("POST q/messages", post)
                .await
                .is(400)
                .titled(title)
                .naming(named);
        }
        let other_shape = api.v1_or(
            format!(r#"{{"messages": [{MESSAGE}]}}"#),
            format!("[{MESSAGE}]"),
        );
        for post in [
            "",
            "hello",
            "<message/>",
            "[{",
            "null",
            MESSAGE,
            &other_shape,
        ] {
            api.send("POST q/messages", post)
                .await
                .is(400)
                .titled(MALFORMED);
        }
        api.send("POST q/messages", api.envelope(""))
            .await
            .is(400)
            .titled(OUT_OF_RANGE);
        let huge_ttl = api.envelope(r#"{"ttl": 99999999999999999999, "body": 0}"#);
        api.send("POST q/messages", huge_ttl)
            .await
            .is(400)
            .naming(&["ttl"]);

        let oversized = api
            .send("POST q/messages", api.post_of_size(262_144 + 37))
            .await;
        oversized
            .is(400)
            .titled(OUT_OF_RANGE)
            .naming(&["262144", "37"]);
        assert_eq!(api.counts("q").await, (0, 0));

        let by_version = [
            (
                "q/messages",
                api.envelope(r#"{"ttl": 60, "body": null, "unknown": 1}"#),
                201,
                201,
            ),
            (
                "q/messages",
                api.envelope(r#"{"ttl": 1209600, "body": 0}"#),
                201,
                201,
            ),
            ("q/messages?unknown=1", api.envelope(MESSAGE), 201, 201),
            ("q/messages", api.post_of_size(262_144), 201, 201),
            (
                "q/messages",
                api.envelope(&[MESSAGE; 100].join(",")),
                201,
                201,
            ),
            (
                "q/messages",
                api.envelope(&[MESSAGE; 101].join(",")),
                400,
                201,
            ),
            ("q/messages", api.envelope(r#"{"body": 0}"#), 400, 201),
            ("missing/messages", api.envelope(MESSAGE), 404, 201),
        ];
        for (target, post, v1, later) in by_version {
            api.send(format!("POST {target}"), post)
                .await
                .is(api.v1_or(v1, later));
        }
        api.call("HEAD missing").await.is(api.v1_or(404, 204));
    }
}

#[tokio::test]
async fn reading() {
    let node = start(&[]).await;
    for api in Api::dialects(&node) {
        let ids = api.fill("q", 21).await;
        let gone = api.fill("q", 1).await.remove(0);
        api.call(format!("DELETE q/messages/{gone}")).await.is(204);

        let id = &ids[0];
        let cases = [
            ("q/messages?echo=true&unknown=1", 200, 200),
            ("q/messages", 204, 200),
            ("q/messages?echo=true&marker=999999999999", 204, 200),
            ("q/messages?echo=true&limit=20", 200, 200),
            ("q/messages?echo=true&limit=21", 200, 400),
            ("q/messages?echo=true&limit=100", 200, 400),
            ("missing/messages?echo=true", 204, 200),
            (
                &format!("q/messages?ids={id},malformed&unknown=1"),
                200,
                200,
            ),
            (&format!("q/messages?ids={id}&limit=101"), 200, 200),
            (&format!("q/messages?ids={id}&limit=0&echo=maybe"), 200, 200),
            (&format!("q/messages?ids={}", ids[..20].join(",")), 200, 200),
            (&format!("q/messages?ids={}", ids.join(",")), 400, 400),
            (&format!("q/messages?ids={gone}"), 204, 404),
            (&format!("missing/messages?ids={id}"), 404, 404),
            (&format!("q/messages/{id}?unknown=1"), 200, 200),
            (&format!("q/messages/{gone}"), 404, 404),
            (&format!("missing/messages/{id}"), 404, 404),
        ];
        for (target, v1, later) in cases {
            api.call(format!("GET {target}"))
                .await
                .is(api.v1_or(v1, later));
        }
        for limit in ["101", "0", "-1", "ten", "1.5"] {
            let named = ["limit", limit, "1", api.v1_or("100", "20")];
            api.call(format!("GET q/messages?limit={limit}"))
                .await
                .is(400)
                .naming(&named);
        }
        for flag in ["echo", "include_claimed"] {
            let refusal = api
                .call(format!("GET q/messages?{flag}=maybe"))
                .await
                .is(400);
            refusal
                .titled("Invalid parameter")
                .naming(&[flag, "maybe", "true", "false"]);
        }
    }
}

#[tokio::test]
async fn claiming() {
    let node = start(&[]).await;
    for api in Api::dialects(&node) {
        api.call("PUT q").await.is(201);
        for queue in ["q", "missing"] {
            assert_eq!(
                api.claim(queue, 1).await.is(204).reply.header("location"),
                None
            );
        }
        api.fill("q", 120).await;
        for (field, other) in [("ttl", "grace"), ("grace", "ttl")] {
            for value in ["59", "0", "-1", "43201", "60.5", r#""60""#] {
                let refusal = api
                    .send(
                        "POST q/claims",
                        format!(r#"{{"{field}": {value}, "{other}": 60}}"#),
                    )
                    .await;
                refusal
                    .is(400)
                    .naming(&[field, value.trim_matches('"'), "60", "43200"]);
            }
        }

        for body in ["hello", r#"{"ttl": 60,"#, "[]"] {
            api.send("POST q/claims", body)
                .await
                .is(400)
                .titled(MALFORMED);
        }
        for limit in ["0", "-1", "101", "ten", "1.5"] {
            let refusal = api
                .send(format!("POST q/claims?limit={limit}"), LONG_CLAIM)
                .await;
            refusal.is(400).naming(&["limit", limit, "1", "100"]);
        }
        assert_eq!(api.counts("q").await, (120, 0));

        let answer = api.send("POST q/claims", LONG_CLAIM).await.is(201);
        assert_eq!(answer.numbers(), Vec::from_iter(0..10));
        assert_eq!(
            api.claim("q", 100).await.is(201).numbers(),
            Vec::from_iter(10..110)
        );
        for body in [
            "",
            "{}",
            r#"{"grace": 60}"#,
            r#"{"ttl": 60}"#,
            r#"{"ttl": null, "grace": null}"#,
        ] {
            api.send("POST q/claims?limit=1", body)
                .await
                .is(api.v1_or(400, 201));
        }
        let rest = api
            .send(
                "POST q/claims?limit=100",
                r#"{"ttl": 43200, "grace": 43200}"#,
            )
            .await
            .is(201);
        assert_eq!(rest.messages().len(), api.v1_or(10, 5));
    }
}

#[tokio::test]
async fn deleting() {
    let node = start(&SHORT_LIVES).await;
    join_all(Api::dialects(&node).map(deleting_in)).await;
}

async fn deleting_in(api: Api) {
    let [held, also_held, ready, spare] = &api.fill("q", 4).await[..] else {
        panic!("four ids")
    };
    let expired = api.expired_claim("q").await;
    let own = api.claim("q", 1).await.claim_id();
    let other = api.claim("q", 1).await.claim_id();
    let refused = [
        (format!("/{held}"), 403),
        (format!("/{held}?claim_id={other}"), 403),
        (format!("/{held}?claim_id={expired}"), 400),
        (format!("/{held}?claim_id=123"), 400),
        (format!("/{ready}?claim_id={own}"), 400),
        (format!("/{ready}?claim_id={expired}"), 400),
        (format!("/{ready}?claim_id=123"), 400),
        (format!("?ids={held}&claim_ids={expired}"), 400),
        (format!("?ids={held}&claim_ids=123"), 400),
        (format!("?ids={held},{also_held}&claim_ids={own}"), 403),
        (format!("?ids={held},{ready}&claim_ids={own}"), 400),
    ];
    for (target, later) in refused {
        api.call(format!("DELETE q/messages{target}"))
            .await
            .is(api.v1_or(403, later))
            .titled("Unable to delete");
    }
    if api.is_v1() {
        for query in [
            format!("{ready},{held}"),
            format!("{held}&claim_id={expired}"),
            format!("{held}&claim_id=123"),
        ] {
            api.call(format!("DELETE q/messages?ids={query}"))
                .await
                .is(403);
        }
    }
    api.call("DELETE q/messages").await.is(400).naming(&["ids"]);

    for target in [
        format!("missing/messages/{ready}"),
        format!("missing/messages?ids={ready}"),
    ] {
        api.call(format!("DELETE {target}")).await.is(204);
    }
    assert_eq!(api.counts("q").await, (2, 2));

    let accepted = [
        (format!("/{held}?claim_id={own}"), (2, 1)),
        (format!("/{held}?claim_id={expired}"), (2, 1)),
        (format!("/{held}"), (2, 1)),
        (format!("/{ready}?unknown=1"), (1, 1)),
        (format!("?ids={ready},malformed,{spare}"), (0, 1)),
        (
            format!(
                "?ids={also_held}{}",
                api.v1_or(format!("&claim_id={other}"), String::new())
            ),
            (0, 0),
        ),
    ];
    for (target, left) in accepted {
        api.call(format!("DELETE q/messages{target}")).await.is(204);
        assert_eq!(
            api.counts("q").await,
            left,
            "after {target} in {}",
            api.root
        );
    }
}

/// Every operation on messages and claims: request, body, and whether v1 needs a Client-ID for it.
fn operations(api: &Api) -> [(&'static str, String, bool); 9] {
    [
        ("POST q/messages", api.envelope(MESSAGE), true),
        ("GET q/messages", String::new(), true),
        ("GET q/messages/x", String::new(), false),
        ("DELETE q/messages/x", String::new(), false),
        ("DELETE q/messages?ids=x", String::new(), false),
        ("POST q/claims", LONG_CLAIM.into(), false),
        ("GET q/claims/x", String::new(), false),
        ("PATCH q/claims/x", LONG_CLAIM.into(), false),
        ("DELETE q/claims/x", String::new(), false),
    ]
}

#[tokio::test]
async fn missing_and_unacceptable_headers() {
    let node = start(&[]).await;
    for api in Api::dialects(&node) {
        api.call("PUT q").await.is(201);
        for (request, body, is_needed_in_v1) in operations(&api) {
            api.with("accept", "application/xml")
                .send(request, &body)
                .await
                .is(406);
            api.with("client-id", "worker-number-1")
                .send(request, &body)
                .await
                .is(400)
                .titled("Wrong UUID value");

            let anonymous = api.without("client-id").send(request, &body).await;
            if is_needed_in_v1 || !api.is_v1() {
                anonymous
                    .is(400)
                    .titled("Missing header value")
                    .naming(&["Client-ID"]);
            } else {
                anonymous.one_of(&[204, 404]);
            }
        }
    }
}

#[tokio::test]
async fn a_node_without_a_majority_is_unavailable() {
    let mut cluster = Cluster::new(3, &["--request-timeout-ms", "100"]);
    cluster[0].start();
    let node = &cluster[0];
    assert_eq!(
        eventually("it listens", async || node
            .client()
            .get("/healthz")
            .send()
            .await
            .ok())
        .await
        .status,
        200
    );

    join_all(Api::dialects(node).map(async |api| {
        let ping = format!("GET {}/{}", api.root, api.v1_or("health", "ping"));
        let cases = [
            ("POST q/messages", api.envelope(MESSAGE)),
            ("POST q/claims", LONG_CLAIM.into()),
            ("GET q/messages", String::new()),
            ("GET q/messages?ids=x", String::new()),
            ("GET /readyz", String::new()),
            (&ping, String::new()),
        ];
        for (request, body) in cases {
            let refusal = api
                .send(request, body)
                .await
                .is(503)
                .titled("Service temporarily unavailable");
            assert!(refusal.header("retry-after").parse::<u32>().is_ok());
        }
    }))
    .await;
}
