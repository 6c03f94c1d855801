//! Requests that are too large, and the settings that say what is.

use crate::support::{Api, LONG_CLAIM, start};

fn nested(depth: usize) -> String {
    format!(
        r#"{{"ttl": 600, "body": {}{}}}"#,
        "[".repeat(depth),
        "]".repeat(depth)
    )
}

#[tokio::test]
async fn excess_is_refused_with_the_limit() {
    let node = start(&[]).await;
    for api in Api::dialects(&node) {
        api.call("PUT q").await.is(201);
        let deepest = 256 - api.v1_or(2, 3);
        api.post("q", &nested(deepest)).await;
        for depth in [deepest + 1, 100_000] {
            api.send("POST q/messages", api.envelope(&nested(depth)))
                .await
                .is(400)
                .naming(&["256"]);
        }
        api.post(
            "q",
            &format!(r#"{{"ttl": 600, "body": "\"{}"}}"#, "[".repeat(1000)),
        )
        .await;

        for (method, limit) in [("GET", 20), ("DELETE", 100)] {
            for count in [limit + 1, 2000] {
                let ids: Vec<_> = (0..count).map(|number| format!("id{number}")).collect();
                let refusal = api
                    .call(format!("{method} q/messages?ids={}", ids.join(",")))
                    .await
                    .is(400);
                refusal.naming(&["ids", &limit.to_string()]);
            }
        }

        let metadata = |bytes: usize| format!(r#"{{"k":"{}"}}"#, "x".repeat(bytes - 8));
        let request = api.v1_or("PUT q/metadata", "PUT new");
        api.send(request, metadata(65_536 + 9))
            .await
            .is(400)
            .naming(&["65536", "9"]);
        api.send(request, metadata(65_536))
            .await
            .is(api.v1_or(204, 201));
        assert_eq!(api.counts("q").await, (2, 0));
    }
}

#[tokio::test]
async fn settings_move_the_limits() {
    let flags = "--max-post-bytes 500 --max-metadata-bytes 300 --max-json-depth 8 \
                 --v1-max-post-messages 2 --default-message-ttl 900 --max-message-ttl 4000 \
                 --max-message-delay 7 --default-claim-ttl 500 --max-claim-ttl 700 \
                 --max-claim-grace 70 --default-limit 2 --max-claim-limit 3 --max-page-limit 4 \
                 --v1-max-page-limit 5 --max-get-ids 2 --max-delete-ids 3 \
                 --max-queue-name-length 6 --max-project-id-length 9";
    let node = start(&flags.split(' ').collect::<Vec<_>>()).await;
    let v1 = Api::new(&node, "/v1");
    let api = Api::new(&node, "/v2");
    api.post("q", &[r#"{"body": 0}"#; 3].join(",")).await;

    let cases = [
        ("POST q/messages", api.post_of_size(501), "500"),
        ("PUT m", format!(r#"{{"k": "{}"}}"#, "x".repeat(300)), "300"),
        ("POST q/messages", api.envelope(&nested(6)), "8"),
        (
            "POST /v1/queues/q/messages",
            v1.envelope(&[r#"{"ttl": 60, "body": 0}"#; 3].join(",")),
            "2",
        ),
        (
            "POST q/messages",
            api.envelope(r#"{"ttl": 4001, "body": 0}"#),
            "4000",
        ),
        ("PUT m", r#"{"_default_message_delay": 8}"#.into(), "7"),
        ("POST q/claims", r#"{"ttl": 701}"#.into(), "700"),
        ("POST q/claims", r#"{"grace": 71}"#.into(), "70"),
        ("POST q/claims?limit=4", LONG_CLAIM.into(), "3"),
        ("DELETE q/messages?pop=4", String::new(), "3"),
        ("GET q/messages?limit=5", String::new(), "4"),
        ("GET /v1/queues/q/messages?limit=6", String::new(), "5"),
        ("GET q/messages?ids=a,b,c", String::new(), "2"),
        ("DELETE q/messages?ids=a,b,c,d", String::new(), "3"),
        (
            "DELETE q/messages?ids=a&claim_ids=a,b,c,d",
            String::new(),
            "3",
        ),
        ("PUT toolong", String::new(), "6"),
        ("PUT /v1/longproject/queues/q", String::new(), "9"),
    ];
    for (request, body, limit) in cases {
        api.send(request, body).await.is(400).naming(&[limit]);
    }

    let metadata = api.call("GET q").await.json();
    assert!(
        metadata["_default_message_ttl"] == 900 && metadata["_max_messages_post_size"] == 500,
        "{metadata}"
    );
    let claim = api.call("POST q/claims").await.claim_id();
    let claim = api.call(format!("GET q/claims/{claim}")).await;
    assert!(
        claim.json()["ttl"] == 500
            && claim.messages().len() == 2
            && claim.messages()[0]["ttl"] == 900,
        "{claim}"
    );
}
