//! The commands behind a proxy that answers in the node's place.

use http::{Method, Response};
use quorate_harness::finish;
use serde_json::json;
use tempfile::TempDir;

use crate::commands::command;
use crate::stand_ins::{Hook, Reaction, status};

const COMMANDS: &[&str] = &[
    "ready",
    "queue list",
    "queue create q",
    "queue stats q",
    "queue show q",
    "queue set q a=1",
    "queue peek q",
    "queue export q",
    "project list",
    "queue remove q m000000000000002a",
    "queue purge q",
    "queue delete q",
    "queue redrive q",
    "post q 1",
    "work q --until-empty -- true",
    "subscription create q http://127.0.0.1/hook",
    "subscription list q",
    "subscription delete q s000000000000002a",
    "cluster status",
    "cluster add 4=127.0.0.1:9884",
    "cluster remove 4",
    "cluster transfer-leader",
    "token create",
    "token list",
    "token revoke 5f1c9a0e7b3d2c48",
    "token revoke 5f1c9a0e7b3d2c48 --cascade",
    "backup queues.backup",
    "bench --duration 1",
];

fn reply(status: u16, header: (&str, &str), body: &str) -> Reaction {
    let response = Response::builder().status(status);
    let response = response.header(header.0, header.1);
    response.body(body.to_owned().into()).ok()
}

async fn assert_all_fail(proxy: &Hook, cause: &str) {
    let directory = TempDir::new().unwrap();
    for arguments in COMMANDS {
        let mut command = command(&proxy.url(""), arguments);
        command.current_dir(directory.path());
        let finished = finish(command).await;
        assert_eq!(finished.code, Some(1), "{arguments}: {finished:?}");
        assert_eq!(finished.stdout, "", "{arguments}");
        assert!(finished.stderr.contains(cause), "{arguments}: {finished:?}");
    }
    assert_eq!(directory.path().read_dir().unwrap().count(), 0);
}

#[tokio::test]
async fn a_redirect_is_a_failure_that_shows_where_it_points() {
    let elsewhere = Hook::start().await;
    let target = elsewhere.url("/moved");
    for code in [302, 308] {
        let location = target.clone();
        let proxy = Hook::answering(move |_| reply(code, ("location", &location), "")).await;
        assert_all_fail(&proxy, &format!("redirect to {target}")).await;
    }
    assert!(elsewhere.received().is_empty());
}

#[tokio::test]
async fn a_page_or_an_empty_answer_is_no_success() {
    let page = |_: &_| reply(200, ("content-type", "text/html"), "<html>Sign in</html>");
    let proxy = Hook::answering(page).await;
    assert_all_fail(&proxy, "200 OK with text/html").await;

    proxy.behave(|_| status(200));
    assert_all_fail(&proxy, "200 OK").await;

    proxy.behave(|_| reply(200, ("content-type", "application/json"), "{}"));
    assert_all_fail(&proxy, "not what a Quorate node would send").await;
}

#[tokio::test]
async fn a_write_is_judged_by_its_own_status_though_the_reads_before_it_pass() {
    let proxy = Hook::answering(|request| match request.head.method {
        Method::GET => {
            let stats = json!({"messages": {"free": 0, "claimed": 0, "total": 0}});
            Some(Response::new(stats.to_string().into()))
        }
        Method::HEAD => status(204),
        _ => status(202),
    })
    .await;

    for arguments in ["queue purge q", "queue delete q"] {
        let complaint = finish(command(&proxy.url(""), arguments)).await.failed();
        assert!(complaint.contains("202 Accepted"), "{complaint}");
    }
}

#[tokio::test]
async fn a_project_that_cannot_be_checked_stops_the_command() {
    let proxy = Hook::answering(|_| status(404)).await;
    let purge = command(
        &proxy.url(""),
        "queue purge q --project shop --token secret",
    );
    let complaint = finish(purge).await.failed();

    assert!(complaint.contains("cannot tell whether"), "{complaint}");
    assert_eq!(proxy.received().len(), 1);
}
