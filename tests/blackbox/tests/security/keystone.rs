//! Keystone's tokens, against a stand-in.

mod roles;
mod stand_in;
mod trusts;

use std::time::Duration;

use quorate_harness::eventually;

use self::stand_in::{HOUR, Keystone, PASSWORD, SERVICE_TOKEN_PREFIX};
use crate::support::*;

const LIST: &str = "GET /v2/queues";

async fn wait_until_refused(caller: &Caller) {
    eventually("the token is refused", async || {
        (caller.call(LIST).await.status() == 401).then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_command_refuses_a_keystone_token_of_another_project() {
    let keystone = Keystone::new().await;
    let node = keystone.node("3600").await;
    let token = keystone.issue(Some("billing"), &["member"], HOUR);
    let create = "queue create q --project billing";
    command(&node, &token, create).await.succeeded();

    let refused = command(&node, &token, "queue delete q --project shop").await;
    assert_names(&refused.failed(), &["\"billing\"", "\"shop\""]);
    command(&node, &token, "queue show q").await.succeeded();
}

#[tokio::test]
async fn keystone_gives_the_project_and_the_role() {
    let keystone = Keystone::new().await;
    let node = keystone.node("3600").await;
    let holder = |project, roles| Caller::holding(&node, &keystone.issue(project, roles, HOUR));
    let member = keystone
        .member(&node)
        .with("x-project-id", "shop")
        .with("x-roles", "admin");
    member.post("q", "invoice").await.is(201);
    member.call("GET /v1/billing/queues/q/stats").await.is(200);
    member.call("GET /v1/shop/queues").await.is(401);
    member.call("GET /v2/health").await.is(403);
    assert!(
        holder(Some("shop"), &["member"])
            .with("x-project-id", "billing")
            .bodies("q")
            .await
            .is_empty()
    );

    let reader = holder(Some("billing"), &["reader"]);
    assert_eq!(reader.bodies("q").await, ["invoice"]);
    reader.post("q", "refused").await.is(403);

    let admin = holder(Some("ops"), &["admin", "member", "reader"]);
    admin.call("GET /v2/health").await.is(200);
    let built_in = admin.make_token("billing", "read").await;
    let checks = keystone.state().checks;
    assert_eq!(
        Caller::holding(&node, &built_in.text).bodies("q").await,
        ["invoice"]
    );
    assert_eq!(
        keystone.state().checks,
        checks,
        "a built-in token was sent to Keystone"
    );
    node.wait_for_log("user-7").await;

    let unscoped = holder(None, &[]);
    let roleless = holder(Some("billing"), &[]);
    for caller in [
        Caller::anonymous(&node),
        Caller::holding(&node, "unknown"),
        unscoped,
        roleless,
    ] {
        let refusal = caller
            .with("x-project-id", "billing")
            .call(LIST)
            .await
            .is(401);
        assert_eq!(
            refusal.reply.header("www-authenticate").unwrap(),
            format!("Keystone uri=\"{}\"", keystone.url())
        );
    }
}

#[tokio::test]
async fn an_approval_is_cached_but_not_past_the_tokens_expiry() {
    let keystone = Keystone::new().await;
    let node = keystone.node("3600").await;
    let member = keystone.member(&node);
    for answer in futures::future::join_all([LIST; 8].map(|request| member.call(request))).await {
        answer.is(200);
    }
    member.call(LIST).await.is(200);
    assert_eq!(keystone.state().checks, 1);
    assert_eq!(keystone.state().logins, 1);

    // The stand-in goes on approving it, so only the expiry can end it. A slow machine gets a
    // longer life.
    let mut life = Duration::from_millis(500);
    let brief = eventually("a token is used within its life", async || {
        life *= 2;
        let brief = Caller::holding(&node, &keystone.issue(Some("billing"), &["member"], life));
        (brief.call(LIST).await.status() == 200).then_some(brief)
    });
    wait_until_refused(&brief.await).await;
}

#[tokio::test]
async fn a_revocation_bites_once_the_cache_time_is_over() {
    let keystone = Keystone::new().await;
    let node = keystone.node("1").await;
    let member = keystone.member(&node);
    member.call(LIST).await.is(200);
    keystone.state().tokens.clear();
    tokio::time::sleep(Duration::from_millis(1100)).await;
    member.call(LIST).await.is(401);
}

#[tokio::test]
async fn the_service_token_is_renewed_when_old_or_refused() {
    let keystone = Keystone::new().await;
    keystone.state().service_token_life = Duration::from_secs(1);
    let node = keystone.node("3600").await;
    keystone.member(&node).call(LIST).await.is(200);
    keystone.state().service_token_life = HOUR;
    tokio::time::sleep(Duration::from_millis(1100)).await;
    // The stand-in would still take the old one, so the node has to go by its expiry.
    keystone.member(&node).call(LIST).await.is(200);
    assert_eq!(keystone.state().logins, 2);

    keystone.state().service_token = None;
    keystone.member(&node).call(LIST).await.is(200);
    keystone.member(&node).call(LIST).await.is(200);
    assert_eq!(keystone.state().logins, 3);
}

#[tokio::test]
async fn a_keystone_that_cannot_answer_gives_503() {
    let mut keystone = Keystone::new().await;
    let mut node = keystone.node("3600").await;
    let token = keystone.issue(Some("billing"), &["member"], HOUR);
    let known = keystone.member(&node);
    let newcomer = Caller::holding(&node, &token);
    known.call(LIST).await.is(200);

    let mut said = String::new();
    let mut assert_unavailable = async || {
        let refusal = newcomer.post("q", "refused").await.is(503);
        assert!(refusal.reply.header("retry-after").is_some());
        said += &refusal.text();
    };

    for fault in [
        (500, ""),
        (403, ""),
        (401, ""),
        (200, "<html>"),
        (200, "{}"),
    ] {
        keystone.state().fault = Some(fault);
        assert_unavailable().await;
    }
    keystone.state().fault = None;
    keystone.state().service_token = None;
    keystone.state().refuses_logins = true;
    assert_unavailable().await;
    keystone.state().refuses_logins = false;
    keystone.stop().await;
    assert_unavailable().await;
    assert!(known.bodies("q").await.is_empty());
    Caller::anonymous(&node).call(LIST).await.is(401);

    keystone.start().await;
    // The node pauses for a moment after a failed login.
    quorate_harness::eventually("it logs in again", async || {
        (newcomer.call(LIST).await.reply.status == 200).then_some(())
    })
    .await;
    newcomer.post("q", "at last").await.is(201);

    node.stop().await;
    said += &node.log();
    assert!(
        [&token, PASSWORD, SERVICE_TOKEN_PREFIX]
            .iter()
            .all(|secret| !said.contains(secret)),
        "{said}"
    );
}

#[tokio::test]
async fn sighup_brings_a_new_service_password() {
    let keystone = Keystone::new().await;
    let node = keystone.node("3600").await;
    let is_flag = |flag: &String| flag == "--keystone-password-file";
    let file = &node.flags[node.flags.iter().position(is_flag).unwrap() + 1];
    std::fs::write(file, "a wrong one").unwrap();
    hang_up(&node).await;
    keystone.member(&node).call(LIST).await.is(503);

    std::fs::write(file, PASSWORD).unwrap();
    assert_names(&hang_up(&node).await, &["--keystone-password-file"]);
    eventually("the node logs in", async || {
        (keystone.member(&node).call(LIST).await.status() == 200).then_some(())
    })
    .await;
}
