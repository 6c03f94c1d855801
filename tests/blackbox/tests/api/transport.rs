//! HTTP itself: compression, framing, connections and request ids.

use std::collections::BTreeSet;
use std::io::{Read, Write};

use bytes::Bytes;
use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use futures::future::join_all;
use http::{HeaderMap, HeaderName, Request, Version};
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use quorate_client::Reply;
use quorate_harness::{CLIENT_ID, Node, PATIENCE};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::support::{Answer, Api, start};

const POST: &str = "POST /v2/queues/q/messages";
const ONE_MESSAGE: &str = r#"{"messages": [{"body": 7}]}"#;
const REQUEST_ID: &str = "x-openstack-request-id";

pub fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}

fn chunked(bytes: &[u8], size: usize) -> Vec<u8> {
    let frame =
        |chunk: &[u8]| [format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat();
    bytes
        .chunks(size)
        .chain([&[][..]])
        .flat_map(frame)
        .collect()
}

/// HTTP/1.1 by hand, since a client library would hide framing and reconnect unasked.
pub struct Connection(BufReader<TcpStream>);

impl Connection {
    pub async fn open(node: &Node) -> Self {
        Self(BufReader::new(
            TcpStream::connect(node.api.address()).await.unwrap(),
        ))
    }

    pub async fn send(&mut self, request: &str, headers: &[&str], body: &[u8]) {
        let headers: String = headers
            .iter()
            .map(|header| format!("{header}\r\n"))
            .collect();
        let head = format!(
            "{request} HTTP/1.1\r\nHost: localhost\r\nClient-ID: {CLIENT_ID}\r\n{headers}\r\n"
        );
        self.write(&[head.as_bytes(), body].concat()).await;
    }

    async fn write(&mut self, bytes: &[u8]) {
        timeout(PATIENCE, self.0.write_all(bytes))
            .await
            .unwrap()
            .expect("the server takes the whole request");
    }

    pub async fn line(&mut self) -> String {
        let mut line = String::new();
        assert_ne!(
            timeout(PATIENCE, self.0.read_line(&mut line))
                .await
                .unwrap()
                .unwrap(),
            0,
            "the server hung up"
        );
        line.trim_end().to_owned()
    }

    pub async fn receive(&mut self) -> Answer {
        let status = self
            .line()
            .await
            .split(' ')
            .nth(1)
            .unwrap()
            .parse()
            .unwrap();
        let mut headers = HeaderMap::new();
        while let Some((name, value)) = self.line().await.split_once(':') {
            headers.append(
                name.parse::<HeaderName>().unwrap(),
                value.trim().parse().unwrap(),
            );
        }
        let mut body =
            vec![
                0;
                headers
                    .get("content-length")
                    .map_or(0, |n| n.to_str().unwrap().parse().unwrap())
            ];
        timeout(PATIENCE, self.0.read_exact(&mut body))
            .await
            .unwrap()
            .unwrap();
        Answer {
            request: "a raw request".into(),
            reply: Reply {
                status,
                headers,
                body: body.into(),
            },
        }
    }
}

#[tokio::test]
async fn large_replies_are_compressed_for_those_who_ask() {
    let node = start(&[]).await;
    let api = Api::new(&node, "/v2");
    api.send(
        "PUT large",
        format!(r#"{{"text": "{}"}}"#, "compressible ".repeat(4000)),
    )
    .await
    .is(201);
    let plain = api.call("GET large").await.is(200);
    assert_eq!(plain.reply.header("content-encoding"), None);

    for accepted in ["gzip", "br, GZIP;q=0.5"] {
        let packed = api
            .with("accept-encoding", accepted)
            .call("GET large")
            .await
            .is(200);
        assert_eq!(packed.header("content-encoding"), "gzip");
        assert!(
            packed
                .header("vary")
                .to_lowercase()
                .contains("accept-encoding")
        );
        assert!(packed.reply.body.len() < plain.reply.body.len() / 10);

        let mut text = String::new();
        GzDecoder::new(&packed.reply.body[..])
            .read_to_string(&mut text)
            .unwrap();
        assert_eq!(text, plain.text());
    }
    for (accepted, request) in [
        ("gzip;q=0", "GET large"),
        ("br", "GET large"),
        ("gzip", "GET large/stats"),
    ] {
        let answer = api
            .with("accept-encoding", accepted)
            .call(request)
            .await
            .is(200);
        assert_eq!(
            answer.reply.header("content-encoding"),
            None,
            "{request} with {accepted}"
        );
    }
}

#[tokio::test]
async fn a_compressed_request_is_measured_after_decoding() {
    let node = start(&[]).await;
    for api in Api::dialects(&node) {
        api.call("PUT q").await.is(201);
        let packing = api.with("content-encoding", "gzip");
        let largest = api.post_of_size(262_144);
        packing
            .send("POST q/messages", gzip(&largest))
            .await
            .is(201);
        assert_eq!(
            api.claim("q", 1).await.messages()[0]["body"],
            "x".repeat(largest.matches('x').count())
        );

        for size in [262_145, 4 << 20] {
            packing
                .send("POST q/messages", gzip(api.post_of_size(size)))
                .await
                .is(400)
                .naming(&["262144"]);
        }
        let small = api.post_of_size(100);
        let packed = gzip(api.post_of_size(100));
        for broken in [small.as_bytes(), &packed[..packed.len() - 4]] {
            packing
                .send("POST q/messages", broken)
                .await
                .is(400)
                .naming(&["gzip"]);
        }

        // zaqarclient would take a 415 for success.
        api.with("content-encoding", "br")
            .send("POST q/messages", &small)
            .await
            .is(400)
            .naming(&["br"]);
        assert_eq!(api.counts("q").await, (0, 1));
    }
}

#[tokio::test]
async fn one_connection_carries_many_requests_however_they_are_framed() {
    let node = start(&[]).await;
    let mut connection = Connection::open(&node).await;
    let length = format!("Content-Length: {}", ONE_MESSAGE.len());
    let in_chunks = "Transfer-Encoding: chunked";
    let cases: [(&str, &[&str], Vec<u8>, u16); 6] = [
        (POST, &[&length], ONE_MESSAGE.into(), 201),
        (POST, &[in_chunks], chunked(ONE_MESSAGE.as_bytes(), 3), 201),
        (
            POST,
            &[in_chunks, "Content-Encoding: gzip"],
            chunked(&gzip(ONE_MESSAGE), 5),
            201,
        ),
        (POST, &["Content-Length: 1"], "{".into(), 400),
        ("GET /unknown", &[], Vec::new(), 404),
        ("GET /v2/ping", &[], Vec::new(), 204),
    ];
    for (request, headers, body, status) in cases {
        connection.send(request, headers, &body).await;
        connection.receive().await.is(status);
    }
    connection
        .send(POST, &[&length, "Expect: 100-continue"], b"")
        .await;
    connection.receive().await.is(100);
    connection.write(ONE_MESSAGE.as_bytes()).await;
    connection.receive().await.is(201);
    connection.send("POST /v2/queues/q/claims", &[], b"").await;
    assert_eq!(connection.receive().await.numbers(), [7; 4]);

    // A server that leaves a body unread may hang up, but not without saying so.
    connection
        .send("POST /unknown", &[&length], ONE_MESSAGE.as_bytes())
        .await;
    if connection
        .receive()
        .await
        .is(404)
        .reply
        .header("connection")
        != Some("close")
    {
        connection.send("GET /v2/ping", &[], b"").await;
        connection.receive().await.is(204);
    }
}

#[tokio::test]
async fn the_refusal_of_a_huge_body_can_be_read() {
    let node = start(&[]).await;
    let huge = vec![b' '; 20 << 20];
    let length = format!("Content-Length: {}", huge.len());
    let excess = (huge.len() - 262_144).to_string();

    // Many clients read nothing until they have written everything.
    let cases: [(&[&str], &[u8], &[&str]); 4] = [
        (&[&length], &huge, &["262144", &excess]),
        (
            &["Transfer-Encoding: chunked"],
            &chunked(&huge, 1 << 16),
            &["262144"],
        ),
        (
            &[&length, "Expect: 100-continue"],
            b"",
            &["262144", &excess],
        ),
        (&["Content-Length: 1000000000000"], b"[", &["262144"]),
    ];
    for (headers, body, named) in cases {
        let mut connection = Connection::open(&node).await;
        connection.send(POST, headers, body).await;
        connection.receive().await.is(400).naming(named);
    }
}

#[tokio::test]
async fn http2_needs_no_negotiation() {
    let node = start(&[]).await;
    let stream = TokioIo::new(TcpStream::connect(node.api.address()).await.unwrap());
    let (sender, connection) = http2::handshake(TokioExecutor::new(), stream)
        .await
        .unwrap();
    tokio::spawn(connection);

    let post = async |target: &str, body: &str| {
        let request = Request::post(format!("{}/v2/queues/q/{target}", node.url()))
            .header("client-id", CLIENT_ID);
        let request = request
            .body(Full::new(Bytes::from(body.to_owned())))
            .unwrap();
        let (head, body) = timeout(PATIENCE, sender.clone().send_request(request))
            .await
            .unwrap()
            .unwrap()
            .into_parts();
        assert_eq!(head.version, Version::HTTP_2);
        let reply = Reply {
            status: head.status,
            headers: head.headers,
            body: body.collect().await.unwrap().to_bytes(),
        };
        Answer {
            request: format!("POST {target}"),
            reply,
        }
    };
    for posted in join_all((0..8).map(|_| post("messages", ONE_MESSAGE))).await {
        posted.is(201);
    }
    post("messages", &" ".repeat(4 << 20))
        .await
        .is(400)
        .naming(&["262144"]);
    assert_eq!(post("claims", "").await.is(201).numbers(), [7; 8]);
}

#[tokio::test]
async fn every_reply_has_a_request_id_that_is_in_the_log() {
    let node = start(&["--log-requests", "all"]).await;
    let api = Api::new(&node, "/v2");
    let mut ids = BTreeSet::new();
    for request in [
        "GET /",
        "PUT q",
        "PUT q",
        "HEAD q",
        "OPTIONS q",
        "POST q",
        "POST q/messages",
        "GET /unknown",
    ] {
        let id = api.call(request).await.header(REQUEST_ID).to_owned();
        let uuid = id
            .strip_prefix("req-")
            .unwrap()
            .replace(|c: char| c.is_ascii_hexdigit(), "0");
        assert_eq!(uuid, "00000000-0000-0000-0000-000000000000");
        node.wait_for_log(&id).await;
        assert!(ids.insert(id));
    }
}

#[tokio::test]
async fn by_default_only_errors_are_logged() {
    let node = start(&[]).await;
    let api = Api::new(&node, "/v2");
    let success = api.call("PUT q").await.is(201);
    node.wait_for_log(api.call("POST q/messages").await.is(400).header(REQUEST_ID))
        .await;
    assert!(!node.log().contains(success.header(REQUEST_ID)));
}
