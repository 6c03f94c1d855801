//! What the client sends, and what it makes of a server that misbehaves.

use bytes::Bytes;
use quorate_client::{Client, Error};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;

/// Answers each request, which must have no body, with what `reply_to` makes of its target. An
/// empty reply closes the connection.
async fn client_of(reply_to: fn(&str) -> String) -> Client {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = listener.local_addr().unwrap().to_string().parse().unwrap();

    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(async move {
                let mut lines = BufReader::new(stream).lines();
                while let Ok(Some(line)) = lines.next_line().await {
                    let reply = reply_to(line.split(' ').nth(1).unwrap());
                    while !lines.next_line().await.unwrap().unwrap().is_empty() {}
                    if reply.is_empty() {
                        return;
                    }
                    lines.get_mut().write_all(reply.as_bytes()).await.ok();
                }
            });
        }
    });
    Client::new(vec![url])
}

fn reply(status: u16, header: &str, body: &str) -> String {
    let length = body.len();
    format!("HTTP/1.1 {status} X\r\n{header}\r\ncontent-length: {length}\r\n\r\n{body}")
}

#[tokio::test]
async fn a_path_is_sent_as_it_is() {
    let mut client = client_of(|target| reply(200, "a: b", target)).await;
    for path in [
        "/a?b=%22",
        "/a/../b",
        "/a/%2e%2E",
        "/a/.",
        "/{a}",
        "/a?b='c'",
        "//a",
        "/a?",
    ] {
        assert_eq!(client.get(path).send().await.unwrap().body, path);
    }
    assert!(matches!(
        client.get("/a b").send().await,
        Err(Error::BadPath(_))
    ));
}

#[tokio::test]
async fn a_redirect_is_a_reply() {
    let mut client = client_of(|_| reply(307, "location: /elsewhere", "")).await;
    assert_eq!(client.get("/").send().await.unwrap().status, 307);
}

#[tokio::test]
async fn an_error_names_its_cause_and_says_whether_the_request_was_sent() {
    let mut client = client_of(|_| String::new()).await;
    let error = client.post("/secret").send().await.unwrap_err();
    assert!(error.may_have_happened());
    let said = format!(
        "no reply from {}: connection closed before message completed",
        client.url()
    );
    assert_eq!(
        error.to_string(),
        format!("{said}; the request may or may not have had its effect")
    );
    let error = client.get("/secret").send().await.unwrap_err();
    assert_eq!(error.to_string(), said);

    // The port is ours, and nothing listens on it.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let url = socket.local_addr().unwrap().to_string().parse().unwrap();
    let error = Client::new(vec![url])
        .post("/secret")
        .send()
        .await
        .unwrap_err();
    assert!(!error.may_have_happened());
    assert!(
        error.to_string().contains(": Connection refused"),
        "{error}"
    );
}

#[tokio::test]
async fn an_odd_field_in_an_error_hides_no_other() {
    const BODY: &str = r#"{"error": 7, "description": "busy", "may_have_happened": false}"#;
    let mut client = client_of(|_| reply(503, "a: b", BODY)).await;
    let reply = client.get("/").send().await.unwrap();

    let error = reply.into_success().unwrap_err();
    assert_eq!(error.to_string(), "busy (503 Service Unavailable)");
    assert!(!error.may_have_happened());
}

#[tokio::test]
async fn a_subscriber_cannot_send_a_long_head() {
    let mut client = client_of(|_| reply(200, &format!("a: {}", "b".repeat(100 << 10)), "")).await;
    let status = client
        .post("/")
        .status_of_parts(std::iter::empty::<Bytes>(), 0)
        .await;
    assert!(matches!(status, Err(Error::NoReply { .. })), "{status:?}");
}

#[tokio::test]
async fn a_write_stays_in_doubt_when_the_next_server_refuses_it() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let dying = listener.local_addr().unwrap().to_string().parse().unwrap();
    tokio::spawn(async move {
        let (stream, _) = listener.accept().await.unwrap();
        drop(listener);
        BufReader::new(stream).lines().next_line().await.unwrap();
    });
    let refusing = client_of(|_| reply(403, "a: b", "")).await.url().clone();

    let mut client = Client::new(vec![dying, refusing]);
    let error = client.delete("/").send_with_failover().await.unwrap_err();
    assert!(error.may_have_happened());
    assert!(error.to_string().contains("an earlier try"), "{error}");
}
