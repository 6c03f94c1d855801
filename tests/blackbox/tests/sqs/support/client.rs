//! Makes, signs and sends SQS requests.

use std::time::SystemTime;

use http::HeaderValue;
use quorate_client::sigv4::{Keys, Signable, Signer};
use quorate_client::{Client, Error, SQS_JSON};
use quorate_harness::{Node, PATIENCE};
use serde_json::Value;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use super::answer::{Protocol, SqsAnswer};
use super::query;

/// A client of one node. It starts in the JSON protocol, and in `us-east-1`.
#[derive(Clone)]
pub struct Sqs {
    /// Such as `127.0.0.1:8888`.
    pub address: String,
    pub keys: Keys,
    pub region: String,
    pub protocol: Protocol,
}

impl Sqs {
    /// With made-up keys, which an open node takes.
    pub fn open(node: &Node) -> Self {
        Self::with_keys(node, Keys::any())
    }

    pub fn with_keys(node: &Node, keys: Keys) -> Self {
        Self {
            address: node.api.address(),
            keys,
            region: "us-east-1".to_owned(),
            protocol: Protocol::Json,
        }
    }

    /// The same client, of another node.
    pub fn at(&self, node: &Node) -> Self {
        Self {
            address: node.api.address(),
            ..self.clone()
        }
    }

    pub fn speaking(&self, protocol: Protocol) -> Self {
        Self {
            protocol,
            ..self.clone()
        }
    }

    /// This client in each protocol.
    pub fn both(&self) -> [Self; 2] {
        [Protocol::Json, Protocol::Query].map(|protocol| self.speaking(protocol))
    }

    /// A queue name that the other protocol's turn does not use, such as `json-jobs.fifo`.
    pub fn own(&self, name: &str) -> String {
        match self.protocol {
            Protocol::Json => format!("json-{name}"),
            Protocol::Query => format!("query-{name}"),
        }
    }

    /// Signs as of now.
    pub fn signer(&self) -> Signer {
        Signer::new(&self.keys, &self.region, "sqs", SystemTime::now())
    }

    pub async fn call(&self, action: &str, input: Value) -> SqsAnswer {
        self.send(self.request(action, input)).await
    }

    /// Signs the request, and sends it.
    pub async fn send(&self, request: Raw) -> SqsAnswer {
        request.signed(&self.signer()).send().await
    }

    /// The POST that [`call`](Self::call) would send, not yet signed.
    pub fn request(&self, action: &str, input: Value) -> Raw {
        let request = self.bare_request("POST", "/", action);
        match self.protocol {
            Protocol::Json => request
                .header("content-type", SQS_JSON)
                .header("x-amz-target", &format!("AmazonSQS.{action}"))
                .body(input.to_string()),
            Protocol::Query => request
                .header("content-type", "application/x-www-form-urlencoded")
                .body(query::form(action, &input)),
        }
    }

    /// The call as a GET in the Query protocol, not yet signed.
    pub fn get_request(&self, action: &str, input: Value) -> Raw {
        let target = format!("/?{}", query::form(action, &input));
        self.speaking(Protocol::Query)
            .bare_request("GET", &target, action)
    }

    /// A request with only a `host` header and no body. The reply is read as one to `action`.
    pub fn bare_request(&self, method: &str, target: &str, action: &str) -> Raw {
        Raw {
            address: self.address.clone(),
            protocol: self.protocol,
            action: action.to_owned(),
            method: method.to_owned(),
            target: target.to_owned(),
            headers: vec![("host", self.address.clone())],
            body: Vec::new(),
        }
    }
}

/// A request that is sent exactly as it is. Any part can be changed, before or after it is signed.
#[derive(Debug, Clone)]
pub struct Raw {
    pub address: String,
    /// The protocol and the action say how to read the reply.
    pub protocol: Protocol,
    pub action: String,
    pub method: String,
    /// The path and the query.
    pub target: String,
    pub headers: Vec<(&'static str, String)>,
    pub body: Vec<u8>,
}

impl Raw {
    /// In place of any header of that name, which must be in lower case.
    pub fn header(self, name: &'static str, value: &str) -> Self {
        let mut request = self.without_header(name);
        request.headers.push((name, value.to_owned()));
        request
    }

    pub fn without_header(mut self, name: &str) -> Self {
        self.headers.retain(|(other, _)| *other != name);
        self
    }

    pub fn target(mut self, target: &str) -> Self {
        self.target = target.to_owned();
        self
    }

    pub fn body(mut self, body: impl Into<Vec<u8>>) -> Self {
        self.body = body.into();
        self
    }

    /// Adds `x-amz-date`, and an `authorization` that covers all the headers so far.
    pub fn signed(self, signer: &Signer) -> Self {
        let request = self
            .without_header("authorization")
            .header("x-amz-date", signer.date());
        let authorization = request.sign_with(|parts| signer.authorization(parts));
        request.header("authorization", &authorization)
    }

    /// Puts a signature in the query, which covers all the headers so far.
    pub fn presigned(self, signer: &Signer, expires_s: u64) -> Self {
        let target = self.sign_with(|parts| signer.presign(parts, expires_s));
        self.target(&target)
    }

    fn sign_with(&self, sign: impl Fn(Signable<'_>) -> String) -> String {
        let headers: Vec<_> = self
            .headers
            .iter()
            .map(|(name, value)| (*name, value.as_str()))
            .collect();
        sign(Signable {
            method: &self.method,
            target: &self.target,
            headers: &headers,
            body: &self.body,
        })
    }

    /// Announces a body of this length, and leaves the rest to the caller.
    pub async fn send_head(&self, body_bytes: usize) -> TcpStream {
        let mut head = format!("{} {} HTTP/1.1\r\n", self.method, self.target);
        for (name, value) in &self.headers {
            head += &format!("{name}: {value}\r\n");
        }
        head += &format!("content-length: {body_bytes}\r\n\r\n");

        let mut stream = TcpStream::connect(&self.address).await.unwrap();
        stream.write_all(head.as_bytes()).await.unwrap();
        stream
    }

    /// Any status is an answer, but there must be one.
    pub async fn send(&self) -> SqsAnswer {
        let answer = self.try_send().await;
        answer.unwrap_or_else(|error| panic!("{}: {error}", self.action))
    }

    pub async fn try_send(&self) -> Result<SqsAnswer, Error> {
        let mut client = Client::new(vec![self.address.parse().unwrap()]);
        let mut request = client.request(self.method.parse().unwrap(), &self.target);
        for (name, value) in &self.headers {
            request = request.header(name, HeaderValue::from_str(value).unwrap());
        }

        let request = request.body(self.body.clone()).timeout(PATIENCE);
        Ok(SqsAnswer {
            protocol: self.protocol,
            action: self.action.clone(),
            reply: request.send().await?,
        })
    }
}
