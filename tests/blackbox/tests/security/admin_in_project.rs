//! An admin who acts in another project. `routes.rs` checks that no other role can.

use quorate_harness::eventually;
use serde_json::json;

use crate::support::*;

const ROOT: &str = "/admin/projects/acme/v2";

#[tokio::test]
async fn an_admin_reaches_the_project_in_the_path_and_no_other() {
    let node = locked_node(&[]).await;
    let admin = Caller::admin(&node).with("x-project-id", "acme");
    let owner = Caller::holding(&node, &admin.make_token("acme", "full").await.text);
    owner.post("jobs", "theirs").await.is(201);
    admin.post("jobs", "mine").await.is(201);

    let page = admin.call(format!("GET {ROOT}/queues/jobs/browse")).await;
    let page = page.is(200).json();
    assert_eq!(page["messages"][0]["body"], "theirs");
    let href = page["messages"][0]["href"].as_str().unwrap();
    let by_href = admin.call(format!("GET {href}")).await.is(200);
    assert_eq!(by_href.json()["body"], "theirs");

    let share = admin.send(format!("POST {ROOT}/queues/jobs/share"), json!({}));
    let shared = share.await.is(200).json();
    assert_eq!(shared["project"], "acme");
    assert_eq!(shared["paths"], json!(["/v2/queues/jobs/messages"]));

    let purge = format!("POST {ROOT}/queues/jobs/purge");
    owner.call(&purge).await.is(403).naming(&["admin"]);
    admin.call(&purge).await.is(204);
    let is_audited = |line: &str| line.contains("admin action") && line.contains("status=204");
    let logged = async || {
        node.log()
            .lines()
            .find(|line| is_audited(line))
            .map(str::to_owned)
    };
    let line = eventually("the purge is logged", logged).await;
    assert_names(&line, &[r#"project="acme""#, "first admin"]);
    assert!(owner.bodies("jobs").await.is_empty());
    assert_eq!(admin.bodies("jobs").await, ["mine"]);
}
