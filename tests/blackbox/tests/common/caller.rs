//! Requests and answers in few words. Each suite's `support` includes this, and adds the methods
//! that it needs.

use std::time::{Duration, Instant};

use http::HeaderValue;
use quorate_client::{Client, Error, Reply};
use quorate_harness::PATIENCE;
use serde_json::Value;

#[derive(Clone)]
pub struct Caller(pub Client);

impl Caller {
    pub fn with(&self, name: &'static str, value: &str) -> Self {
        Self(
            self.0
                .clone()
                .with_header(name, HeaderValue::from_str(value).unwrap()),
        )
    }

    /// `request` is a method and a path.
    pub async fn call(&self, request: impl AsRef<str>) -> Answer {
        self.send(request, "").await
    }

    pub async fn send(&self, request: impl AsRef<str>, body: impl ToString) -> Answer {
        let request = request.as_ref();
        let body = body.to_string();
        let mut client = self.0.clone();
        let (method, path) = request.split_once(' ').unwrap();
        let retries_end = Instant::now() + PATIENCE;
        loop {
            let call = client.request(method.parse().unwrap(), path);
            match call.body(body.clone()).timeout(PATIENCE).send().await {
                Ok(reply) => {
                    return Answer {
                        request: request.to_owned(),
                        reply,
                    };
                }
                Err(Error::NotSent { .. })
                    if super::RETRIES_REFUSED_CONNECTIONS && Instant::now() < retries_end =>
                {
                    tokio::time::sleep(Duration::from_millis(50)).await;
                }
                Err(error) => panic!("{request}: {error}"),
            }
        }
    }
}

#[derive(Debug)]
pub struct Answer {
    pub request: String,
    pub reply: Reply,
}

impl Answer {
    pub fn status(&self) -> u16 {
        self.reply.status.as_u16()
    }

    #[track_caller]
    pub fn is(self, status: u16) -> Self {
        assert_eq!(self.status(), status, "{}: {}", self.request, self.text());
        self
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.reply.body).into_owned()
    }

    pub fn json(&self) -> Value {
        self.reply.parse().unwrap()
    }
}
