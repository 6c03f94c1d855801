//! Projects, client ids, `Accept` and CORS.

use quorate_harness::CLIENT_ID;

use crate::support::{Api, LONG_CLAIM, start};

#[tokio::test]
async fn projects_are_isolated() {
    let node = start(&[]).await;
    let owner = Api::new(&node, "/v2").with("x-project-id", "owner");
    let ids = owner.fill("q", 2).await;
    let claim = owner.claim("q", 1).await.claim_id();
    let lookalikes = ["own", "owner2", "Owner"].map(|project| owner.with("x-project-id", project));
    for stranger in Api::dialects(&node)
        .into_iter()
        .chain(lookalikes)
        .chain([owner.without("x-project-id")])
    {
        let answer = stranger.call("GET").await;
        assert!(!answer.one_of(&[200, 204]).text().contains("/q\""));
        stranger.call("PUT q").await.is(201);
        assert_eq!(stranger.counts("q").await, (0, 0));

        let answer = stranger.call("GET q/messages?echo=true").await;
        assert!(answer.messages().is_empty());
        stranger.claim("q", 1).await.is(204);
        stranger
            .call(format!("GET q/messages/{}", ids[1]))
            .await
            .is(404);
        stranger.call(format!("GET q/claims/{claim}")).await.is(404);
        stranger
            .send(format!("PATCH q/claims/{claim}"), LONG_CLAIM)
            .await
            .is(404);

        for target in [
            format!("q/messages/{}", ids[1]),
            format!("q/claims/{claim}"),
            "q".into(),
        ] {
            stranger.call(format!("DELETE {target}")).await.is(204);
        }
        assert_eq!(owner.counts("q").await, (1, 1));
    }
}

#[tokio::test]
async fn a_project_is_the_same_however_it_is_named() {
    let node = start(&[]).await;
    let unnamed = Api::new(&node, "/v2");
    unnamed.fill("q", 3).await;
    for root in ["/v1", "/v1/default", "/v1.1"] {
        assert_eq!(Api::new(&node, root).counts("q").await, (3, 0));
    }
    assert_eq!(
        unnamed.with("x-project-id", "default").counts("q").await,
        (3, 0)
    );
    unnamed
        .with("x-project-id", &"p".repeat(256))
        .call("PUT q")
        .await
        .is(201);

    let too_long = unnamed
        .with("x-project-id", &"p".repeat(257))
        .call("PUT q")
        .await;
    too_long
        .is(400)
        .titled("Invalid queue identification")
        .naming(&["256"]);
    unnamed
        .with("x-project-id", "")
        .call("PUT q")
        .await
        .is(400)
        .naming(&["project"]);
}

#[tokio::test]
async fn client_ids_are_compared_by_value() {
    let node = start(&[]).await;
    let spellings = [
        CLIENT_ID.to_uppercase(),
        CLIENT_ID.replace('-', ""),
        format!("{{{CLIENT_ID}}}"),
        format!("urn:uuid:{CLIENT_ID}"),
    ];
    for api in Api::dialects(&node) {
        api.fill("q", 1).await;
        for spelling in spellings.iter().chain([&spellings[3].to_uppercase()]) {
            let page = api
                .with("client-id", spelling)
                .call("GET q/messages")
                .await
                .is(api.v1_or(204, 200));
            assert!(page.messages().is_empty(), "{spelling}");
        }
        api.without("client-id").call("GET q/stats").await.is(200);
        api.with("client-id", &CLIENT_ID[1..])
            .call("GET q/stats")
            .await
            .is(400)
            .naming(&["Client-ID", "UUID"]);
    }
}

#[tokio::test]
async fn a_setting_allows_any_client_id() {
    let node = start(&["--any-client-id"]).await;
    let api = Api::new(&node, "/v2").with("client-id", "worker-one");
    api.fill("q", 1).await;
    let answer = api.call("GET q/messages").await.is(200);
    assert!(answer.messages().is_empty());
    for (length, status) in [(9, 400), (10, 200), (36, 200), (37, 400)] {
        let page = api
            .with("client-id", &"w".repeat(length))
            .call("GET q/messages")
            .await
            .is(status);
        assert!(status == 400 || page.numbers() == [0], "{page}");
    }
}

#[tokio::test]
async fn accept_is_refused_only_if_it_rules_out_json() {
    let node = start(&[]).await;
    let cases = [
        ("*/*", 200),
        ("application/*", 200),
        ("Application/JSON; charset=utf-8", 200),
        ("text/html, */*;q=0.1", 200),
        ("text/*", 406),
        ("application/json;q=0", 406),
        ("application/json;q=0, */*", 406),
    ];
    for (accept, status) in cases {
        let answer = Api::new(&node, "/v2")
            .with("accept", accept)
            .call("GET")
            .await;
        assert_eq!(answer.status(), status, "{accept}");
    }
}

#[tokio::test]
async fn only_listed_origins_get_cors_headers() {
    const ORIGIN: &str = "https://app.example.com";
    let node = start(&["--cors-origins", &format!("http://localhost:3000,{ORIGIN}")]).await;
    let page = Api::new(&node, "/v2").with("origin", ORIGIN);

    let asking = page
        .with("access-control-request-method", "POST")
        .with("access-control-request-headers", "client-id");
    let preflight = asking
        .without("client-id")
        .call("OPTIONS q/claims")
        .await
        .is(200);
    assert_eq!(preflight.header("access-control-allow-origin"), ORIGIN);
    assert!(
        preflight
            .header("access-control-allow-methods")
            .contains("POST")
    );
    assert!(
        preflight
            .header("access-control-allow-headers")
            .to_lowercase()
            .contains("client-id")
    );

    for (request, status) in [("PUT q", 201), ("GET q/messages?limit=0", 400)] {
        let answer = page.call(request).await.is(status);
        assert_eq!(answer.header("access-control-allow-origin"), ORIGIN);
        // A claim's id is only in Location, and the code of an SQS error in the other.
        let exposed = answer.header("access-control-expose-headers");
        assert!(exposed.contains("Location") && exposed.contains("x-amzn-query-error"));
        assert!(
            answer
                .reply
                .headers
                .get_all("vary")
                .iter()
                .any(|vary| vary.to_str().unwrap().contains("Origin"))
        );
    }
    for origin in [
        "https://other.example.com",
        "http://app.example.com",
        "https://app.example.com.example",
        "null",
    ] {
        for request in ["GET q", "OPTIONS q"] {
            let answer = asking.with("origin", origin).call(request).await;
            assert_eq!(
                answer.reply.header("access-control-allow-origin"),
                None,
                "{origin}"
            );
        }
    }
}
