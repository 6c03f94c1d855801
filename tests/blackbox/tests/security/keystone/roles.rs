//! What a Keystone token may do: its roles, its project and its access rules.

use serde_json::json;

use super::LIST;
use super::stand_in::{HOUR, Keystone};
use crate::support::*;

const TOKENS: &str = "GET /admin/tokens";
const METRICS: &str = "GET /metrics";

#[tokio::test]
async fn only_the_admin_project_runs_or_monitors_the_cluster() {
    let keystone = Keystone::new().await;
    keystone.state().admin_project = Some("ops");
    let node = keystone
        .node_with(&["--keystone-monitor-role", "monitor"])
        .await;
    let holder = |project, roles| Caller::holding(&node, &keystone.issue(project, roles, HOUR));
    holder(Some("ops"), &["admin"]).call(TOKENS).await.is(200);

    let monitor = holder(Some("ops"), &["monitor"]);
    monitor.call(METRICS).await.is(200);
    monitor.call(TOKENS).await.is(403);
    monitor.call(LIST).await.is(403);

    // The token of a trust does not say whether its project is the admin project.
    let roles = &["admin", "monitor"];
    let delegated = keystone.issue_with("shop", roles, "OS-TRUST:trust", json!({"id": "own"}));
    for tenant in [
        holder(Some("shop"), roles),
        Caller::holding(&node, &delegated),
    ] {
        tenant.call("DELETE /v2/queues/q").await.is(204);
        tenant.call(TOKENS).await.is(403);
        tenant.call(METRICS).await.is(403);
    }

    let node = keystone
        .node_with(&["--keystone-admin-project", "shop"])
        .await;
    for (project, status) in [("shop", 200), ("ops", 403)] {
        let admin = Caller::holding(&node, &keystone.issue(Some(project), &["admin"], HOUR));
        admin.call(TOKENS).await.is(status);
    }
}

#[tokio::test]
async fn no_role_monitors_until_one_is_named() {
    let keystone = Keystone::new().await;
    let node = keystone.node_with(&[]).await;
    let tenant = Caller::holding(&node, &keystone.issue(Some("shop"), &["monitor"], HOUR));

    tenant.call(METRICS).await.is(403);
    tenant.call(LIST).await.is(200);
}

#[tokio::test]
async fn roles_add_up() {
    let keystone = Keystone::new().await;
    let node = keystone.node_with(&[]).await;
    let token = keystone.issue(Some("shop"), &["produce", "consume"], HOUR);
    let worker = Caller::holding(&node, &token);

    worker.post("q", "job").await.is(201);
    worker.send("POST /v2/queues/q/claims", "{}").await.is(201);
    worker.call("DELETE /v2/queues/q").await.is(403);
    let who = worker.call("GET /whoami").await.is(200).json();
    assert_eq!(who["roles"], json!(["consume", "produce"]));
}

#[tokio::test]
async fn access_rules_are_enforced_on_each_request() {
    let keystone = Keystone::new().await;
    let node = keystone.node_with(&[]).await;
    let holder = |roles: &[&str], credential| {
        let token = keystone.issue_with("shop", roles, "application_credential", credential);
        Caller::holding(&node, &token)
    };
    let credential = json!({"id": "a", "restricted": true, "access_rules": [
        {"service": "messaging", "method": "POST", "path": "/v2/queues/jobs/messages"},
        {"service": "messaging", "method": "GET", "path": "/v2/queues/*/stats"},
        {"service": "compute", "method": "GET", "path": "/**"},
    ]});

    let limited = holder(&["admin"], credential.clone());
    limited.post("jobs", "job").await.is(201);
    limited.call("GET /v2/queues/jobs/stats").await.is(200);
    limited.post("other", "job").await.is(401);
    for request in [LIST, TOKENS, "GET /v2/queues/jobs/messages"] {
        let refusal = limited.call(request).await.is(401);
        refusal.naming(&["access rules"]);
    }

    // Rules add nothing to the roles, and a credential without any is limited by those alone.
    let reader = holder(&["reader"], credential);
    reader.post("jobs", "job").await.is(403);
    let unlimited = holder(&["member"], json!({"id": "b", "restricted": true}));
    unlimited.call(LIST).await.is(200);
}
