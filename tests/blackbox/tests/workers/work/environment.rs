//! The variables that a job gets.

use std::collections::BTreeMap;

use quorate_harness::{finish, quorate};
use serde_json::{Value, json};

use super::work;
use crate::support::*;

#[tokio::test]
async fn a_job_knows_its_try() {
    let (node, caller) = lone_node(&[]).await;
    caller.post("q", 1).await;

    let script = r#"echo "$QUORATE_ATTEMPT $QUORATE_ATTRIBUTES"; [ $QUORATE_ATTEMPT = 3 ]"#;
    let flags = ["--until-empty", "--retry-delay", "0"];
    let finished = finish(work(&node.url(), node.root(), &flags, script)).await;
    assert_eq!(finished.stdout, "1 {}\n2 {}\n3 {}\n");
    assert_eq!(caller.count("q", "total").await, 0);
}

/// All the variables of the job of a message with these attributes, and the worker's notes.
async fn variables_for(attributes: &Value) -> (BTreeMap<String, String>, String) {
    let (node, caller) = lone_node(&[]).await;
    let messages = json!([{"body": 1, "attributes": attributes}]);
    caller.post_messages("q", messages).await.is(201);

    let mut worker = quorate();
    worker
        .args(["work", "q", "--url", &node.url(), "--until-empty"])
        .args(["--", "/usr/bin/env", "-0"])
        .env_clear()
        .env("QUORATE_ATTRIBUTE_INHERITED", "of another job");
    let finished = finish(worker).await;
    let notes = finished.stderr.clone();

    let mut variables = BTreeMap::new();
    for entry in finished.succeeded().split_terminator('\0') {
        let (name, value) = entry.split_once('=').unwrap();
        // macOS adds one of its own.
        if !name.starts_with("__CF") {
            variables.insert(name.to_owned(), value.to_owned());
        }
    }
    (variables, notes)
}

fn attributes_in(variables: &BTreeMap<String, String>) -> Value {
    serde_json::from_str(&variables["QUORATE_ATTRIBUTES"]).unwrap()
}

#[tokio::test]
async fn attributes_set_only_their_own_variables() {
    let text = "$(it's) \"é\"\nHOME=/";
    let attributes = json!({
        "trace-id": text,
        "PATH": "/nowhere",
        "a=b": "odd name",
        "nul\0": "odd name",
        "é": "odd name",
        "binary": "a\0b",
        "twin.name": "one",
        "TWIN_NAME": "other",
    });
    let (variables, _) = variables_for(&attributes).await;

    let expected = [
        "QUORATE_ATTEMPT",
        "QUORATE_ATTRIBUTES",
        "QUORATE_ATTRIBUTE_PATH",
        "QUORATE_ATTRIBUTE_TRACE_ID",
        "QUORATE_MESSAGE_ID",
        "QUORATE_QUEUE",
    ];
    assert_eq!(Vec::from_iter(variables.keys()), expected);
    assert_eq!(variables["QUORATE_ATTRIBUTE_TRACE_ID"], text);
    assert_eq!(attributes_in(&variables), attributes);
}

#[tokio::test]
async fn an_attribute_too_large_for_the_environment_is_left_out() {
    let attributes = json!({"large": "x".repeat(200_000), "small": "y"});
    let (variables, notes) = variables_for(&attributes).await;

    assert_eq!(attributes_in(&variables), json!({"small": "y"}));
    assert_eq!(variables["QUORATE_ATTRIBUTE_SMALL"], "y");
    assert!(notes.contains(r#"the attribute "large""#), "{notes}");
}
