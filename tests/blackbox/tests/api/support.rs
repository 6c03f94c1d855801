//! A caller that speaks any dialect of the API, and assertions on its answers.

use std::fmt;

use http::{HeaderValue, Method};
pub use quorate_blackbox::SHORT_LIVES;
use quorate_client::{Client, Reply};
use quorate_harness::{Node, PATIENCE, eventually};
use serde_json::{Value, json};

pub const OTHER_CLIENT_ID: &str = "e58668fc-26eb-11e3-8270-5b3128d43830";
pub const PATCH_TYPE: &str = "application/openstack-messaging-v2.0-json-patch";
/// A claim that outlasts any test.
pub const LONG_CLAIM: &str = r#"{"ttl": 600, "grace": 60}"#;

/// Keeps a slow disk from showing as a 503.
pub const PATIENT: &[&str] = &["--request-timeout-ms", "60000"];

pub async fn start(flags: &[&str]) -> Node {
    Node::alone(&[PATIENT, flags].concat()).await
}

#[derive(Clone)]
pub struct Api {
    client: Client,
    pub root: String,
}

impl Api {
    /// Names no project.
    pub fn new(node: &Node, root: &str) -> Self {
        Self {
            client: node.client(),
            root: root.to_owned(),
        }
    }

    /// Every dialect, each in a project of its own, so that they can share a node and queue names.
    pub fn dialects(node: &Node) -> [Self; 4] {
        let in_project = |root, project| Self::new(node, root).with("x-project-id", project);
        [
            in_project("/v1", "a"),
            Self::new(node, "/v1/b"),
            in_project("/v1.1", "c"),
            in_project("/v2", "d"),
        ]
    }

    pub fn is_v1(&self) -> bool {
        self.root == "/v1" || self.root.starts_with("/v1/")
    }

    pub fn v1_or<T>(&self, v1: T, later: T) -> T {
        if self.is_v1() { v1 } else { later }
    }

    pub fn with(&self, name: &'static str, value: &str) -> Self {
        let client = self
            .client
            .clone()
            .with_header(name, HeaderValue::from_str(value).unwrap());
        Self {
            client,
            root: self.root.clone(),
        }
    }

    pub fn without(&self, name: &'static str) -> Self {
        Self {
            client: self.client.clone().without_header(name),
            root: self.root.clone(),
        }
    }

    /// A target without a leading slash is below this dialect's `queues`.
    pub fn path(&self, target: &str) -> String {
        match target.chars().next() {
            Some('/') => target.to_owned(),
            None | Some('?') => format!("{}/queues{target}", self.root),
            Some(_) => format!("{}/queues/{target}", self.root),
        }
    }

    /// `request` is a method and a target, such as `GET jobs/stats`.
    pub async fn call(&self, request: impl AsRef<str>) -> Answer {
        self.send(request, "").await
    }

    pub async fn send(&self, request: impl AsRef<str>, body: impl AsRef<[u8]>) -> Answer {
        let (method, target) = request
            .as_ref()
            .split_once(' ')
            .unwrap_or((request.as_ref(), ""));
        let path = self.path(target);
        let body = body.as_ref();
        let request = format!(
            "{method} {path:.200} {:.200}",
            String::from_utf8_lossy(body)
        );
        let mut client = self.client.clone();
        let reply = client
            .request(method.parse::<Method>().unwrap(), path)
            .body(body.to_vec())
            .timeout(PATIENCE);
        Answer {
            reply: reply
                .send()
                .await
                .unwrap_or_else(|error| panic!("{request}: {error}")),
            request,
        }
    }

    /// The body of a post of these comma-separated messages.
    pub fn envelope(&self, messages: &str) -> String {
        self.v1_or(
            format!("[{messages}]"),
            format!(r#"{{"messages":[{messages}]}}"#),
        )
    }

    /// A post of exactly this many bytes.
    pub fn post_of_size(&self, bytes: usize) -> String {
        let post = |text: &str| self.envelope(&format!(r#"{{"ttl":600,"body":"{text}"}}"#));
        post(&"x".repeat(bytes - post("").len()))
    }

    /// The new messages' ids.
    pub async fn post(&self, queue: &str, messages: &str) -> Vec<String> {
        let posted = self
            .send(format!("POST {queue}/messages"), self.envelope(messages))
            .await
            .is(201)
            .json();
        posted["resources"]
            .as_array()
            .unwrap()
            .iter()
            .map(|path| last_segment(path.as_str().unwrap()))
            .collect()
    }

    /// Creates the queue, and posts messages with the bodies 0, 1, 2 and so on.
    pub async fn fill(&self, queue: &str, count: usize) -> Vec<String> {
        self.call(format!("PUT {queue}")).await.one_of(&[201, 204]);
        let messages: Vec<_> = (0..count)
            .map(|body| json!({"ttl": 3000, "body": body}).to_string())
            .collect();
        let mut ids = Vec::new();
        for batch in messages.chunks(100) {
            ids.extend(self.post(queue, &batch.join(",")).await);
        }
        ids
    }

    pub async fn claim(&self, queue: &str, limit: usize) -> Answer {
        self.send(format!("POST {queue}/claims?limit={limit}"), LONG_CLAIM)
            .await
    }

    /// Claims one message and waits for the claim to run out. The node needs [`SHORT_LIVES`].
    pub async fn expired_claim(&self, queue: &str) -> String {
        let claim = self
            .send(
                format!("POST {queue}/claims?limit=1"),
                r#"{"ttl": 1, "grace": 0}"#,
            )
            .await
            .claim_id();
        self.wait_for(&format!("GET {queue}/claims/{claim}"), 404)
            .await;
        claim
    }

    pub async fn wait_for(&self, request: &str, status: u16) -> Answer {
        let probe =
            async || Some(self.call(request).await).filter(|answer| answer.status() == status);
        eventually(&format!("{request} gives {status}"), probe).await
    }

    /// The numbers of ready and of claimed messages.
    pub async fn counts(&self, queue: &str) -> (u64, u64) {
        let stats = self.call(format!("GET {queue}/stats")).await.is(200).json();
        let count = |key| stats["messages"][key].as_u64().unwrap();
        assert_eq!(count("total"), count("free") + count("claimed"), "{stats}");
        (count("free"), count("claimed"))
    }
}

/// A reply, and the request to name when an assertion fails.
pub struct Answer {
    pub request: String,
    pub reply: Reply,
}

impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} gave {} {:.600}",
            self.request,
            self.status(),
            self.text()
        )
    }
}

impl Answer {
    pub fn status(&self) -> u16 {
        self.reply.status.as_u16()
    }

    #[track_caller]
    pub fn is(self, status: u16) -> Self {
        self.one_of(&[status])
    }

    /// Also checks the shape that every error has.
    #[track_caller]
    pub fn one_of(self, statuses: &[u16]) -> Self {
        assert!(
            statuses.contains(&self.status()),
            "expected {statuses:?}, but {self}"
        );
        if self.status() >= 400 && self.status() != 404 && !self.request.starts_with("HEAD") {
            assert_eq!(
                self.header("content-type"),
                "application/json; charset=utf-8",
                "{self}"
            );
            // pyrax shows the first value of an error.
            assert!(
                self.text().starts_with(r#"{"title":"#) && self.json()["description"].is_string(),
                "{self}"
            );
        }
        self
    }

    #[track_caller]
    pub fn titled(self, title: &str) -> Self {
        assert_eq!(self.json()["title"], title, "{self}");
        self
    }

    /// The error's description has each of these, and a number is not just part of a longer one.
    #[track_caller]
    pub fn naming(self, words: &[&str]) -> Self {
        let description = self.json()["description"].as_str().unwrap().to_lowercase();
        for word in words {
            let is_named = match word.parse::<u64>() {
                Ok(_) => description
                    .split(|c: char| !c.is_ascii_digit())
                    .any(|number| number == *word),
                Err(_) => description.contains(&word.to_lowercase()),
            };
            assert!(is_named, "expected it to name {word:?}, but {self}");
        }
        self
    }

    #[track_caller]
    pub fn header(&self, name: &str) -> &str {
        self.reply
            .header(name)
            .unwrap_or_else(|| panic!("no {name} header: {self}"))
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.reply.body).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        self.reply
            .parse()
            .unwrap_or_else(|error| panic!("{self}: {error}"))
    }

    /// Those of a listing, a claim, a pop or a read by ids, in any dialect.
    #[track_caller]
    pub fn messages(&self) -> Vec<Value> {
        if self.status() == 204 {
            return Vec::new();
        }
        let json = self.json();
        json.as_array()
            .or(json["messages"].as_array())
            .unwrap_or_else(|| panic!("no messages: {self}"))
            .clone()
    }

    /// The bodies of messages that [`Api::fill`] posted.
    #[track_caller]
    pub fn numbers(&self) -> Vec<u64> {
        self.messages()
            .iter()
            .map(|message| message["body"].as_u64().unwrap())
            .collect()
    }

    #[track_caller]
    pub fn claim_id(&self) -> String {
        assert_eq!(self.status(), 201, "{self}");
        last_segment(self.header("location"))
    }

    /// The request for the next page.
    pub fn next(&self) -> String {
        let links = self.json()["links"].take();
        assert!(
            links.as_array().unwrap().len() == 1 && links[0]["rel"] == "next",
            "{self}"
        );
        format!("GET {}", links[0]["href"].as_str().unwrap())
    }
}

pub fn last_segment(href: &str) -> String {
    let path = href.split('?').next().unwrap();
    path.rsplit('/').next().unwrap().to_owned()
}

/// An object's keys, sorted and joined by spaces.
pub fn keys(object: &Value) -> String {
    quorate_blackbox::keys(object).join(" ")
}

pub fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

/// The text in each form in which an editor may save it.
pub fn saved_forms(text: &str) -> [(&'static str, Vec<u8>); 5] {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    [
        ("plain", text.into()),
        ("CRLF", text.replace('\n', "\r\n").into()),
        ("UTF-16LE", utf16(&windows, u16::to_le_bytes)),
        ("UTF-16BE", utf16(&windows, u16::to_be_bytes)),
        ("byte-order mark", windows.into()),
    ]
}
