//! A worker that is newer than its cluster, which a stand-in plays.

use http::{Method, Response};
use quorate_harness::finish;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::work;
use crate::stand_ins::{Hook, Reaction, status};

const CLAIM: &str = "/v2/queues/q/claims/c1";

fn reply(status: u16, body: Value) -> Reaction {
    Response::builder()
        .status(status)
        .header("location", CLAIM)
        .body(body.to_string().into())
        .ok()
}

/// Hands `message` to a job that asks for its rejection. Gives what the job printed, and the
/// queries of the releases.
async fn reject(message: Value, refuses_new_fields: bool) -> (String, Vec<String>) {
    let mut message = Some(message);
    let server = Hook::answering(move |request| {
        let query = request.head.uri.query().unwrap_or_default();
        if request.head.method == Method::POST
            && let Some(message) = message.take()
        {
            reply(201, json!({"messages": [message]}))
        } else if refuses_new_fields && query.contains("error=") {
            let description = "this request needs version 2, which is not on yet";
            reply(
                503,
                json!({"description": description, "may_have_happened": false}),
            )
        } else {
            status(204)
        }
    })
    .await;

    let directory = TempDir::new().unwrap();
    let flags = [
        "--until-empty",
        "--retry-delay",
        "7",
        "--reject-on-exit",
        "65",
    ];
    let script = "echo ${QUORATE_ATTEMPT-unset} $QUORATE_ATTRIBUTES; exit 65";
    let finished = finish(work(&server.url(""), directory.path(), &flags, script)).await;
    for note in ["cannot be made a dead letter", "held back for 7 s"] {
        assert!(finished.stderr.contains(note), "{finished:?}");
    }

    let releases = server
        .received()
        .into_iter()
        .filter(|request| request.head.uri.path() == CLAIM)
        .filter(|request| request.head.method == Method::DELETE)
        .map(|request| request.head.uri.query().unwrap().replace("%20", " "));
    (finished.stdout, releases.collect())
}

#[tokio::test]
async fn a_server_without_details_is_not_asked_to_reject() {
    let message = json!({"id": "m1", "href": "/m1", "body": 1});
    let (printed, releases) = reject(message, false).await;

    assert_eq!(printed, "unset {}\n");
    assert_eq!(
        releases,
        ["delay=7&error=the command ended with exit status 65"]
    );
}

#[tokio::test]
async fn a_cluster_in_mid_upgrade_gets_a_plain_release() {
    let message = json!({"id": "m1", "href": "/m1", "body": 1, "claim_count": 1, "attributes": {}});
    let (printed, releases) = reject(message, true).await;

    assert_eq!(printed, "1 {}\n");
    let expected = [
        "dead_letter=true&error=the command ended with exit status 65",
        "delay=7&error=the command ended with exit status 65",
        "delay=7",
    ];
    assert_eq!(releases, expected);
}
