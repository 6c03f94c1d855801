//! Signature Version 4, in a header and in a presigned URL.
//!
//! The signer here shares no code with the node. `crates/auth/tests` also holds the node's check to
//! what botocore signs, and to the exact second.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::Request;
use http_body_util::Full;
use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use jiff::Timestamp;
use jiff::fmt::rfc2822::DateTimeParser;
use quorate_harness::Node;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::*;

const MISMATCH: &str = "SignatureDoesNotMatch";
const UNSIGNED: &str = "MissingAuthenticationToken";
const INCOMPLETE: &str = "IncompleteSignature";
/// It has each kind of character that a query encodes in its own way.
const AWKWARD: &str = "a b+c/d=e&f~g*h%20 é 😀";
const WEEK_S: u64 = 604_800;

async fn closed_queue() -> (Node, Queue) {
    let node = closed_node(&[]).await;
    let sqs = Sqs::with_role(&node, "shop", "full").await;
    let queue = sqs.create("jobs", json!({})).await;
    (node, queue)
}

/// A `SendMessage` by POST, not yet signed.
fn post(sqs: &Sqs, body: &str) -> Raw {
    let input = json!({"QueueUrl": "jobs", "MessageBody": body});
    sqs.request("SendMessage", input)
}

/// The same by GET.
fn get(sqs: &Sqs, body: &str) -> Raw {
    let input = json!({"QueueUrl": "jobs", "MessageBody": body});
    sqs.get_request("SendMessage", input)
}

/// With a clock that is this far ahead.
fn signer_at(sqs: &Sqs, minutes: i64) -> Signer {
    let offset = Duration::from_secs(minutes.unsigned_abs() * 60);
    let time = if minutes < 0 {
        SystemTime::now() - offset
    } else {
        SystemTime::now() + offset
    };
    Signer::new(&sqs.keys, &sqs.region, "sqs", time)
}

/// With `new` in place of `old` in its target, its headers and its body.
#[track_caller]
fn replace(request: &Raw, old: &str, new: &str) -> Raw {
    let mut changed = request.clone();
    let mut body = String::from_utf8(request.body.clone()).unwrap();
    let values = changed.headers.iter_mut().map(|(_, value)| value);

    let mut was_found = false;
    for text in values.chain([&mut changed.target, &mut body]) {
        was_found |= text.contains(old);
        *text = text.replace(old, new);
    }
    assert!(was_found, "there is no {old} in {request:?}");
    changed.body(body)
}

/// Gives the status. The URL's host becomes `:authority`, in place of the header. Unlike
/// [`Raw::send`], this sends each repeat of a header.
async fn post_by_http2(request: &Raw, url: &str) -> u16 {
    let stream = TokioIo::new(TcpStream::connect(&request.address).await.unwrap());
    let handshake = http2::handshake(TokioExecutor::new(), stream);
    let (mut sender, connection) = handshake.await.unwrap();
    tokio::spawn(connection);

    let mut post = Request::post(format!("{url}/"));
    for (name, value) in request.headers.iter().filter(|(name, _)| *name != "host") {
        post = post.header(*name, value);
    }
    let body = Full::new(Bytes::from(request.body.clone()));
    let reply = sender.send_request(post.body(body).unwrap()).await;
    reply.unwrap().status().as_u16()
}

#[tokio::test]
async fn a_change_to_any_signed_part_is_refused_and_does_nothing() {
    let (_node, queue) = closed_queue().await;
    for sqs in queue.sqs.both() {
        let signed = post(&sqs, "honest").signed(&sqs.signer());
        let mut by_get = signed.clone();
        by_get.method = "GET".into();

        for changed in [
            by_get,
            signed.clone().target("/000000000000/other"),
            signed.clone().target("/?DelaySeconds=1"),
            signed.clone().header("host", "localhost"),
            replace(&signed, "application/", "application/x"),
            replace(&signed, "honest", "forged"),
            replace(&signed, "SendMessage", "DeleteQueue"),
            replace(&signed, "us-east-1", "us-east-2"),
            replace(&signed, "content-type;", ""),
        ] {
            changed.send().await.fails(MISMATCH);
        }
        signed.send().await.ok();
    }
    assert_eq!(bodies(&queue.receive(json!({})).await), ["honest"; 2]);
}

#[tokio::test]
async fn the_path_and_the_query_are_signed_in_their_canonical_form() {
    let (_node, queue) = closed_queue().await;
    let sqs = &queue.sqs;
    let signed = get(sqs, AWKWARD).signed(&sqs.signer());

    let mut pairs: Vec<_> = signed.target["/?".len()..].split('&').collect();
    pairs.reverse();
    let reversed = signed.clone().target(&format!("/?{}", pairs.join("&")));
    for same in [
        reversed,
        replace(&signed, "a%20b", "%61+b"),
        replace(&signed, "%2F", "%2f"),
        replace(&signed, "~", "%7E"),
    ] {
        same.send().await.ok();
    }
    replace(&signed, "%2B", "+").send().await.fails(MISMATCH);
    assert_eq!(bodies(&queue.receive(json!({})).await), [AWKWARD; 4]);

    // A path is encoded once more, not decoded, so its two spellings sign differently.
    let plain_path = queue.url.split_once(&sqs.address).unwrap().1;
    let escaped_path = plain_path.replace("jobs", "%6Aobs");
    let signed = post(sqs, "x").target(&escaped_path).signed(&sqs.signer());
    signed.send().await.ok();
    signed.target(plain_path).send().await.fails(MISMATCH);
}

#[tokio::test]
async fn the_clients_list_says_which_headers_are_signed() {
    let (node, queue) = closed_queue().await;
    for sqs in queue.sqs.both() {
        let signer = sqs.signer();
        let request = post(&sqs, "x");
        let signed_without = |name: &'static str| {
            let (_, value) = request.headers.iter().find(|(other, _)| *other == name)?;
            let signed = request.clone().without_header(name).signed(&signer);
            Some(signed.header(name, value))
        };

        signed_without("content-type").unwrap().send().await.ok();
        for name in ["host", "x-amz-target"] {
            if let Some(request) = signed_without(name) {
                request.send().await.fails(MISMATCH).naming(&[name]);
            }
        }

        let generous = request
            .clone()
            .header("user-agent", "worker/1")
            .header("content-length", &request.body.len().to_string())
            .signed(&signer);
        generous.send().await.ok();
        let changed = replace(&generous, "worker/1", "worker/2");
        changed.send().await.fails(MISMATCH);

        let mut repeated = request.header("x-note", "z  y");
        repeated.headers.push(("x-note", "a".into()));
        let repeated = repeated.signed(&signer);
        assert_eq!(post_by_http2(&repeated, &node.url()).await, 200);
        let joined = repeated.clone().header("x-note", "  z     y,a ");
        joined.send().await.ok();
        let reordered = repeated.clone().header("x-note", "a,z y");
        reordered.send().await.fails(MISMATCH);
        let lost = repeated.without_header("x-note");
        lost.send().await.fails(MISMATCH).naming(&["x-note"]);
    }
}

#[tokio::test]
async fn the_host_is_taken_as_the_client_sent_it() {
    let (node, queue) = closed_queue().await;
    let sqs = &queue.sqs;
    for host in ["127.0.0.1", "queues.example.com", "queues.example.com:443"] {
        sqs.send(post(sqs, "x").header("host", host)).await.ok();
    }

    let signed = post(sqs, "x").signed(&sqs.signer());
    assert_eq!(post_by_http2(&signed, &node.url()).await, 200);
    assert_eq!(post_by_http2(&signed, "http://127.0.0.1").await, 403);
}

#[tokio::test]
async fn a_clock_may_be_15_minutes_off_and_the_refusal_tells_the_time() {
    let (_node, queue) = closed_queue().await;
    for sqs in queue.sqs.both() {
        let send_at = async |minutes| {
            let signer = signer_at(&sqs, minutes);
            post(&sqs, "x").signed(&signer).send().await
        };
        send_at(-14).await.ok();
        send_at(14).await.ok();

        for (minutes, cause) in [(-16, "Signature expired"), (16, "not yet current")] {
            let refusal = send_at(minutes).await.fails(MISMATCH).naming(&[cause]);
            let date = DateTimeParser::new().parse_timestamp(refusal.header("date").unwrap());
            let age = Timestamp::now().duration_since(date.unwrap());
            assert!(age.as_secs().abs() < 60, "{age}");
        }
    }
    assert_eq!(queue.counts().await, [4, 0, 0]);
}

#[tokio::test]
async fn a_node_that_has_only_its_own_clock_calls_no_signature_out_of_date() {
    let mut cluster = closed_cluster(&["--request-timeout-ms", "2000"]).await;
    cluster.kill_all();
    cluster[0].start();
    let node = &cluster[0];
    let is_alive = async || node.client().get("/healthz").send().await.is_ok();
    until("the node listens", is_alive).await;

    let sqs = Sqs::open(node);
    let request = sqs.request("ListQueues", json!({}));
    let answer = request.signed(&signer_at(&sqs, -60)).send().await;
    answer.fails("ServiceUnavailable");

    let holder = Caller::of(node)
        .with("url-signature", &"0".repeat(64))
        .with("url-expires", "2020-01-31T12:00:00")
        .with("url-methods", "GET")
        .with("url-paths", "/v2/queues/jobs/messages")
        .with("x-project-id", "shop");
    holder.call("GET /v2/queues/jobs/messages").await.is(503);
}

#[tokio::test]
async fn a_queues_url_has_the_host_that_was_signed() {
    let (_node, queue) = closed_queue().await;
    let sqs = &queue.sqs;
    let request = sqs.request("GetQueueUrl", json!({"QueueName": queue.name}));
    let request = request.signed(&sqs.signer()).header("connection", "close");
    let request = request.target("http://other.example/");

    let mut stream = request.send_head(request.body.len()).await;
    stream.write_all(&request.body).await.unwrap();
    let mut reply = String::new();
    stream.read_to_string(&mut reply).await.unwrap();
    assert!(reply.contains(&queue.url), "{reply}");
}

#[tokio::test]
async fn a_presigned_url_does_what_was_signed_until_it_expires() {
    let (_node, queue) = closed_queue().await;
    let sqs = &queue.sqs;
    let presign = |minutes, life_s| get(sqs, AWKWARD).presigned(&signer_at(sqs, minutes), life_s);

    let url = presign(0, 600);
    url.send().await.ok();
    // Its own life counts, in place of the 15 minutes.
    presign(-6 * 24 * 60, WEEK_S).send().await.ok();
    let posted = post(sqs, AWKWARD).presigned(&sqs.signer(), 600);
    posted.send().await.ok();

    for (refused, cause) in [
        (presign(-2, 60), "expired"),
        (presign(-8 * 24 * 60, WEEK_S), "expired"),
        (presign(16, WEEK_S), "not yet current"),
        (replace(&url, "Expires=600", "Expires=601"), "match"),
        (replace(&url, "SendMessage", "DeleteQueue"), "match"),
        (replace(&url, "jobs", "other"), "match"),
        (replace(&url, "?", "?DelaySeconds=1&"), "match"),
        (url.clone().body("DelaySeconds=1"), "match"),
        (url.clone().header("host", "localhost"), "match"),
        (replace(&posted, "jobs", "other"), "match"),
    ] {
        refused.send().await.fails(MISMATCH).naming(&[cause]);
    }

    let mut retargeted = url.clone().header("x-amz-target", "AmazonSQS.DeleteQueue");
    retargeted.protocol = Protocol::Json;
    let refusal = retargeted.send().await.fails(MISMATCH);
    refusal.naming(&["x-amz-target"]);

    for (malformed, cause) in [
        (presign(0, WEEK_S + 1), "604800"),
        (replace(&url, "X-Amz-Expires", "E"), "X-Amz-Expires"),
        (replace(&url, "X-Amz-Signature", "S"), "X-Amz-Signature"),
        (replace(&url, "?", "?X-Amz-Signature=0&"), "twice"),
        (url.signed(&sqs.signer()), "Authorization"),
    ] {
        malformed.send().await.fails(INCOMPLETE).naming(&[cause]);
    }
    assert_eq!(bodies(&queue.receive(json!({})).await), [AWKWARD; 3]);
}

#[tokio::test]
async fn the_node_hashes_the_body_whatever_a_header_says() {
    const HASH: &str = "x-amz-content-sha256";
    const HASH_OF_EMPTY_OBJECT: &str =
        "44136fa355b3678a1146ad16f7e8649e94fb4fc21fe77e8310c060f61caaff8a";

    let (_node, queue) = closed_queue().await;
    let sqs = &queue.sqs;
    let request = sqs.request("ListQueues", json!({}));

    let signed = request.clone().header(HASH, HASH_OF_EMPTY_OBJECT);
    let signed = signed.signed(&sqs.signer());
    signed.send().await.ok();
    signed.body("{ }").send().await.fails(MISMATCH);

    let refusal = sqs.send(request.header(HASH, "UNSIGNED-PAYLOAD")).await;
    refusal.fails(MISMATCH).naming(&["UNSIGNED-PAYLOAD"]);

    // A long body is hashed on another thread.
    let long = post(sqs, &format!("{}end", "x".repeat(1_000_000))).signed(&sqs.signer());
    long.send().await.ok();
    replace(&long, "xend", "xEND").send().await.fails(MISMATCH);
}

#[tokio::test]
async fn each_refusal_has_its_code_and_its_cause() {
    let (node, queue) = closed_queue().await;
    let key_id = &queue.sqs.keys.access_key_id;
    let secret = &queue.sqs.keys.secret_access_key;
    let neighbour = Sqs::with_role(&node, "shop", "full").await.keys;

    for sqs in queue.sqs.both() {
        let request = post(&sqs, "x");
        let signed_with = |key_id: &str, secret: &str| {
            let signer = Signer::now(&Keys::new(key_id, secret));
            request.clone().signed(&signer)
        };

        request.send().await.fails(UNSIGNED);
        let with_token = request.clone().header("x-auth-token", ADMIN_TOKEN);
        with_token.send().await.fails(UNSIGNED);

        for unknown in ["any", "", "QKEY0000000000000000", &key_id.to_lowercase()] {
            let refusal = signed_with(unknown, secret).send().await;
            refusal.fails("InvalidClientTokenId");
        }
        for wrong in ["", &secret[1..], &neighbour.secret_access_key] {
            let refusal = signed_with(key_id, wrong).send().await;
            refusal.fails(MISMATCH).naming(&["secret access key"]);
        }

        let for_sns = Signer::new(&sqs.keys, &sqs.region, "sns", SystemTime::now());
        let refusal = request.clone().signed(&for_sns).send().await;
        refusal.fails(MISMATCH).naming(&["service sqs"]);

        let signed = signed_with(key_id, secret);
        for (malformed, cause) in [
            (replace(&signed, "Credential=", "C="), "Credential"),
            (replace(&signed, "/aws4_request", ""), "Credential"),
            (replace(&signed, "SignedHeaders=", "S="), "SignedHeaders"),
            (replace(&signed, "Signature=", "S="), "lacks Signature"),
            (replace(&signed, "us-east-1", "<us:east>"), "region"),
            (signed.clone().header("x-amz-date", "noon"), "X-Amz-Date"),
            (signed.clone().without_header("x-amz-date"), "X-Amz-Date"),
        ] {
            malformed.send().await.fails(INCOMPLETE).naming(&[cause]);
        }
    }
    assert_eq!(queue.counts().await, [0, 0, 0]);
}

#[tokio::test]
async fn a_signature_opens_no_route_of_rest() {
    let node = closed_node(&[]).await;
    let sqs = Sqs::with_role(&node, "shop", "admin").await;
    let sqs = sqs.speaking(Protocol::Query);
    for path in ["/admin/tokens", "/v2/queues"] {
        let request = sqs.bare_request("GET", path, "");
        let presigned = request.clone().presigned(&sqs.signer(), 600);
        assert_eq!(presigned.send().await.status(), 401, "{path}");
        sqs.send(request).await.fails("MissingAction");
    }
}

#[tokio::test]
async fn an_open_node_takes_any_keys_but_nothing_that_a_web_page_can_send() {
    let node = open_node(&[]).await;
    let queue = Sqs::open(&node).create("jobs", json!({})).await;
    let made = Caller::of(&node).make_sqs_token("shop", "read").await;

    // Even real keys bring neither their project nor their role.
    for keys in [Keys::new("with/slash", ""), keys_of(&made)] {
        for sqs in Sqs::with_keys(&node, keys).both() {
            let long_ago = signer_at(&sqs, -600);
            post(&sqs, "x").signed(&long_ago).send().await.ok();

            for refused in [
                post(&sqs, "x"),
                get(&sqs, "x"),
                post(&sqs, "x").presigned(&sqs.signer(), 600),
                get(&sqs, "x").presigned(&sqs.signer(), 600),
            ] {
                let refusal = refused.send().await.fails(UNSIGNED);
                refusal.naming(&["Authorization"]);
            }
        }
    }
    assert_eq!(queue.counts().await, [4, 0, 0]);
}
