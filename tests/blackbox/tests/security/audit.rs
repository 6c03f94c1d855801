//! The log says who changed a queue, and where a refused request came from and why.

use quorate_harness::{Node, eventually};
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::support::*;

const JSON_LOG: [&str; 2] = ["--log-format", "json"];

fn lines(node: &Node) -> Vec<Value> {
    // The last line may still be being written.
    let parse = |line| serde_json::from_str(line).ok();
    node.log().lines().filter_map(parse).collect()
}

/// The line of the request's end.
async fn line_of(node: &Node, answer: &Answer) -> Value {
    let id = answer.reply.header("x-openstack-request-id").unwrap();
    let is_its = |line: &Value| line["request_id"] == *id && line["status"].is_u64();
    let logged = async || lines(node).into_iter().find(is_its);
    eventually(&format!("{} is logged", answer.request), logged).await
}

#[tokio::test]
async fn changes_to_a_whole_queue_are_logged_at_any_level_with_who_made_them() {
    let quiet = ["--log-requests", "none", "--log-level", "error"];
    let mut node = locked_node(&[&JSON_LOG[..], &quiet].concat()).await;
    let owner = Caller::admin(&node).make_token("billing", "full").await;
    let producer = Caller::admin(&node).make_token("billing", "produce").await;
    let caller = Caller::holding(&node, &owner.text);
    caller.post("jobs", "not audited").await.is(201);
    caller.post("other", "not audited").await.is(201);
    let stranger = Caller::anonymous(&node);
    stranger.call("DELETE /v2/queues/jobs").await.is(401);

    let actions = [
        ("POST /v2/queues/jobs/share", json!({}), 200),
        ("PUT /v1/queues/jobs/metadata", json!({"a": 1}), 204),
        (
            "POST /v2/queues/jobs/redrive",
            json!({"queue": "other"}),
            200,
        ),
        (
            "POST /v2/queues/jobs/purge",
            json!({"resource_types": ["messages"]}),
            204,
        ),
        (
            "DELETE /v2/queues/jobs/browse/m0000000000000063",
            json!({}),
            404,
        ),
        ("DELETE /v2/queues/jobs", json!({}), 204),
    ];
    for (request, body, status) in &actions {
        let answer = caller.send(request, body).await.is(*status);
        let line = line_of(&node, &answer).await;
        assert_eq!(line["message"], "queue action");
        assert_eq!(line["by"], format!("token {}", owner.id));
        assert_eq!(line["client"], "127.0.0.1");
        assert_eq!(line["project"], "billing");
        assert_eq!(line["queue"], "jobs");
    }

    let intruder = Caller::holding(&node, &producer.text);
    let answer = intruder.call("DELETE /v2/queues/other").await.is(403);
    let line = line_of(&node, &answer).await;
    assert_eq!(line["by"], format!("token {}", producer.id));

    node.stop().await;
    let count = |message| {
        let lines = lines(&node).into_iter();
        lines.filter(|line| line["message"] == message).count()
    };
    assert_eq!(count("queue action begins"), actions.len());
    assert_eq!(count("queue action"), actions.len() + 1);
    assert_eq!(count("request"), 0);
}

#[tokio::test]
async fn an_admin_in_a_project_is_logged_unless_it_only_watches() {
    let mut node = locked_node(&[&JSON_LOG[..], &["--log-level", "error"]].concat()).await;
    let admin = Caller::admin(&node);
    let root = "/admin/projects/acme/v2";
    // The log cuts a path after this name, so only the action tells these requests apart.
    let queue = format!("{root}/queues/claims");

    let post = json!({"messages": [{"body": 1}]});
    let actions = [
        ("POST", "/messages", post, "PostMessages"),
        ("GET", "/messages", json!({}), "GetMessages"),
        ("GET", "/browse", json!({}), "BrowseMessages"),
        ("POST", "/claims", json!({}), "CreateClaim"),
        ("POST", "/share", json!({}), "ShareQueue"),
        (
            "POST",
            "/purge",
            json!({"resource_types": ["messages"]}),
            "PurgeQueue",
        ),
    ];
    for (method, path, body, action) in &actions {
        let answer = admin.send(format!("{method} {queue}{path}"), body).await;
        assert!(answer.status() < 300, "{action}");
        let line = line_of(&node, &answer).await;
        assert_eq!(line["message"], "admin action");
        assert_eq!(line["action"], *action);
        assert_eq!(line["project"], "acme");
        assert_eq!(line["queue"], "claims");
    }

    for polled in [
        format!("{root}/overview"),
        format!("{root}/queues"),
        format!("{queue}/stats"),
        format!("{queue}/subscriptions"),
        queue,
    ] {
        admin.call(format!("GET {polled}")).await.is(200);
    }
    let own = admin.call("DELETE /v2/queues/qt_x").await.is(204);
    assert_eq!(line_of(&node, &own).await["action"], "DeleteQueue");

    node.stop().await;
    for message in ["admin action begins", "admin action"] {
        let lines = lines(&node).into_iter();
        let logged = lines.filter(|line| line["message"] == message);
        let logged = Vec::from_iter(logged.map(|line| line["action"].clone()));
        assert_eq!(logged, Vec::from_iter(actions.iter().map(|row| row.3)));
    }
}

#[tokio::test]
async fn the_ids_of_tokens_made_and_revoked_are_logged_at_any_level() {
    let mut node = locked_node(&[&JSON_LOG[..], &["--log-level", "error"]].concat()).await;
    let admin = Caller::admin(&node);
    let token = admin.make_token("billing", "full").await;
    let revoke = format!("DELETE /admin/tokens/{}?cascade=true", token.id);
    admin.call(revoke).await.is(204);

    node.stop().await;
    let lines = lines(&node);
    for (message, field) in [("made a token", "id"), ("a cascade revoked tokens", "ids")] {
        let line = lines.iter().find(|line| line["message"] == message);
        assert_eq!(line.expect(message)[field], token.id);
    }
}

#[tokio::test]
async fn a_refusal_has_its_cause_and_none_of_the_clients_text() {
    let node = locked_node(&JSON_LOG).await;
    let token = Caller::admin(&node).make_token("billing", "consume").await;
    let admin = Caller::admin(&node);
    let private = marker();
    let brief = json!({"messages": [{"body": 1, "ttl": 1}]});
    let odd = json!({"messages": [{"body": 1, "ttl": format!("a\"{private}")}]});
    let post = "POST /v2/queues/q/messages";

    for (answer, cause) in [
        (Caller::anonymous(&node).call(post).await, "send a token"),
        (Caller::holding(&node, &private).call(post).await, "unknown"),
        (Caller::holding(&node, &token.text).call(post).await, "role"),
        (admin.send(post, brief).await, "ttl is 1, but must be"),
        (admin.send(post, odd).await, "ttl"),
    ] {
        let line = line_of(&node, &answer).await;
        assert_eq!(line["client"], "127.0.0.1");
        assert_names(line["cause"].as_str().unwrap(), &[cause]);
    }
    assert!(!node.log().contains(&private));

    let mut stream = TcpStream::connect(node.api.address()).await.unwrap();
    let malformed = b"GET / HTTP/1.1\r\nno colon\r\n\r\n";
    stream.write_all(malformed).await.unwrap();
    let is_its = |line: &Value| line["message"] == "unreadable request";
    let logged = async || lines(&node).into_iter().find(is_its);
    let line = eventually("it is logged", logged).await;
    assert_eq!(line["client"], "127.0.0.1");
    assert_names(line["cause"].as_str().unwrap(), &["header"]);
}

#[tokio::test]
async fn only_a_trusted_proxy_can_name_the_client() {
    let trusting =
        async |proxies| open_node(&[&JSON_LOG[..], &["--trusted-proxies", proxies]].concat()).await;
    let (wary, trusting) = tokio::join!(trusting("10.0.0.0/8"), trusting("10.0.0.0/8,127.0.0.1"));

    for (node, forwarded_for, client) in [
        (&wary, "192.0.2.7", "127.0.0.1"),
        (&trusting, "192.0.2.7", "192.0.2.7"),
        (&trusting, "198.51.100.1, 192.0.2.7, 10.1.1.1", "192.0.2.7"),
        (&trusting, "10.2.2.2, [2001:db8::1]:443", "2001:db8::1"),
        (
            &trusting,
            "192.0.2.7, nonsense, ::ffff:10.1.1.1",
            "10.1.1.1",
        ),
        (&trusting, "nonsense", "127.0.0.1"),
    ] {
        let caller = Caller::anonymous(node).with("x-forwarded-for", forwarded_for);
        let line = line_of(node, &caller.call("GET /nowhere").await.is(404)).await;
        assert_eq!(line["client"], client, "{forwarded_for}");
        assert_eq!(line["proxy"] == "127.0.0.1", client != "127.0.0.1");
    }
}
