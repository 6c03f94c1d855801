//! `--project` beside a token, which decides the project whatever the flag says.

use crate::support::*;

#[tokio::test]
async fn a_command_refuses_a_token_of_another_project() {
    let node = locked_node(&[]).await;
    let token = Caller::admin(&node).make_token("billing", "full").await;
    let caller = Caller::holding(&node, &token.text);
    caller.post("jobs", "kept").await.is(201);

    for arguments in [
        "queue list --project shop",
        "queue create new --project shop",
        "queue stats jobs --project shop",
        "queue show jobs --project shop",
        "queue set jobs a=1 --project shop",
        "queue peek jobs --project shop",
        "queue export jobs --project shop",
        "queue purge jobs --project shop",
        "queue delete jobs --project shop",
        "queue redrive jobs --to new --project shop",
        "post new 1 --project shop",
        "work jobs --until-empty --project shop -- true",
        "subscription create jobs http://127.0.0.1/hook --project shop",
        "subscription list jobs --project shop",
        "subscription delete jobs s000000000000002a --project shop",
        "bench --queue new --duration 1 --project shop",
    ] {
        let complaint = command(&node, &token.text, arguments).await.failed();
        assert_names(&complaint, &["\"billing\"", "\"shop\"", "nothing was done"]);
    }
    assert_eq!(caller.bodies("jobs").await, ["kept"]);
    caller.call("HEAD /v2/queues/new").await.is(404);

    let as_admin = command(&node, ADMIN_TOKEN, "queue list --project billing").await;
    assert_names(&as_admin.failed(), &["\"default\"", "\"billing\""]);

    let purge = "queue purge jobs --project billing";
    command(&node, &token.text, purge).await.succeeded();
    assert!(caller.bodies("jobs").await.is_empty());
}

#[tokio::test]
async fn an_open_node_takes_the_named_project_whatever_the_token() {
    let node = open_node(&[]).await;
    let create = "queue create jobs --project shop";
    command(&node, "left-over", create).await.succeeded();

    let caller = Caller::anonymous(&node);
    caller.call("HEAD /v2/queues/jobs").await.is(404);
    let in_shop = caller.with("x-project-id", "shop");
    in_shop.call("HEAD /v2/queues/jobs").await.is(204);
}

#[tokio::test]
async fn a_monitor_checks_the_cluster_whatever_project_is_named() {
    let node = locked_node(&[]).await;
    let token = Caller::admin(&node).make_token("ops", "monitor").await;
    let check = command(&node, &token.text, "cluster status --check --project shop").await;
    assert!(check.succeeded().starts_with("Healthy"));

    let refused = command(&node, &token.text, "project list").await;
    assert_names(&refused.failed(), &["403"]);
}
