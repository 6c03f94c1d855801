//! Revoking a token with all that it made.

use quorate_harness::{Port, finish, quorate};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;

use crate::signed_urls::bearer_of;
use crate::support::*;

const LIST: &str = "GET /v2/queues";
const READ: &str = "GET /v2/queues/q/messages";

async fn share(holder: &Caller) -> Value {
    let request = json!({"paths": ["messages", "claims"], "methods": ["GET", "POST"]});
    let answer = holder.send("POST /v2/queues/q/share", request).await;
    answer.is(200).json()
}

#[tokio::test]
async fn a_cascade_ends_the_urls_and_the_tokens_below_on_every_node() {
    let mut cluster = locked_cluster(&[]).await;
    let holder = |token: &Token| Caller::holding(&cluster[0], &token.text);
    let admin = Caller::admin(&cluster[0]);
    // Only a cluster with version 2 makes this one.
    admin.make_token("ops", "monitor").await;

    let leaked = admin.make_token("billing", "admin").await;
    let child = holder(&leaked).make_token("billing", "admin").await;
    let grandchild = holder(&child).make_token("shop", "full").await;
    let bystander = admin.make_token("billing", "full").await;
    let mut grants = Vec::new();
    for token in [&leaked, &child, &grandchild] {
        grants.push(share(&holder(token)).await);
    }
    let spared = share(&holder(&bystander)).await;

    let listing = admin.call("GET /admin/tokens").await.is(200).json();
    let mut listed = listing["tokens"].as_array().unwrap().iter();
    let listed = listed.find(|token| token["id"] == grandchild.id).unwrap();
    assert_eq!(listed["made_by"], child.id);

    // A plain revocation ends the token alone.
    for token in [&leaked, &child] {
        let request = format!("DELETE /admin/tokens/{}?cascade=false", token.id);
        admin.call(request).await.is(204);
    }
    holder(&grandchild).call(LIST).await.is(200);
    restart(&mut cluster[2]).await;
    for grant in &grants {
        bearer_of(&cluster[2], grant).call(READ).await.is(200);
    }

    let revoke = format!("token revoke --cascade {}", leaked.text);
    let said = command(&cluster[1], ADMIN_TOKEN, &revoke).await.succeeded();
    assert_names(&said, &[&leaked.id, "1 revoked now"]);
    cluster[1].wait_for_log("a cascade revoked tokens").await;
    for node in cluster.iter() {
        let refused = Caller::holding(node, &grandchild.text).call(LIST).await;
        refused.is(401);
        for grant in &grants {
            bearer_of(node, grant).call(READ).await.is(404);
            bearer_of(node, grant).post("q", "late").await.is(404);
        }
        bearer_of(node, &spared).call(READ).await.is(200);
    }

    let said = command(&cluster[1], ADMIN_TOKEN, &revoke).await.succeeded();
    assert_names(&said, &["0 revoked now", "URLs no longer work"]);
    let unknown = "DELETE /admin/tokens/00000000000000ab?cascade=true";
    admin.call(unknown).await.is(404);
    // A token that was revoked during the upgrade is as unknown as this one.
    let unknown = "token revoke --cascade 00000000000000ab";
    let said = command(&cluster[1], ADMIN_TOKEN, unknown).await.failed();
    assert_names(&said, &["no token", "may still work", "A leaked token"]);
    let misspelt = format!("DELETE /admin/tokens/{}?cascade=ture", bystander.id);
    admin.call(misspelt).await.is(400);
    let bystander = Caller::holding(&cluster[0], &bystander.text);
    bystander.call(LIST).await.is(200);
}

#[tokio::test]
async fn a_claim_that_waits_under_a_revoked_url_gets_nothing() {
    let node = locked_node(&[]).await;
    let admin = Caller::admin(&node);
    let leaked = admin.make_token("default", "full").await;
    let bearer = bearer_of(&node, &share(&Caller::holding(&node, &leaked.text)).await);

    let claim = bearer.send("POST /v2/queues/q/claims?wait=30", "{}");
    let revoke_and_post = async {
        quorate_harness::eventually("the claim waits", async || {
            let metrics = admin.call("GET /metrics").await.text();
            metrics
                .contains("\nquorate_waiting_claims 1\n")
                .then_some(())
        })
        .await;
        let request = format!("DELETE /admin/tokens/{}?cascade=true", leaked.id);
        admin.call(request).await.is(204);
        admin.post("q", "private").await.is(201);
    };
    let (claim, ()) = tokio::join!(claim, revoke_and_post);
    claim.is(401);
}

/// What the command line says when a node answers 204 with these headers.
async fn failure_after(headers: &str) -> String {
    let port = Port::reserve();
    let listener = TcpListener::bind(port.address()).await.unwrap();
    let answer = async {
        let mut stream = BufReader::new(listener.accept().await.unwrap().0);
        let mut line = String::new();
        while stream.read_line(&mut line).await.unwrap() > "\r\n".len() {}
        let reply =
            format!("HTTP/1.1 204 No Content\r\nx-openstack-request-id: req-1\r\n{headers}\r\n");
        stream.write_all(reply.as_bytes()).await.unwrap();
    };

    let mut revoke = quorate();
    revoke
        .args(["token", "revoke", "--cascade", "00000000000000ab"])
        .env("QUORATE_URL", format!("http://{}", port.address()));
    tokio::join!(answer, finish(revoke)).1.failed()
}

#[tokio::test]
async fn the_command_fails_if_the_cascade_did_not_reach_everything() {
    assert_names(&failure_after("").await, &["too old", "still work"]);
    let partial = failure_after("x-cascade: partial\r\nx-revoked-tokens: 1\r\n").await;
    assert_names(&partial, &["older than", "still works"]);
}

/// A command waits its turn among those of its queue's project, and without a queue it would wait
/// with the revocations.
#[tokio::test]
async fn the_note_of_a_shared_url_is_proposed_under_its_queue() {
    let node = locked_node(&[]).await;
    let token = Caller::admin(&node).make_token("billing", "full").await;
    let queue = marker();
    let share = format!("POST /v2/queues/{queue}/share");
    let holder = Caller::holding(&node, &token.text);
    holder.send(share, "{}").await.is(200);

    // The queue does not exist, so only that command can have brought its name into the Raft log.
    assert!(holds(&node.data_dir(), &queue));
}
