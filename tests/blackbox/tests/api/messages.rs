//! Messages: their shapes, who sees them, pop, checksums and bulk deletes.

use serde_json::json;

use crate::support::{Api, LONG_CLAIM, OTHER_CLIENT_ID, keys, last_segment, start};

#[tokio::test]
async fn each_dialect_has_its_shapes() {
    let node = start(&[]).await;
    for api in Api::dialects(&node) {
        api.call("PUT q").await.is(201);
        let post = api.envelope(r#"{"ttl": 3000, "body": 0}, {"ttl": 3000, "body": 1}"#);
        let posted = api.send("POST q/messages", post).await.is(201);
        assert_eq!(
            keys(&posted.json()),
            api.v1_or("partial resources", "resources")
        );

        let ids =
            [0, 1].map(|index| last_segment(posted.json()["resources"][index].as_str().unwrap()));
        assert_eq!(
            posted.header("location"),
            api.path(&format!("q/messages?ids={}", ids.join(",")))
        );
        let id = &ids[0];

        // Clients cut ids out of hrefs, and an id of digits would pass for a marker.
        assert!(
            id.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
                && !id.chars().all(char::is_numeric)
        );

        let href = api.path(&format!("q/messages/{id}"));
        let message = api.call(format!("GET {href}")).await.is(200).json();
        assert_eq!(
            keys(&message),
            api.v1_or("age body href ttl", "age body href id ttl")
        );
        assert_eq!(
            (&message["href"], &message["ttl"]),
            (&json!(href), &json!(3000))
        );
        assert_eq!(message["id"], api.v1_or(json!(null), json!(id)));

        for query in [
            format!("ids={id},{}", ids[1]),
            format!("ids={id}&ids={}", ids[1]),
        ] {
            let found = api.call(format!("GET q/messages?{query}")).await.is(200);
            assert_eq!(
                (found.json().is_array(), found.numbers()),
                (api.is_v1(), vec![0, 1])
            );
        }

        let claimed = api.claim("q", 1).await;
        let held = format!("{href}?claim_id={}", claimed.claim_id());
        assert_eq!(
            (claimed.json().is_array(), &claimed.messages()[0]["href"]),
            (api.is_v1(), &json!(held))
        );
        assert_eq!(
            api.call(format!("GET {href}")).await.is(200).json()["href"],
            api.v1_or(href, held)
        );

        api.fill("other", 2).await;
        api.call(format!("GET other/messages/{id}")).await.is(404);
    }
}

#[tokio::test]
async fn a_listing_hides_own_and_claimed_messages_unless_asked() {
    let node = start(&[]).await;
    for api in Api::dialects(&node) {
        api.fill("q", 30).await;
        api.with("client-id", OTHER_CLIENT_ID)
            .post("q", r#"{"ttl": 3000, "body": 30}"#)
            .await;
        api.claim("q", 28).await.is(201);

        let cases: [(&str, &[u64]); 5] = [
            ("limit=1", &[30]),
            ("echo=&limit=&marker=", &[30]),
            ("include_claimed=true", &[30]),
            ("echo=true", &[28, 29, 30]),
            ("echo=true&include_claimed=true&limit=3", &[0, 1, 2]),
        ];
        for (query, expected) in cases {
            let answer = api.call(format!("GET q/messages?{query}")).await.is(200);
            assert_eq!(answer.numbers(), expected, "{query}");
        }
    }
}

#[tokio::test]
async fn pop_takes_ready_messages_for_good() {
    let node = start(&[]).await;
    for api in Api::dialects(&node) {
        let ids = api.fill("q", 5).await;
        api.claim("q", 1).await.is(201);
        if api.is_v1() {
            api.call("DELETE q/messages?pop=1").await.is(400);
            continue;
        }
        for count in ["0", "101", "all"] {
            api.call(format!("DELETE q/messages?pop={count}"))
                .await
                .is(400)
                .naming(&["pop", count, "1", "100"]);
        }
        api.call(format!("DELETE q/messages?pop=1&ids={}", ids[1]))
            .await
            .is(400)
            .naming(&["pop", "ids"]);
        let popped = api.call("DELETE q/messages?pop=2").await.is(200);
        assert_eq!(popped.numbers(), [1, 2]);
        assert_eq!(
            keys(&popped.messages()[0]),
            "age body claim_count claim_id id ttl"
        );

        let answer = api.call("DELETE q/messages?pop=100").await.is(200);
        assert_eq!(answer.numbers(), [3, 4]);
        for queue in ["q", "missing"] {
            let answer = api
                .call(format!("DELETE {queue}/messages?pop=1"))
                .await
                .is(200);
            assert_eq!(answer.json(), json!({"messages": []}));
        }
        assert_eq!(api.counts("q").await, (0, 1));
    }
}

#[tokio::test]
async fn checksums_are_those_of_pythons_json() {
    let node = start(&["--checksums"]).await;
    // From hashlib.md5(json.dumps(json.loads(body)).encode()).
    let cases = [
        (
            r#"{"b":1,"a":[true,null]}"#,
            "e53e1c0da9ae8b6f7858327d3b14e4ca",
        ),
        (r#""é😀""#, "b21b6c42aa5238fb41f16257dea59354"),
        (r#"{ "x" : "a\/b" }"#, "f8b47a9cef7cf39cbd01befaa91fe92a"),
        (r#"{"n":[1.50,1e2]}"#, "e66d0aab15728f2ab367c4fb7dd11f92"),
    ];
    for api in Api::dialects(&node) {
        api.call("PUT q").await.is(201);
        for (body, digest) in cases {
            let id = api
                .post("q", &format!(r#"{{"ttl": 3000, "body": {body}}}"#))
                .await
                .remove(0);
            let expected = api.v1_or(json!(null), json!(format!("MD5:{digest}")));
            assert_eq!(
                api.call(format!("GET q/messages/{id}")).await.json()["checksum"],
                expected,
                "{body}"
            );
            assert_eq!(
                api.call("GET q/messages?echo=true").await.messages()[0]["checksum"],
                expected,
                "{body}"
            );
            assert_eq!(
                api.claim("q", 1).await.messages()[0]["checksum"],
                expected,
                "{body}"
            );
        }
    }
}

#[tokio::test]
async fn one_bulk_delete_empties_several_claims() {
    let node = start(&[]).await;
    for api in Api::dialects(&node) {
        let ids = api.fill("q", 100).await.join(",");
        let claims = [
            api.claim("q", 99).await.claim_id(),
            api.claim("q", 1).await.claim_id(),
        ];
        api.call(format!(
            "DELETE q/messages?ids={ids}&claim_ids={},{}",
            claims[1], claims[0]
        ))
        .await
        .is(204);
        assert_eq!(api.counts("q").await, (0, 0));
    }
}

#[tokio::test]
async fn settings_loosen_and_tighten_bulk_deletes() {
    let node = start(&["--v1-bulk-delete-claimed", "--require-claim-ids"]).await;
    for api in Api::dialects(&node) {
        let ids = api.fill("q", 2).await.join(",");
        let claim = api.claim("q", 2).await.claim_id();
        let mut request = format!("DELETE q/messages?ids={ids}");
        if api.root == "/v2" {
            api.call(&request).await.is(400).naming(&["claim_ids"]);
            assert_eq!(api.counts("q").await, (0, 2));
            request += &format!("&claim_ids={claim}");
        }
        api.call(request).await.is(204);
        assert_eq!(api.counts("q").await, (0, 0));
    }
}

#[tokio::test]
async fn malformed_ids_and_markers_match_nothing() {
    let node = start(&[]).await;
    for api in Api::dialects(&node) {
        let id = api.fill("q", 1).await.remove(0);
        let all_ones = "f".repeat(id.len());
        let long = "9".repeat(500);
        let not_ascii = "%C3%A9".repeat(id.len() / 2);
        let odd = [
            "x",
            "-1",
            "1e9",
            "%00",
            "%FF",
            "%",
            "%22",
            "%F0%9F%98%80",
            "18446744073709551615",
        ];
        for bad in odd
            .into_iter()
            .chain([&*all_ones, &long, &not_ascii, &format!("{id}0")])
        {
            let cases = [
                (format!("GET q/messages/{bad}"), 404, 404),
                (format!("GET q/messages?ids={bad}"), 204, 404),
                (format!("DELETE q/messages/{bad}"), 204, 204),
                (format!("DELETE q/messages?ids={bad}"), 204, 204),
                (format!("DELETE q/messages/{id}?claim_id={bad}"), 403, 400),
                (format!("GET q/claims/{bad}"), 404, 404),
                (format!("DELETE q/claims/{bad}"), 204, 204),
            ];
            for (request, v1, later) in cases {
                api.call(request).await.is(api.v1_or(v1, later));
            }
            api.send(format!("PATCH q/claims/{bad}"), LONG_CLAIM)
                .await
                .is(404);
            let page = api
                .call(format!("GET q/messages?echo=true&marker={bad}"))
                .await
                .is(api.v1_or(204, 200));
            assert!(page.messages().is_empty(), "{page}");
            api.call(format!("GET ?marker={bad}"))
                .await
                .one_of(&[200, 204]);
        }
        assert_eq!(api.counts("q").await, (1, 0));
    }
}
