//! The limits that keep one client from starving the others.

use std::time::{Duration, Instant};

use futures::future::join_all;
use quorate_harness::{CLIENT_ID, Node, PATIENCE, eventually};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use crate::support::*;

const PROBE: &str = "GET /healthz HTTP/1.1\r\nHost: localhost\r\n";
/// Longer than any test waits, so that no time limit closes a connection.
const NO_TIME_LIMITS: [&str; 4] = ["--client-timeout", "3600", "--idle-timeout", "3600"];

fn post_without_its_body() -> String {
    let headers = format!(
        "Host: localhost\r\nClient-ID: {CLIENT_ID}\r\nExpect: 100-continue\r\nContent-Length: 9000"
    );
    format!("POST /v2/queues/q/messages HTTP/1.1\r\n{headers}\r\n\r\n")
}

async fn open(node: &Node, text: &str) -> TcpStream {
    let mut stream = TcpStream::connect(node.api.address()).await.unwrap();
    stream.write_all(text.as_bytes()).await.unwrap();
    stream
}

/// `None` if the node hangs up instead.
async fn status(stream: &mut TcpStream) -> Option<u16> {
    let mut start = [0; "HTTP/1.1 200".len()];
    timeout(PATIENCE, stream.read_exact(&mut start))
        .await
        .unwrap()
        .ok()?;
    str::from_utf8(&start[9..]).unwrap().parse().ok()
}

async fn wait_for_hang_up(what: &str, mut stream: impl AsyncRead + Unpin) {
    // A reset is a hang-up too.
    assert!(
        timeout(PATIENCE, stream.read_to_end(&mut Vec::new()))
            .await
            .is_ok(),
        "{what} is never cut off"
    );
}

#[tokio::test]
async fn headers_are_capped() {
    for (flags, fitting, excessive) in [
        (&[][..], 16_000, 1 << 20),
        (&["--max-header-bytes", "8192"], 7000, 20_000),
    ] {
        let node = open_node(flags).await;
        let probe = async |bytes: usize| {
            status(
                &mut open(
                    &node,
                    &format!("{PROBE}X-Padding: {}\r\n\r\n", "x".repeat(bytes)),
                )
                .await,
            )
            .await
        };
        assert_eq!(probe(excessive).await, Some(431));
        assert!(matches!(probe(fitting).await, Some(200 | 204)));
    }
}

#[tokio::test]
async fn beyond_the_cap_a_client_is_served_or_refused_at_once_and_health_checks_are_answered() {
    let node = open_node(&[&NO_TIME_LIMITS[..], &["--max-connections", "3"]].concat()).await;
    // Three connections, and half of the eight spare ones, can have a request under way. Slow
    // bodies then make way, so on a slow machine it may take more tries to have seven at once.
    let mut busy = Vec::new();
    let refusal = eventually("a request is refused", async || {
        let mut stream = open(&node, &post_without_its_body()).await;
        let answer = status(&mut stream).await.filter(|&status| status != 100);
        busy.push(stream);
        answer
    });
    assert_eq!(refusal.await, 503);
    assert!(
        busy.len() > 4,
        "only {} requests were taken",
        busy.len() - 1
    );
    assert_eq!(
        status(&mut open(&node, &format!("{PROBE}\r\n")).await).await,
        Some(200)
    );

    // Connections that say nothing cannot keep the spare ones either.
    let _silent = join_all([""; 30].map(|text| open(&node, text))).await;
    node.wait_until_ready().await;

    let first_is_ended = async || {
        // These keep the pressure on.
        let _crowd = join_all([""; 5].map(|text| open(&node, text))).await;
        timeout(Duration::from_millis(50), busy[0].read(&mut [0; 4096]))
            .await
            .ok()
            .filter(|read| !matches!(read, Ok(1..)))
    };
    eventually("a body that does not come makes way", first_is_ended)
        .await
        .ok();
}

#[tokio::test]
async fn idle_connections_make_way_at_the_cap() {
    let node = open_node(&[&NO_TIME_LIMITS[..], &["--max-connections", "3"]].concat()).await;
    let _idle = join_all(["", PROBE, &format!("{PROBE}\r\n")].map(|text| open(&node, text))).await;
    Caller::anonymous(&node).post("q", "hello").await.is(201);
}

#[tokio::test]
async fn slow_and_idle_clients_are_cut_off() {
    let node = open_node(&["--client-timeout", "1", "--idle-timeout", "2"]).await;
    let whole = format!("{PROBE}\r\n");
    let unfinished = format!("{PROBE}X-Slow: ");
    let post = post_without_its_body();
    let cases = [
        ("a silent client", "", false),
        ("an idle client", &whole, false),
        (
            "an idle HTTP/2 client",
            "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0",
            false,
        ),
        ("a trickle of headers", &unfinished, true),
        (
            "a trickle in a second request",
            &format!("{whole}{unfinished}"),
            true,
        ),
        ("a missing body", &post, false),
        ("a trickle of body", &post, true),
    ];
    join_all(cases.map(async |(what, start, trickles)| {
        let started = Instant::now();
        let (reader, mut writer) = open(&node, start).await.into_split();
        let trickle = async {
            while trickles && writer.write_all(b" ").await.is_ok() {
                sleep(Duration::from_millis(100)).await;
            }
            std::future::pending().await
        };
        tokio::select! {
            () = wait_for_hang_up(what, reader) => {}
            () = trickle => {}
        }
        assert!(
            started.elapsed() >= Duration::from_secs(1),
            "{what} is cut off before its time"
        );
    }))
    .await;
    node.wait_until_ready().await;
}
