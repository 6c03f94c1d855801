//! The examples of docs/api.md, sent in their order to one new node.
//!
//! The page's `http` blocks alternate between a request and its reply. A real reply must have the
//! status, the headers, the keys and the values that are printed, but for ids, ages and times.

use std::collections::HashMap;

use http::HeaderValue;
use jiff::Timestamp;
use quorate_client::Reply;
use quorate_harness::{Node, PATIENCE};
use serde_json::Value;

use crate::support::{keys, start};

const MANUAL: &str = include_str!("../../../../docs/api.md");

/// A request or a reply, as it is printed.
struct Block {
    first_line: &'static str,
    headers: Vec<(&'static str, &'static str)>,
    body: &'static str,
}

impl Block {
    fn parse(text: &'static str) -> Self {
        let (head, body) = text.split_once("\n\n").unwrap_or((text, ""));
        let mut lines = head.lines();
        Self {
            first_line: lines.next().unwrap(),
            headers: lines.map(|line| line.split_once(": ").unwrap()).collect(),
            body,
        }
    }
}

/// The real id for each printed one, learnt from the first reply that has it.
#[derive(Default)]
struct Ids(HashMap<String, String>);

impl Ids {
    fn make_real(&self, printed: &str) -> String {
        // Word by word, since one message's real id may be another's printed one.
        let replace = |piece: &str| {
            let word = piece.trim_end_matches(is_separator);
            match self.0.get(word) {
                Some(real) => piece.replace(word, real),
                None => piece.to_owned(),
            }
        };
        printed.split_inclusive(is_separator).map(replace).collect()
    }

    fn assert_same_text(&mut self, printed: &str, real: &str, place: &str) {
        for (printed, real) in printed.split(is_separator).zip(real.split(is_separator)) {
            if is_id(printed) && is_id(real) {
                self.0.entry(printed.into()).or_insert(real.into());
            }
        }
        assert_eq!(real, self.make_real(printed), "{place}");
    }

    fn assert_same_json(&mut self, printed: &Value, real: &Value, place: &str) {
        match (printed, real) {
            (Value::Object(fields), Value::Object(_)) => {
                assert_eq!(keys(real), keys(printed), "{place}");
                for (key, value) in fields {
                    self.assert_same_json(value, &real[key], &format!("{place} .{key}"));
                }
            }
            (Value::Array(printed), Value::Array(real)) => {
                assert_eq!(real.len(), printed.len(), "{place}");
                for (printed, real) in printed.iter().zip(real) {
                    self.assert_same_json(printed, real, place);
                }
            }
            (Value::String(printed), Value::String(real)) if is_time(printed) => {
                assert!(is_time(real), "{place}: {real}");
            }
            (Value::String(printed), Value::String(real)) => {
                self.assert_same_text(printed, real, place);
            }
            (Value::Number(_), Value::Number(_)) if is_age(place) => {}
            _ => assert_eq!(real, printed, "{place}"),
        }
    }
}

fn is_separator(character: char) -> bool {
    !character.is_ascii_alphanumeric()
}

fn is_id(word: &str) -> bool {
    word.strip_prefix(['m', 'c']).is_some_and(|digits| {
        digits.len() >= 16 && digits.bytes().all(|digit| digit.is_ascii_hexdigit())
    })
}

fn is_age(place: &str) -> bool {
    place.ends_with(".age") || place.ends_with(".oldest_age")
}

fn is_time(text: &str) -> bool {
    text.ends_with('Z') && text.parse::<Timestamp>().is_ok()
}

/// Sends no header that is not printed, so an example that lacks one fails.
async fn send(node: &Node, request: &Block, ids: &Ids) -> Reply {
    let mut client = node.client().without_header("client-id");
    for (name, value) in &request.headers {
        client = client.with_header(name.to_lowercase().leak(), HeaderValue::from_static(value));
    }

    let line = request.first_line.strip_suffix(" HTTP/1.1").unwrap();
    let (method, path) = line.split_once(' ').unwrap();
    client
        .request(method.parse().unwrap(), ids.make_real(path))
        .body(ids.make_real(request.body))
        .timeout(PATIENCE)
        .send()
        .await
        .unwrap()
}

#[tokio::test]
async fn every_example_gets_the_reply_that_is_printed() {
    let node = start(&[]).await;
    let blocks: Vec<_> = MANUAL
        .split("```")
        .filter_map(|block| block.strip_prefix("http\n"))
        .map(Block::parse)
        .collect();
    let (examples, unpaired) = blocks.as_chunks();
    assert!(!examples.is_empty() && unpaired.is_empty());

    let mut ids = Ids::default();
    for [request, printed] in examples {
        let place = request.first_line;
        let real = send(&node, request, &ids).await;
        assert_eq!(
            format!("HTTP/1.1 {}", real.status),
            printed.first_line,
            "{place}: {:?}",
            real.body
        );

        let has_location = printed.headers.iter().any(|(name, _)| *name == "Location");
        assert_eq!(real.header("location").is_some(), has_location, "{place}");
        for (name, value) in &printed.headers {
            ids.assert_same_text(value, real.header(name).unwrap_or_default(), place);
        }

        if printed.body.is_empty() {
            assert!(real.body.is_empty(), "{place}: {:?}", real.body);
        } else {
            let body = serde_json::from_str(printed.body).unwrap();
            ids.assert_same_json(&body, &real.parse().unwrap(), place);
        }
    }
}
