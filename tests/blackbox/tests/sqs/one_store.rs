//! Queues that are used through both SQS and REST, or the command line.

use quorate_blackbox::SHORT_LIVES;
use quorate_harness::{Node, run};
use serde_json::{Value, json};

use crate::stand_ins::{Hook, status};
use crate::support::*;

const LOOPBACK: [&str; 2] = ["--notify-allow", "127.0.0.1"];
const VERSIONS: [&str; 3] = ["v1", "v1.1", "v2"];
const TERMS: &str = r#"{"ttl": 600, "grace": 60}"#;
const MIB: usize = 1 << 20;

/// A name of 80 characters that ends in `end`.
fn longest(end: &str) -> String {
    format!("{end:n>80}")
}

/// The request for something of a queue in v2, such as `stats`.
fn on(method: &str, queue: &Queue, rest: &str) -> String {
    format!("{method} /v2/queues/{}/{rest}", queue.name)
}

fn messages_of(answer: Answer) -> Vec<Value> {
    match answer.json() {
        Value::Array(in_v1) => in_v1,
        page => page["messages"].as_array().unwrap().clone(),
    }
}

fn rest_bodies(messages: &[Value]) -> Vec<Value> {
    let bodies = messages.iter().map(|message| message["body"].clone());
    bodies.collect()
}

/// `messages` is JSON text, so that it is posted as it is spelled.
async fn post(rest: &Caller, queue: &Queue, messages: impl std::fmt::Display) {
    let body = format!(r#"{{"messages": {messages}}}"#);
    rest.send(on("POST", queue, "messages"), body).await.is(201);
}

async fn list(rest: &Caller, queue: &Queue, query: &str) -> Vec<Value> {
    let request = on("GET", queue, &format!("messages?echo=true&{query}"));
    messages_of(rest.call(request).await.is(200))
}

async fn claim(rest: &Caller, queue: &Queue) -> Vec<Value> {
    let request = on("POST", queue, "claims?detailed=true");
    messages_of(rest.send(request, TERMS).await.is(201))
}

fn claim_id(message: &Value) -> &str {
    text(&message["href"]).split_once("claim_id=").unwrap().1
}

async fn command(node: &Node, line: &str) -> String {
    let (ours, job) = line.split_at(line.find(" -- ").unwrap_or(line.len()));
    let line = format!("{ours} --url {}{job}", node.url());
    run(&Vec::from_iter(line.split(' '))).await.succeeded()
}

#[tokio::test]
async fn every_version_reaches_every_name_of_sqs() {
    let node = open_node(&["--max-queue-name-length", "6"]).await;
    let rest = Caller::of(&node);
    let sqs = Sqs::open(&node);

    for version in VERSIONS {
        for name in [longest(""), longest(".fifo"), "seventh".into()] {
            let path = format!("/{version}/queues/{name}");
            let queue = sqs.create(&name, json!({})).await;
            let mut ids = json!({"MessageGroupId": "g"});
            if name.ends_with(".fifo") {
                ids["MessageDeduplicationId"] = "d".into();
            }
            queue.send_with("there", ids).await;

            let listing = rest.call(format!("GET /{version}/queues")).await.json();
            assert_eq!(listing["queues"][0]["href"], path);
            rest.call(format!("PUT {path}")).await.is(204);
            let stats = rest.call(format!("GET {path}/stats")).await.is(200);
            assert_eq!(stats.json()["messages"]["free"], 1);

            let claimed = rest.send(format!("POST {path}/claims"), TERMS).await;
            let claimed = messages_of(claimed.is(201));
            assert_eq!(rest_bodies(&claimed), ["there"]);
            let href = text(&claimed[0]["href"]);
            rest.call(format!("DELETE {href}")).await.is(204);

            let mut back = json!([{"ttl": 600, "body": "back"}]);
            if version != "v1" {
                back = json!({"messages": back});
            }
            let post = format!("POST {path}/messages");
            rest.send(&post, &back).await.is(201);
            assert_eq!(bodies(&queue.receive(json!({})).await), ["back"]);

            // REST's own limit holds again once the queue has gone.
            rest.call(format!("DELETE {path}")).await.is(204);
            rest.call(format!("PUT {path}")).await.is(400);
            let refusal = rest.send(&post, &back).await.is(400).text();
            assert!(refusal.contains("1 to 6 "), "{refusal}");
            let listed = sqs.call("ListQueues", json!({})).await.ok();
            assert_eq!(listed.get("QueueUrls"), None);
        }
    }

    // v1 reaches no other name with a dot.
    rest.call("PUT /v2/queues/a.b").await.is(201);
    rest.call("GET /v1/queues/a.b/stats").await.is(400);
    sqs.find("a.b").await.send("reached").await;
}

#[tokio::test]
async fn a_long_name_can_take_dead_letters_and_redrives() {
    let node = open_node(&[]).await;
    let rest = Caller::of(&node);
    let sqs = Sqs::open(&node);
    let source = sqs.create(&longest("source"), json!({})).await;
    let dead = sqs.create(&longest("dead"), json!({})).await;
    let other = sqs.create(&longest("other"), json!({})).await;

    let patcher = rest.with(
        "content-type",
        "application/openstack-messaging-v2.0-json-patch",
    );
    for (name, [put, patched]) in [
        (longest("none"), [400, 400]),
        (dead.name.clone(), [201, 200]),
    ] {
        let metadata = json!({"_dead_letter_queue": name});
        rest.send("PUT /v2/queues/short", metadata).await.is(put);

        let patch = json!([
            {"op": "add", "path": "/metadata/_dead_letter_queue", "value": name},
            {"op": "add", "path": "/metadata/_max_claim_count", "value": 1},
        ]);
        let request = format!("PATCH /v2/queues/{}", source.name);
        patcher.send(request, patch).await.is(patched);
    }

    source.send("poison").await;
    source
        .change_visibility(&source.receive_one().await, 0)
        .await;
    rest.send(on("POST", &source, "claims"), TERMS)
        .await
        .is(204);
    let letters = list(&rest, &dead, "detailed=true").await;
    assert_eq!(letters[0]["dead_letter"]["queue"], source.name);

    let redrive = on("POST", &dead, "redrive");
    let to_missing = json!({"queue": longest("none")});
    rest.send(&redrive, to_missing).await.is(400);
    let moved = rest.send(&redrive, json!({"queue": other.name})).await;
    assert_eq!(moved.is(200).json()["moved"], 1);
    assert_eq!(other.receive_one().await["Body"], "poison");
}

#[tokio::test]
async fn a_long_name_can_be_shared_and_subscribed_to() {
    let node = closed_node(&LOOPBACK).await;
    let token = Caller::admin(&node).make_sqs_token("shop", "full").await;
    let rest = Caller::of(&node).with("x-auth-token", text(&token["token"]));
    let sqs = Sqs::with_keys(&node, keys_of(&token));
    let by_content = json!({"ContentBasedDeduplication": "true"});
    let queue = sqs.create(&longest(".fifo"), by_content).await;

    let hook = Hook::start().await;
    let subscription = json!({"subscriber": hook.url("/")});
    let subscribe = on("POST", &queue, "subscriptions");
    rest.send(subscribe, subscription).await.is(201);
    queue
        .send_with("news", json!({"MessageGroupId": "g"}))
        .await;
    let notification = hook.wait_for(1).await[0].json();
    assert_eq!(notification["body"], "news");
    assert_eq!(notification["queue_name"], queue.name);

    let grant = rest.send(on("POST", &queue, "share"), "{}").await;
    let grant = grant.is(200).json();
    let bearer = Caller::of(&node)
        .with("url-signature", text(&grant["signature"]))
        .with("url-expires", text(&grant["expires"]))
        .with("url-methods", "GET")
        .with("url-paths", text(&grant["paths"][0]))
        .with("x-project-id", "shop");
    assert_eq!(rest_bodies(&list(&bearer, &queue, "").await), ["news"]);

    // The queue exists only in its own project.
    let stranger = Caller::admin(&node).make_sqs_token("other", "full").await;
    let stranger = Caller::of(&node).with("x-auth-token", text(&stranger["token"]));
    stranger.call(on("GET", &queue, "stats")).await.is(400);
}

#[tokio::test]
async fn the_command_line_works_a_queue_of_sqs() {
    let node = open_node(&[]).await;
    let by_content = json!({"ContentBasedDeduplication": "true"});
    let queue = Sqs::open(&node).create(&longest(".fifo"), by_content).await;
    let name = &queue.name;

    let group = json!({"MessageGroupId": "g"});
    queue.send_with("say \"é\"", group).await;
    let work = format!("work {name} --text --until-empty -- cat");
    assert!(command(&node, &work).await.contains("say \"é\""));
    assert_eq!(queue.counts().await, [0, 0, 0]);

    command(&node, &format!("post {name} --text hello")).await;
    assert_eq!(queue.receive_one().await["Body"], "hello");
    let listing = command(&node, "queue list --json").await;
    let listing: Value = serde_json::from_str(&listing).unwrap();
    assert_eq!(listing[0]["name"], *name);
    assert_eq!(listing[0]["stats"]["claimed"], 1);

    command(&node, &format!("queue purge {name}")).await;
    assert_eq!(queue.counts().await, [0, 0, 0]);
    command(&node, &format!("queue delete {name}")).await;
    let gone = queue.call("ReceiveMessage", json!({})).await;
    gone.fails("QueueDoesNotExist");
}

#[tokio::test]
async fn bodies_pass_both_ways() {
    let node = open_node(&[]).await;
    let rest = Caller::of(&node);
    let texts = [r#"{"a":  1}"#, "7", r#""quoted""#, " <é>&\\\r\n\t🦀 "];
    // As posted, and as received.
    let posted = [
        (r#""caf\u00e9 \"x\"\r\n""#, "café \"x\"\r\n"),
        (r#"{"n":  9007199254740993}"#, r#"{"n":  9007199254740993}"#),
        ("1.50", "1.50"),
        ("null", "null"),
        // SQS could not carry the text of these.
        (r#""""#, r#""""#),
        (r#""\u0000""#, r#""\u0000""#),
        (r#""\ud800""#, r#""\ud800""#),
    ];

    for sqs in Sqs::open(&node).both() {
        let queue = sqs.create(&sqs.own("sent"), json!({})).await;
        for text in texts {
            queue.send(text).await;
        }
        assert_eq!(rest_bodies(&list(&rest, &queue, "").await), texts);
        assert_eq!(bodies(&queue.receive(json!({})).await), texts);

        let queue = sqs.create(&sqs.own("posted"), json!({})).await;
        for (json, _) in posted {
            post(&rest, &queue, format!(r#"[{{"body": {json}}}]"#)).await;
        }
        let received = queue.receive(json!({"VisibilityTimeout": 0})).await;
        assert_eq!(bodies(&received), posted.map(|(_, text)| text));

        let page = rest.call(on("GET", &queue, "messages?echo=true")).await;
        for (json, _) in posted {
            let field = format!(r#""body":{json}}}"#);
            assert!(page.text().contains(&field), "{json} in {}", page.text());
        }

        // Its digest is the one that the same text has when SQS sends it.
        let sent = queue.send(posted[0].1).await;
        assert_eq!(received[0]["MD5OfBody"], sent["MD5OfMessageBody"]);
    }
}

#[tokio::test]
async fn attributes_pass_both_ways() {
    let key_file = KeyFile::new();
    let node = open_node(&key_file.flags()).await;
    let rest = Caller::of(&node);

    for (sqs, encrypts) in Sqs::open(&node).both().into_iter().zip(["true", "false"]) {
        let encryption = json!({"SqsManagedSseEnabled": encrypts});
        let queue = sqs.create(&sqs.own("jobs"), encryption).await;
        let trace = json!({"DataType": "String", "StringValue": "<é> \"1\""});
        let attributes = json!({
            "trace": trace,
            "size": {"DataType": "Number.long", "StringValue": "012"},
            "icon": {"DataType": "Binary", "BinaryValue": "AP8Q"},
        });
        let sent = json!({"MessageAttributes": attributes});
        queue.send_with("sent", sent).await;
        assert_eq!(
            claim(&rest, &queue).await[0]["attributes"],
            json!({"trace": "<é> \"1\"", "size": "012", "icon": "AP8Q"})
        );

        let posted = json!([{"body": 0, "attributes": {"trace": "<é> \"1\""}}]);
        post(&rest, &queue, posted).await;
        let received = queue.receive_one().await;
        assert_eq!(received["MessageAttributes"], json!({"trace": trace}));

        let same = json!({"MessageAttributes": {"trace": trace}});
        let digest = "MD5OfMessageAttributes";
        assert_eq!(received[digest], queue.send_with("0", same).await[digest]);
    }
}

#[tokio::test]
async fn posts_and_sends_keep_one_order_in_a_fifo_queue() {
    let node = open_node(&[]).await;
    let rest = Caller::of(&node);
    let by_content = json!({"ContentBasedDeduplication": "true"});
    let queue = Sqs::open(&node).create("jobs.fifo", by_content).await;

    queue.send_with("1", json!({"MessageGroupId": "g"})).await;
    let posted = json!([{"body": "2", "group": "g"}, {"body": "free"}, {"body": "free"}]);
    post(&rest, &queue, posted).await;
    queue.send_with("3", json!({"MessageGroupId": "g"})).await;

    // The group waits for a claim on its first message. Those without a group wait for nothing.
    let first = rest.send(on("POST", &queue, "claims?limit=1"), TERMS).await;
    let first = messages_of(first.is(201));
    assert_eq!(rest_bodies(&first), ["1"]);
    assert_eq!(bodies(&queue.receive(json!({})).await), ["free", "free"]);

    let href = text(&first[0]["href"]);
    rest.call(format!("DELETE {href}")).await.is(204);
    let second = queue.receive_one().await;
    assert_eq!(second["Body"], "2");
    assert_eq!(second["Attributes"]["MessageGroupId"], "g");

    // It waits for a receive too.
    rest.send(on("POST", &queue, "claims"), TERMS).await.is(204);
    queue.delete(&second).await;
    let third = claim(&rest, &queue).await;
    assert_eq!(rest_bodies(&third), ["3"]);
    assert_eq!(third[0]["group"], "g");
}

#[tokio::test]
async fn a_message_in_flight_counts_as_claimed() {
    let node = open_node(&[]).await;
    let rest = Caller::of(&node);
    let sqs = Sqs::open(&node);
    let hidden_long = json!({"VisibilityTimeout": "600"});
    let queue = sqs.create("jobs", hidden_long).await;
    queue.send("received").await;
    queue.receive_one().await;
    queue.send("claimed").await;
    claim(&rest, &queue).await;
    queue.send_with("late", json!({"DelaySeconds": 900})).await;
    queue.send("free").await;

    assert_eq!(queue.counts().await, [1, 2, 1]);
    let stats = rest.call(on("GET", &queue, "stats?detailed=true")).await;
    let counts = ["free", "claimed", "delayed", "total"];
    let stats = stats.json()["messages"].take();
    assert_eq!(counts.map(|key| stats[key].clone()), [2, 2, 1, 4]);
    let listing = rest.call("GET /v2/queues?with_stats=true").await.json();
    let stats = &listing["queues"][0]["stats"];
    assert_eq!(counts.map(|key| stats[key].clone()), [1, 2, 1, 4]);

    assert_eq!(rest_bodies(&list(&rest, &queue, "").await), ["free"]);
    let with_delayed = list(&rest, &queue, "include_delayed=true").await;
    assert_eq!(rest_bodies(&with_delayed), ["late", "free"]);
    let with_claimed = list(&rest, &queue, "include_claimed=true&detailed=true").await;
    assert_eq!(rest_bodies(&with_claimed), ["received", "claimed", "free"]);
    let marks = with_claimed.iter().map(|message| message.get("in_flight"));
    assert_eq!(Vec::from_iter(marks), [Some(&json!(true)), None, None]);
    let document = rest.call("GET /openapi.json").await.json();
    let described = &document["components"]["schemas"]["Message"]["properties"];
    assert_eq!(described["in_flight"]["const"], true);

    let id = text(&with_claimed[0]["id"]);
    let delete_one = on("DELETE", &queue, &format!("messages/{id}"));
    assert!(rest.call(delete_one).await.is(403).text().contains("SQS"));
    let only = json!({"queue": "elsewhere", "ids": [id]});
    let redriven = rest.send(on("POST", &queue, "redrive"), only).await;
    assert_eq!(redriven.is(200).json()["moved"], 0);
    assert_eq!(rest_bodies(&claim(&rest, &queue).await), ["free"]);

    let delete_any = on("DELETE", &queue, &format!("messages?ids={id}"));
    rest.call(delete_any).await.is(204);
    assert_eq!(queue.counts().await, [0, 2, 1]);
}

#[tokio::test]
async fn a_handle_never_touches_a_claimed_message() {
    let node = open_node(&SHORT_LIVES).await;
    let rest = Caller::of(&node);
    let sqs = Sqs::open(&node);
    let by_content = json!({"ContentBasedDeduplication": "true"});
    let standard = sqs.create("jobs", json!({})).await;
    let fifo = sqs.create("jobs.fifo", by_content).await;

    for queue in [&standard, &fifo] {
        queue.send_with("job", json!({"MessageGroupId": "g"})).await;
        let attempt = json!({"VisibilityTimeout": 0, "ReceiveRequestAttemptId": "first"});
        let received = queue.receive(attempt.clone()).await.remove(0);
        let claimed = claim(&rest, queue).await.remove(0);
        assert_eq!(claimed["claim_count"], 2);

        let change = json!({"ReceiptHandle": handle(&received), "VisibilityTimeout": 0});
        let changed = queue.call("ChangeMessageVisibility", change).await;
        changed.fails(INVALID);
        let delete = json!({"ReceiptHandle": handle(&received)});
        let deleted = queue.call("DeleteMessage", delete).await;
        if queue.name == fifo.name {
            deleted.fails(INVALID);
        } else {
            deleted.ok();
        }
        assert!(queue.receive(attempt).await.is_empty());

        let claim = format!("claims/{}", claim_id(&claimed));
        let held = rest.call(on("GET", queue, &claim)).await.is(200);
        assert_eq!(rest_bodies(&messages_of(held)), ["job"]);

        // Once the claim has run out, SQS has the message again.
        rest.send(on("PATCH", queue, &claim), r#"{"ttl": 1}"#)
            .await
            .is(204);
        let again = queue.receive_one().await;
        assert_eq!(again["MessageId"], received["MessageId"]);
        assert_eq!(again["Attributes"]["ApproximateReceiveCount"], "3");

        let href = text(&claimed["href"]);
        rest.call(format!("DELETE {href}")).await.is(400);
        queue.delete(&again).await;
        assert_eq!(queue.counts().await, [0, 0, 0]);
    }
}

/// The largest text, of which JSON doubles every character but the first.
fn largest(number: usize) -> String {
    format!("{number}{}", "\"".repeat(MIB - 1))
}

/// A failure does not print the bodies.
#[track_caller]
fn assert_are_largest(messages: &[Value], numbers: std::ops::Range<usize>) {
    assert_eq!(messages.len(), numbers.len());
    for (message, number) in messages.iter().zip(numbers) {
        assert!(message["body"] == largest(number), "body {number} differs");
    }
}

#[tokio::test]
async fn the_largest_messages_go_through_rest_and_a_backup() {
    let node = open_node(&[]).await;
    let rest = Caller::of(&node);
    let sqs = Sqs::open(&node);
    let first = sqs.create("first", json!({})).await;
    let second = sqs.create("second", json!({})).await;
    for number in 0..5 {
        first.send(&largest(number)).await;
    }

    let redrive = on("POST", &first, "redrive");
    let redriven = rest.send(redrive, json!({"queue": "second"})).await;
    assert_eq!(redriven.is(200).json()["moved"], 5);

    // A page and a claim stop at 8 MiB, and the next goes on from there.
    let page = list(&rest, &second, "").await;
    assert_are_largest(&page, 0..4);
    let marker = format!("marker={}", text(&page[3]["id"]));
    assert_are_largest(&list(&rest, &second, &marker).await, 4..5);
    assert_are_largest(&claim(&rest, &second).await, 0..4);

    let file = node.root().join("backup").display().to_string();
    command(&node, &format!("backup {file}")).await;
    let mut restored = Node::new(1, &[]);
    restored.flags.clone_from(&node.flags);
    let directory = restored.data_dir().display().to_string();
    let restore = ["restore", &file, "--data-dir", &directory, "--node-id", "1"];
    run(&restore).await.succeeded();
    restored.start();
    restored.wait_until_ready().await;

    let popped = rest.call(on("DELETE", &second, "messages?pop=10")).await;
    assert_are_largest(&messages_of(popped.is(200)), 4..5);
    let received = second.at(&restored).receive_one().await;
    assert!(received["Body"] == largest(4), "the restored body differs");
}

#[tokio::test]
async fn the_largest_messages_are_notified_one_at_a_time() {
    let mut node = open_node(&[&LOOPBACK[..], &["--notify-timeout", "300"]].concat()).await;
    let rest = Caller::of(&node);
    let queue = Sqs::open(&node).create("jobs", json!({})).await;
    let hook = Hook::answering(|_| None).await;
    let subscription = json!({"subscriber": hook.url("/")});
    let subscribe = on("POST", &queue, "subscriptions");
    rest.send(subscribe, subscription).await.is(201);
    for number in 0..3 {
        queue.send(&largest(number)).await;
    }
    hook.wait_for(1).await;

    // The restarted node finds all three waiting. A delivery is counted when its batch ends, so
    // the first two are counted only if the third, which hangs, is not in their batch.
    node.kill();
    hook.behave(|request| status(200).filter(|_| !request.text.contains(r#""body":"2"#)));
    node.start();
    node.wait_until_ready().await;
    let rest = Caller::of(&node);
    until("two deliveries are counted", async || {
        rest.metric("quorate_notifications_total delivered").await == 2
    })
    .await;

    let notifications = hook.wait_for(3).await;
    let notifications = Vec::from_iter(notifications.iter().map(|one| one.json()));
    assert_are_largest(&notifications, 0..3);
}
