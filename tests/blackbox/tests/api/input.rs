//! Requests as people and their editors really write them.

use serde_json::json;

use crate::support::{Api, saved_forms, start, utf16};

#[tokio::test]
async fn any_encoding_gives_the_result_of_the_clean_request() {
    let node = start(&[]).await;
    for api in Api::dialects(&node) {
        api.call("PUT q").await.is(201);
        let post = |text: &str| {
            api.envelope(&format!(
                "\n  {{\"ttl\": 3000,\n   \"body\": \"{text}\"}}\n"
            )) + "\n"
        };
        let check = async |content_type: &str, bytes: Vec<u8>, text: &str| {
            api.with("content-type", content_type)
                .send("POST q/messages", bytes)
                .await
                .is(201);
            assert_eq!(
                api.claim("q", 1).await.messages()[0]["body"],
                text,
                "{content_type}"
            );
        };

        let text = "café € 😀";
        for (_, bytes) in saved_forms(&post(text)) {
            check("application/json", bytes, text).await;
        }
        for content_type in [
            "application/x-www-form-urlencoded",
            "text/plain",
            "APPLICATION/JSON; Charset=\"UTF-8\"",
        ] {
            check(content_type, post(text).into(), text).await;
        }
        check(
            "application/json; charset=utf-16le",
            utf16(&post(text), u16::to_le_bytes),
            text,
        )
        .await;
        check(
            "application/json; charset=UTF-16BE",
            utf16(&post(text), u16::to_be_bytes),
            text,
        )
        .await;

        let single_bytes = |text: &str| post(text).chars().map(|c| c as u8).collect::<Vec<_>>();
        check(
            "application/json; charset=ISO-8859-1",
            single_bytes("café"),
            "café",
        )
        .await;
        check(
            "application/json; charset=windows-1252",
            single_bytes("\u{80}"),
            "€",
        )
        .await;

        api.send("POST q/messages", single_bytes("café"))
            .await
            .is(400)
            .naming(&["UTF-8"]);
        let unknown = api.with("content-type", "application/json; charset=klingon");
        unknown
            .send("POST q/messages", single_bytes("café"))
            .await
            .is(400)
            .naming(&["klingon"]);
        let mut cut = utf16(&format!("\u{feff}{}", post(text)), u16::to_le_bytes);
        cut.pop();
        api.send("POST q/messages", cut)
            .await
            .is(400)
            .naming(&["UTF-16"]);
    }
}

#[tokio::test]
async fn claims_and_metadata_are_decoded_like_posts() {
    let node = start(&[]).await;
    let api = Api::new(&node, "/v2");
    let forms = saved_forms("{\n  \"ttl\": 777,\n  \"name\": \"é\"\n}\n");
    for (index, (form, bytes)) in forms.into_iter().enumerate() {
        let queue = format!("q{index}");
        api.send(format!("PUT {queue}"), &bytes).await.is(201);
        assert_eq!(
            api.call(format!("GET {queue}")).await.json()["name"],
            "é",
            "{form}"
        );

        api.fill(&queue, 1).await;
        let claim = api
            .send(format!("POST {queue}/claims"), &bytes)
            .await
            .claim_id();
        assert_eq!(
            api.call(format!("GET {queue}/claims/{claim}")).await.json()["ttl"],
            777,
            "{form}"
        );
    }
}

#[tokio::test]
async fn broken_json_is_located() {
    let node = start(&[]).await;
    let api = Api::new(&node, "/v2");
    let cases = [
        (
            "{\"messages\": [\n  {\"body\": 1},\n  {\"body\": oops}\n]}",
            "line 3",
            "column 12",
        ),
        (
            "{\"messages\": [\n  {\"body\": {'a': 1}}]}",
            "line 2",
            "column 13",
        ),
        // An editor counts characters, not bytes.
        (
            "{\"messages\": [\n  {\"body\": \"ééé\" 1}]}",
            "line 2",
            "column 18",
        ),
        (
            "{\"messages\": [{\"body\": 1}]}\n\nmore",
            "line 3",
            "column 1",
        ),
    ];
    for (text, line, column) in cases {
        for (_, bytes) in saved_forms(text) {
            api.send("POST q/messages", bytes)
                .await
                .is(400)
                .titled("Invalid request body")
                .naming(&[line, column]);
        }
    }
}

#[tokio::test]
async fn a_body_comes_back_byte_for_byte() {
    let node = start(&[]).await;
    let bodies = [
        r#"{"z":1,"a":2,"z":3}"#,
        "1e400",
        "9007199254740993",
        "[123456789012345678901234567890, -0, 1.10, 1E+2]",
        r#""😀 \ud83d\ude00 \u00e9 é \/ \u0000""#,
        "{ \"spaced\" :\r\n\t[ ] }",
        "null",
        r#""""#,
    ];
    for api in Api::dialects(&node) {
        api.call("PUT q").await.is(201);
        for body in bodies {
            let id = api
                .post("q", &format!(r#"{{"ttl": 3000, "body": {body}}}"#))
                .await
                .remove(0);
            let read = api.call(format!("GET q/messages/{id}")).await;
            for answer in [
                read,
                api.call("GET q/messages?echo=true").await,
                api.claim("q", 1).await,
            ] {
                let text = answer.text();
                let rest = text
                    .split_once(r#""body":"#)
                    .and_then(|(_, rest)| rest.strip_prefix(body));
                assert!(
                    rest.is_some_and(|rest| rest.starts_with([',', '}'])),
                    "{body} is not in {answer}"
                );
            }
        }
    }
}

#[tokio::test]
async fn spelling_does_not_matter() {
    let node = start(&[]).await;
    for api in Api::dialects(&node) {
        api.call("PUT q/").await.is(201);
        for ttl in ["600.0", "6e2", "6.0E+2", "60000e-2"] {
            let post = api.envelope(&format!(r#"{{"ttl": {ttl}, "body": 0}}"#));
            let posted = api.send("POST q/messages/", post).await.is(201).json();
            let href = posted["resources"][0].as_str().unwrap();
            assert_eq!(
                api.call(format!("GET {href}/")).await.is(200).json()["ttl"],
                json!(600),
                "{ttl}"
            );
        }
        api.call(format!("GET {}/queues/", api.root)).await.is(200);
        for (words, count) in [
            ("true True TRUE t yes Y 1 oN", 4),
            ("false False FALSE f No n 0 OFF", 0),
        ] {
            for word in words.split(' ') {
                let page = api
                    .call(format!("GET q/messages/?echo={word}"))
                    .await
                    .one_of(&[200, 204]);
                assert_eq!(page.messages().len(), count, "{word}");
            }
        }
        api.call("GET q/messages?echo=None").await.is(400);
    }
}
