//! Markers and next links.

use std::collections::BTreeSet;

use serde_json::json;

use crate::support::{Api, last_segment, start};

#[tokio::test]
async fn next_links_lead_to_the_end_and_later_to_newer_messages() {
    let node = start(&[]).await;
    for api in Api::dialects(&node) {
        api.fill("q", 12).await;
        assert_eq!(
            api.call("GET q/messages?echo=true").await.numbers(),
            Vec::from_iter(0..10)
        );
        api.claim("q", 7).await.is(201);

        let mut request = "GET q/messages?echo=true&include_claimed=true&limit=5".to_owned();
        for expected in [0..5, 5..10, 10..12] {
            let page = api.call(request).await.is(200);
            assert_eq!(page.numbers(), Vec::from_iter(expected));
            request = page.next();
            assert!(
                request.starts_with(&format!("GET {}?", api.path("q/messages"))),
                "{request}"
            );
            // pyrax follows no other kind of marker.
            let marker = request
                .split(['?', '&'])
                .find_map(|pair| pair.strip_prefix("marker="))
                .unwrap();
            assert!(marker.chars().all(|c| c.is_ascii_digit()), "{request}");
        }
        let end = api.call(&request).await.is(api.v1_or(204, 200));
        assert!(
            api.is_v1() || end.json() == json!({"messages": [], "links": []}),
            "{end}"
        );
        api.post("q", r#"{"ttl": 3000, "body": 12}"#).await;
        assert_eq!(api.call(&request).await.numbers(), [12]);
    }
}

#[tokio::test]
async fn a_message_id_is_a_marker_even_once_deleted() {
    let node = start(&[]).await;
    for api in Api::dialects(&node) {
        let ids = api.fill("q", 4).await;
        let request = format!("GET q/messages?echo=true&marker={}", ids[1]);
        assert_eq!(api.call(&request).await.numbers(), [2, 3]);
        api.call(format!("DELETE q/messages/{}", ids[1]))
            .await
            .is(204);
        assert_eq!(api.call(&request).await.numbers(), [2, 3]);
    }
}

#[tokio::test]
async fn paging_skips_and_repeats_nothing_while_others_post_and_delete() {
    let node = start(&[]).await;
    for api in Api::dialects(&node) {
        let backlog = api.fill("q", 60).await;
        let to_delete: Vec<_> = backlog.iter().step_by(3).cloned().collect();
        let mut posted = backlog;
        let mut seen = Vec::new();
        let mut request = "GET q/messages?echo=true&limit=4".to_owned();
        let mut victims = to_delete.iter().rev();
        loop {
            let victim = victims.next();
            let disturb = async {
                let Some(victim) = victim else { return };
                let delete = api.call(format!("DELETE q/messages/{victim}"));
                let (new, deleted) =
                    tokio::join!(api.post("q", r#"{"ttl": 3000, "body": 0}"#), delete);
                deleted.is(204);
                posted.extend(new);
            };

            let (page, ()) = tokio::join!(api.call(&request), disturb);
            if !page.messages().is_empty() {
                seen.extend(
                    page.messages()
                        .iter()
                        .map(|message| last_segment(message["href"].as_str().unwrap())),
                );
                request = page.next();
            } else if victim.is_none() {
                break;
            }
        }
        assert_eq!(
            BTreeSet::from_iter(&seen).len(),
            seen.len(),
            "a message came twice"
        );
        seen.retain(|id| !to_delete.contains(id));
        posted.retain(|id| !to_delete.contains(id));
        assert_eq!(seen, posted);
    }
}
