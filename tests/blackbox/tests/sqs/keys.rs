//! A pair of keys from its making to its end, and what is kept of its secret.
//!
//! The fault suite's upgrade asks for a pair while some nodes run the release before.

use std::time::Duration;

use futures::future::join_all;
use quorate_harness::{Cluster, Finished, Node, Signal, finish, quorate, write_file};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::*;

const UNKNOWN: &str = "InvalidClientTokenId";

/// Runs a command of `quorate` as the first admin.
async fn command(node: &Node, arguments: &str) -> Finished {
    let mut command = quorate();
    command
        .args(arguments.split(' '))
        .env("QUORATE_URL", node.url())
        .env("QUORATE_TOKEN", ADMIN_TOKEN);
    finish(command).await
}

/// Pairs need that version, which cannot be switched on once a node is away.
async fn cluster_with_version_2() -> Cluster {
    let cluster = closed_cluster(&[]).await;
    let version = async || cluster[0].status().await["version"].take();
    until("version 2 is on", async || version().await == 2).await;
    cluster
}

async fn list_queues(sqs: &Sqs) -> SqsAnswer {
    sqs.call("ListQueues", json!({})).await
}

/// A read, a write, a poll of an empty queue and a presigned URL each learn of it in their own way.
async fn assert_keys_have_ended(queue: &Queue) {
    let sqs = &queue.sqs;
    let url = sqs.get_request("ListQueues", json!({}));
    let url = url.presigned(&sqs.signer(), 600);
    let answers = tokio::join!(
        list_queues(sqs),
        queue.call("GetQueueAttributes", json!({})),
        queue.call("SendMessage", json!({"MessageBody": "too late"})),
        queue.call("ReceiveMessage", json!({})),
        url.send(),
    );
    for answer in <[SqsAnswer; 5]>::from(answers) {
        answer.fails(UNKNOWN);
    }
}

#[tokio::test]
async fn the_command_line_makes_a_pair_shows_it_once_and_revokes_it() {
    let node = closed_node(&[]).await;
    let printed = command(&node, "token create --project shop --role produce --sqs").await;
    let printed = printed.succeeded();
    let lines = printed.lines().map(|line| line.split_once('=').unwrap());
    let [
        ("QUORATE_TOKEN", token),
        ("AWS_ACCESS_KEY_ID", key_id),
        ("AWS_SECRET_ACCESS_KEY", secret),
    ] = lines.collect::<Vec<_>>()[..]
    else {
        panic!("{printed}");
    };
    assert_eq!([key_id.len(), secret.len()], [20, 40]);

    // The pair and the token have one project and one role.
    let sqs = Sqs::with_keys(&node, Keys::new(key_id, secret));
    let queue = sqs.create("jobs", json!({})).await;
    let receive = queue.call("ReceiveMessage", json!({})).await;
    receive.fails("AccessDenied");
    let rest = Caller::of(&node).with("x-auth-token", token);
    rest.call("GET /v1/queues/jobs").await.is(204);

    let as_json = command(&node, "token create --sqs --json").await;
    let other: Value = serde_json::from_str(&as_json.succeeded()).unwrap();
    let other = Sqs::with_keys(&node, keys_of(&other));

    let listed = command(&node, "token list --json").await.succeeded();
    assert!(!listed.contains(secret), "{listed}");
    let listed: Vec<Value> = serde_json::from_str(&listed).unwrap();
    let has_keys = Vec::from_iter(listed.iter().map(|token| &token["sqs"]));
    assert_eq!(has_keys, [true, true]);

    let revoked = command(&node, &format!("token revoke {key_id}")).await;
    revoked.succeeded();
    list_queues(&sqs).await.fails(UNKNOWN);
    rest.call("GET /v1/queues/jobs").await.is(401);
    list_queues(&other).await.ok();
}

#[tokio::test]
async fn a_token_has_keys_only_if_they_were_asked_for() {
    let node = closed_node(&[]).await;
    let admin = Caller::admin(&node);
    let create = async |sqs: Value| {
        let request = json!({"role": "full", "sqs": sqs});
        admin.send("POST /admin/tokens", request).await
    };

    let made = create(json!(true)).await.is(201);
    assert_eq!(made.reply.header("cache-control"), Some("no-store"));
    assert!(create(json!("yes")).await.is(400).text().contains("sqs"));

    for sqs in [json!(false), json!(null)] {
        let made = create(sqs).await.is(201).json();
        for field in ["sqs", "access_key_id", "secret_access_key"] {
            assert_eq!(made.get(field), None, "{made}");
        }

        let key_id = format!("QKEY{}", text(&made["id"]).to_uppercase());
        let guess = Sqs::with_keys(&node, Keys::new(&key_id, text(&made["token"])));
        list_queues(&guess).await.fails(UNKNOWN);
    }
}

#[tokio::test]
async fn a_pair_ends_at_its_tokens_expiry() {
    let node = closed_node(&[]).await;
    let admin = Caller::admin(&node);
    let lasting_for = async |ttl_s: u32| {
        let request = json!({"role": "full", "ttl": ttl_s, "sqs": true});
        let made = admin.send("POST /admin/tokens", request).await.is(201);
        Sqs::with_keys(&node, keys_of(&made.json()))
    };
    let queue = lasting_for(3600).await.create("jobs", json!({})).await;
    let brief = lasting_for(1).await;

    // Used at once, so that it is cached, unless the machine is so slow that it has expired.
    assert!(matches!(list_queues(&brief).await.status(), 200 | 403));
    tokio::time::sleep(Duration::from_millis(1200)).await;

    assert_keys_have_ended(&queue.through(&brief)).await;
    assert_eq!(queue.counts().await, [0, 0, 0]);
}

#[tokio::test]
async fn a_poll_that_was_waiting_gets_no_message_after_its_key_is_revoked() {
    let node = closed_node(&[]).await;
    let admin = Caller::admin(&node);
    let owner = Sqs::with_role(&node, "shop", "full").await;
    let queue = owner.create("jobs", json!({})).await;
    let token = admin.make_sqs_token("shop", "consume").await;
    let worker = queue.through(&Sqs::with_keys(&node, keys_of(&token)));

    let poll = worker.call("ReceiveMessage", json!({"WaitTimeSeconds": 20}));
    let revoke_and_send = async {
        let waiting = async || admin.metric("quorate_waiting_claims").await;
        until("the poll waits", async || waiting().await == 1).await;
        let revoke = format!("DELETE /admin/tokens/{}", text(&token["id"]));
        admin.call(revoke).await.is(204);
        queue.send("not for the worker").await;
    };
    let (answer, ()) = tokio::join!(poll, revoke_and_send);

    answer.fails(UNKNOWN);
    assert_eq!(queue.counts().await, [1, 0, 0]);
}

#[tokio::test]
async fn every_node_honours_a_new_pair_and_a_revocation_at_once() {
    let mut cluster = cluster_with_version_2().await;
    let leader = cluster.leader().await;
    let admin = Caller::admin(&cluster[(leader + 1) % 3]);
    let behind = &cluster[(leader + 2) % 3];

    // The paused node misses both the token and the signing key, which the first pair makes.
    behind.signal(Signal::STOP);
    let token = admin.make_sqs_token("shop", "full").await;
    behind.signal(Signal::CONT);
    let sqs = Sqs::with_keys(behind, keys_of(&token));
    let queue = sqs.create("jobs", json!({})).await;
    for node in cluster.iter() {
        assert!(queue.at(node).receive(json!({})).await.is_empty());
    }

    behind.signal(Signal::STOP);
    let revoke = format!("DELETE /admin/tokens/{}", text(&token["id"]));
    admin.call(revoke).await.is(204);
    behind.signal(Signal::CONT);
    let queues = Vec::from_iter(cluster.iter().map(|node| queue.at(node)));
    join_all(queues.iter().map(assert_keys_have_ended)).await;

    let lasting = queue.through(&Sqs::with_role(behind, "shop", "full").await);
    for index in kill_leader(&mut cluster).await {
        assert_eq!(lasting.at(&cluster[index]).counts().await, [0, 0, 0]);
    }
}

/// A 403 would stop a worker for good.
#[tokio::test]
async fn a_node_without_a_majority_does_not_call_a_key_unknown() {
    let mut cluster = cluster_with_version_2().await;
    cluster[2].kill();
    let sqs = Sqs::with_role(&cluster[0], "shop", "full").await;
    cluster.kill_all();

    let alone = &mut cluster[2];
    let timeout = alone.flags.iter().position(|flag| flag == "60000").unwrap();
    alone.flags[timeout] = "500".into();
    alone.start();
    until("the node answers", async || {
        alone.client().get("/healthz").send().await.is_ok()
    })
    .await;

    let refusal = list_queues(&sqs.at(alone)).await;
    refusal.fails("ServiceUnavailable");
}

#[tokio::test]
async fn a_pair_works_for_as_long_as_the_node_has_the_signing_key_that_made_it() {
    let files = TempDir::new().unwrap();
    let [old, new] = ["1", "2"].map(|digit| digit.repeat(64));
    let signing = write_file(files.path(), "signing", "a key that signs and does no more");
    let only_old = write_file(files.path(), "old", &old);
    let both = write_file(files.path(), "both", format!("{new}\n{old}\n"));
    let only_new = write_file(files.path(), "new", &new);
    let encryption = "--encryption-key-file";

    let mut node = closed_node(&[]).await;
    let usual_flags = node.flags.clone();
    let mut tokens = vec![Caller::admin(&node).make_sqs_token("shop", "full").await];

    // Each step makes one more pair. It lists the earlier ones that work, from 0.
    let steps: [(&[&str], &[usize]); 6] = [
        (&[encryption, &only_old], &[]),
        (&[encryption, &both], &[1]),
        (&[encryption, &only_new], &[2]),
        (
            &[encryption, &only_new, "--signing-key-file", &signing],
            &[],
        ),
        (&["--signing-key-file", &signing], &[4]),
        (&[], &[0]),
    ];
    for (flags, working) in steps {
        node.flags.clone_from(&usual_flags);
        node.add_flags(flags);
        restart(&mut node).await;

        for (index, token) in tokens.iter().enumerate() {
            let answer = list_queues(&Sqs::with_keys(&node, keys_of(token))).await;
            if working.contains(&index) {
                answer.ok();
            } else {
                let refusal = answer.fails("SignatureDoesNotMatch");
                refusal.naming(&["signing key"]);
            }

            let rest = Caller::of(&node).with("x-auth-token", text(&token["token"]));
            rest.call("GET /v2/queues").await.is(200);
        }
        tokens.push(Caller::admin(&node).make_sqs_token("shop", "full").await);
    }
}

#[tokio::test]
async fn no_secret_or_signature_is_stored_logged_or_quoted() {
    let mut node = closed_node(&["--log-level", "trace", "--log-requests", "all"]).await;
    let project = format!("{:032x}", rand::random::<u128>());
    let sqs = Sqs::with_role(&node, &project, "full").await;
    let secret = &sqs.keys.secret_access_key;
    sqs.create("jobs", json!({})).await.send("hello").await;

    let request = sqs.get_request("ListQueues", json!({}));
    let url = request.clone().presigned(&sqs.signer(), 600);
    let signed = request.clone().signed(&sqs.signer());
    let (_, authorization) = signed.headers.last().unwrap();
    let signatures = [&url.target, authorization].map(|text| text.rsplit_once('=').unwrap().1);
    let swapped = Signer::now(&Keys::new(secret, &sqs.keys.access_key_id));

    let mut said = String::new();
    for (request, status) in [
        (url.clone(), 200),
        (signed.clone(), 200),
        // Whoever makes the node compute a signature must not be told it.
        (url.clone().target(&url.target[..url.target.len() - 1]), 403),
        (url.clone().header("host", "localhost"), 403),
        (signed.clone().header("host", "localhost"), 403),
        (request.signed(&swapped), 403),
    ] {
        let answer = request.send().await;
        assert_eq!(answer.status(), status, "{}", answer.text());
        said += answer.text();
    }
    for route in ["GET /metrics", "GET /admin/tokens"] {
        said += &Caller::admin(&node).call(route).await.is(200).text();
    }

    let backup = node.root().join("backup");
    let backed_up = command(&node, &format!("backup {}", backup.display())).await;
    backed_up.succeeded();
    node.stop().await;

    assert!(node.log().contains("sqs:ListQueues"));
    said += &node.log();
    for hidden in [secret.as_str(), signatures[0], signatures[1]] {
        assert!(!said.contains(hidden), "{hidden} is in {said}");
    }

    let first_bytes = u128::from_str_radix(&secret[..32], 16).unwrap();
    for path in [node.data_dir(), backup] {
        assert!(holds(&path, &project), "the search misses the token");
        assert!(!holds(&path, secret), "{path:?}");
        assert!(!holds(&path, first_bytes.to_be_bytes()), "{path:?}");
    }
}
