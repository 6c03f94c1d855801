//! What many or costly requests may take of a node, and what they must leave to other projects.

use bytes::Bytes;
use futures::future::{join_all, select_all};
use http::Request;
use http_body_util::Full;
use hyper::client::conn::http2::{self, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo};
use quorate_harness::{CLIENT_ID, Node, PATIENCE, eventually};
use serde_json::json;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::support::{Answer, Api, start};
use crate::transport::{Connection, gzip};

const LARGEST_POST_BYTES: usize = 262_144;
const ONE_MESSAGE: &str = r#"{"body": 7}"#;

fn project(node: &Node, name: &str) -> Api {
    Api::new(node, "/v2").with("x-project-id", name)
}

async fn wait_for_waiters(node: &Node, count: usize) {
    let line = format!("quorate_waiting_claims {count}\n");
    let probe = async || {
        Api::new(node, "")
            .call("GET /metrics")
            .await
            .text()
            .contains(&line)
            .then_some(())
    };
    eventually(&line, probe).await;
}

async fn http2_connection(node: &Node) -> SendRequest<Full<Bytes>> {
    let stream = TokioIo::new(TcpStream::connect(node.api.address()).await.unwrap());
    let (sender, connection) = http2::handshake(TokioExecutor::new(), stream)
        .await
        .unwrap();
    tokio::spawn(connection);
    sender
}

async fn http2_post(mut sender: SendRequest<Full<Bytes>>, url: String, body: Bytes) -> u16 {
    let request = Request::post(url)
        .header("client-id", CLIENT_ID)
        .body(Full::new(body))
        .unwrap();
    timeout(PATIENCE, sender.send_request(request))
        .await
        .unwrap()
        .unwrap()
        .status()
        .as_u16()
}

#[tokio::test]
async fn gzip_is_bounded_by_its_work() {
    let node = start(&[]).await;
    let api = project(&node, "a").with("content-encoding", "gzip");
    let post = api.post_of_size(1000);
    let in_members: Vec<u8> = post.as_bytes().chunks(10).flat_map(gzip).collect();
    api.send("POST q/messages", in_members).await.is(201);

    let empty_members = [gzip("").repeat(10_000), gzip(&post)].concat();
    api.send("POST q/messages", empty_members)
        .await
        .is(400)
        .naming(&["gzip", "members"]);

    // Five bytes are four empty blocks with the fixed code, which go between the header and the
    // real blocks.
    let zipped = gzip(&post);
    let (header, rest) = zipped.split_at(10);
    let with_empty_blocks =
        |fives: usize| [header, &[0x02, 0x08, 0x20, 0x80, 0x00].repeat(fives), rest].concat();
    api.send("POST q/messages", with_empty_blocks(10))
        .await
        .is(201);
    api.send("POST q/messages", with_empty_blocks(52_000))
        .await
        .is(400)
        .naming(&["gzip", "blocks"]);
}

#[tokio::test]
async fn the_headers_of_a_reply_fit_in_four_kilobytes() {
    let origin = "https://app.example.com";
    let node = start(&["--cors-origins", origin]).await;
    let fitting = |answer: Answer| {
        let lengths = answer
            .reply
            .headers
            .iter()
            .map(|(name, value)| name.as_str().len() + value.len() + 4);
        assert!(lengths.sum::<usize>() < 4000, "{answer}");
        answer
    };

    let api = project(&node, "a").with("origin", origin);
    let posted = fitting(
        api.send(
            "POST q/messages",
            api.envelope(&[ONE_MESSAGE; 1000].join(",")),
        )
        .await
        .is(201),
    );
    let resources = posted.json()["resources"].take();
    assert_eq!(resources.as_array().unwrap().len(), 1000);

    let (path, ids) = posted.header("location").split_once("?ids=").unwrap();
    assert!(ids.split(',').count() > 100);
    assert!(
        ids.split(',')
            .enumerate()
            .all(|(index, id)| resources[index] == format!("{path}/{id}"))
    );

    let names = ["x-long-name"; 1000].join(",");
    fitting(
        api.with("access-control-request-headers", &names)
            .call("OPTIONS q")
            .await
            .is(200),
    );

    // The longest project id there is, of characters that take twelve bytes each in a path.
    let v1 = Api::new(&node, &format!("/v1/{}", "%F0%9F%98%80".repeat(256)));
    v1.call("PUT q").await.is(201);

    let post = v1.envelope(&[r#"{"ttl": 60, "body": 7}"#; 100].join(","));
    assert!(
        fitting(v1.send("POST q/messages", post).await.is(201))
            .header("location")
            .contains("?ids=")
    );
    fitting(
        v1.call(format!("GET q/stats?padding={}", "x".repeat(5000)))
            .await
            .is(200),
    );
    fitting(v1.claim("q", 1).await).claim_id();
}

#[tokio::test]
async fn a_post_has_at_most_a_hundred_thousand_messages() {
    let node = start(&["--max-post-bytes", "16777216"]).await;
    let api = project(&node, "a");
    let post = api.envelope(&vec![ONE_MESSAGE; 100_001].join(","));
    api.send("POST q/messages", post)
        .await
        .is(400)
        .naming(&["messages", "100001", "100000"]);
}

#[tokio::test]
async fn producers_wait_for_memory_and_none_is_refused() {
    let node = start(&["--max-buffered-bytes", "2000000", "--client-timeout", "60"]).await;
    let api = Api::new(&node, "/v2");
    let post = Bytes::from(api.post_of_size(LARGEST_POST_BYTES));
    for answer in join_all((0..50).map(|_| api.send("POST q/messages", &post))).await {
        answer.is(201);
    }

    // On one connection, the streams that wait must not hold up those that have memory.
    let sender = http2_connection(&node).await;
    let url = format!("{}/v2/queues/q/messages", node.url());
    let statuses =
        join_all((0..50).map(|_| http2_post(sender.clone(), url.clone(), post.clone()))).await;
    assert_eq!(statuses, [201; 50]);
}

#[tokio::test]
async fn a_body_counts_against_its_project_until_it_is_answered() {
    let node = start(&["--max-buffered-bytes", "1048576", "--client-timeout", "2"]).await;
    let holder = project(&node, "a");
    let post = holder.post_of_size(20_000);
    let waiter = holder.send(
        "POST idle/claims?wait=60",
        format!("{{{}}}", " ".repeat(60_000)),
    );
    let meanwhile = async {
        wait_for_waiters(&node, 1).await;
        holder
            .send("POST q/messages", &post)
            .await
            .is(503)
            .naming(&["too many requests waiting"]);
        project(&node, "b")
            .send("POST q/messages", &post)
            .await
            .is(201);
        holder.post("idle", ONE_MESSAGE).await;
    };
    tokio::join!(waiter, meanwhile).0.is(201);
    holder.send("POST q/messages", &post).await.is(201);
}

#[tokio::test]
async fn bodies_that_do_not_come_make_way_for_another_projects() {
    let node = start(&[
        "--max-buffered-bytes",
        "1048576",
        "--client-timeout",
        "3600",
    ])
    .await;
    let mut stalled = Vec::new();
    for name in ["a", "b", "c"] {
        let mut connection = Connection::open(&node).await;
        let headers = [
            &format!("X-Project-Id: {name}"),
            "Content-Length: 262144",
            "Expect: 100-continue",
        ];
        connection
            .send("POST /v2/queues/q/messages", &headers, b"")
            .await;
        connection.receive().await.is(100);
        stalled.push(connection);
    }

    let api = project(&node, "d");
    api.send("POST q/messages", api.post_of_size(LARGEST_POST_BYTES))
        .await
        .is(201);
    stalled[0].receive().await.is(503).naming(&["slow"]);
}

#[tokio::test]
async fn one_projects_slow_readers_do_not_stop_anothers_claims_and_reads() {
    let node = start(&["--max-buffered-bytes", "20000000", "--max-page-limit", "40"]).await;
    let slow = project(&node, "slow");
    for _ in 0..32 {
        slow.send("POST q/messages", slow.post_of_size(LARGEST_POST_BYTES))
            .await
            .is(201);
    }
    let other = project(&node, "other");
    other.fill("q", 10).await;

    let mut readers = Vec::new();
    for _ in 0..10 {
        let mut reader = Connection::open(&node).await;
        reader
            .send(
                "GET /v2/queues/q/messages?echo=true&limit=40",
                &["X-Project-Id: slow"],
                b"",
            )
            .await;
        readers.push(reader);
    }
    let (status_line, ..) =
        select_all(readers.iter_mut().map(|reader| Box::pin(reader.line()))).await;
    assert_eq!(status_line, "HTTP/1.1 200 OK");

    for number in 0..10 {
        let answer = other.call("GET q/messages?echo=true&limit=1").await.is(200);
        assert_eq!(answer.numbers(), [number]);
        assert_eq!(other.claim("q", 1).await.is(201).numbers(), [number]);
    }
}

#[tokio::test]
async fn listings_of_large_metadata_wait_their_turn_and_miss_nothing() {
    let node = start(&["--max-buffered-bytes", "1048576"]).await;
    let api = project(&node, "a");
    let names: Vec<String> = (0..60).map(|number| format!("q{number:02}")).collect();
    for name in &names {
        api.send(
            format!("PUT {name}"),
            json!({"own": name, "pad": "x".repeat(60_000)}).to_string(),
        )
        .await
        .is(201);
    }

    let list = async |query: &str| {
        let mut found = Vec::new();
        let mut page = api.call(format!("GET ?limit=20&{query}")).await.is(200);
        while page.json()["queues"] != json!([]) {
            let queues = page.json()["queues"].take();
            found.extend(
                queues
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(|queue| queue["name"].as_str().unwrap().to_owned()),
            );
            page = api.call(page.next()).await.is(200);
        }
        found
    };
    let queries = ["own=none", "own=q59", "detailed=true"];
    for (found, query) in join_all(queries.repeat(3).into_iter().map(list))
        .await
        .iter()
        .zip(queries.repeat(3))
    {
        let expected = match query {
            "own=none" => &[],
            "own=q59" => &names[59..],
            _ => &names[..],
        };
        assert_eq!(found, expected, "{query}");
    }
    api.call(format!("GET ?{}", ["own=q00"; 65].join("&")))
        .await
        .is(400)
        .naming(&["65", "64"]);
}

#[tokio::test]
async fn waiters_leave_connections_for_posts_health_checks_and_other_projects() {
    let node = start(&["--max-connections", "40"]).await;
    let crowd = project(&node, "crowd");
    let mut connections = Vec::new();
    for number in 0..60 {
        let mut connection = Connection::open(&node).await;
        connection
            .send(
                "POST /v2/queues/q/claims?wait=60&limit=1",
                &["X-Project-Id: crowd"],
                b"",
            )
            .await;

        // A project has four fifths of the seven eighths that waiters may have.
        if number < 28 {
            wait_for_waiters(&node, number + 1).await;
        } else {
            let refusal = connection.receive().await.is(503);
            assert_eq!(refusal.json()["may_have_happened"], false);
            assert_eq!(refusal.header("connection"), "close");
        }
        connections.push(connection);
    }

    let other = project(&node, "other");
    // It is refused only until the crowd's refused connections have closed.
    let waiting = eventually("another project's claim is served", async || {
        Some(
            other
                .call("POST q/claims?wait=60")
                .await
                .one_of(&[201, 503]),
        )
        .filter(|answer| answer.status() == 201)
    });
    let meanwhile = async {
        wait_for_waiters(&node, 29).await;
        other.call("GET /healthz").await.is(200);
        other.post("q", ONE_MESSAGE).await;
        crowd.post("q", ONE_MESSAGE).await;
    };
    assert_eq!(tokio::join!(waiting, meanwhile).0.numbers(), [7]);
    assert_eq!(connections[0].receive().await.is(201).numbers(), [7]);
}

#[tokio::test]
async fn the_waiters_of_an_http2_connection_hold_one_connection_between_them() {
    let node = start(&["--max-connections", "8"]).await;
    let sender = http2_connection(&node).await;
    let url = format!("{}/v2/queues/q/claims?wait=60&limit=1", node.url());
    let waiters = join_all((0..50).map(|_| http2_post(sender.clone(), url.clone(), Bytes::new())));
    let meanwhile = async {
        wait_for_waiters(&node, 50).await;
        Api::new(&node, "/v2").fill("q", 50).await;
    };
    assert_eq!(tokio::join!(waiters, meanwhile).0, [201; 50]);
}

#[tokio::test]
async fn the_memory_of_long_headers_is_bounded_and_short_ones_go_on() {
    let node = start(&["--max-header-bytes", "1048576"]).await;
    let request = format!("X-Padding: {}", "x".repeat(600_000));
    let mut held = Vec::new();
    for _ in 0..16 {
        let mut connection = Connection::open(&node).await;
        connection.send("GET /healthz", &[&request], b"").await;
        connection.receive().await.is(200);
        held.push(connection);
    }

    let one_more = async || {
        let mut connection = Connection::open(&node).await;
        connection.send("GET /healthz", &[&request], b"").await;
        connection.receive().await
    };
    one_more().await.is(503).naming(&["long headers"]);
    Api::new(&node, "/v2").post("q", ONE_MESSAGE).await;

    held.clear();
    eventually("the memory is free again", async || {
        (one_more().await.status() == 200).then_some(())
    })
    .await;
}
