//! `/openapi.json` against what a node serves.

use std::collections::BTreeSet;

use quorate_blackbox::keys;
use serde_json::Value;

use crate::support::{Api, start};

const METHODS: [&str; 5] = ["GET", "POST", "PUT", "PATCH", "DELETE"];

fn example_path(template: &str) -> String {
    template.replace("{node_id}", "1").replace(['{', '}'], "")
}

#[tokio::test]
async fn the_document_and_the_server_agree() {
    let node = start(&[]).await;
    let api = Api::new(&node, "");
    let document = api.call("GET /openapi.json").await.is(200).json();
    assert!(document["openapi"].as_str().unwrap().starts_with("3."));
    let paths = document["paths"].as_object().unwrap();

    for (template, item) in paths {
        let path = example_path(template);
        let options = api.call(format!("OPTIONS {path}")).await.is(200);
        let allowed: BTreeSet<_> = options.header("allow").split(',').map(str::trim).collect();
        assert!(
            item.get("head").is_none() || allowed.contains("HEAD"),
            "{template}"
        );

        for method in METHODS {
            let operation = item.get(method.to_lowercase());
            assert_eq!(
                operation.is_some(),
                allowed.contains(method),
                "{method} {template}"
            );

            let answer = api.call(format!("{method} {path}")).await;
            let status = answer.status();
            match operation {
                Some(operation) => {
                    let is_documented = operation["responses"].get(status.to_string()).is_some();
                    assert!(is_documented && status != 405 && status < 500, "{answer}");
                }
                None => assert_eq!(status, 405, "{answer}"),
            }
        }
    }

    // The other way round: whatever any version has is either in the document or not served.
    let roots = ["/v1/{project_id}", "/v1.1", "/v1", "/v2"];
    let tails: BTreeSet<_> = paths
        .keys()
        .filter_map(|path| roots.iter().find_map(|root| path.strip_prefix(root)))
        .collect();
    assert!(
        tails.contains("/queues/{queue_name}/claims/{claim_id}"),
        "{tails:?}"
    );

    for template in roots
        .iter()
        .flat_map(|root| tails.iter().map(move |tail| format!("{root}{tail}")))
    {
        // In v1, a lone unknown segment is a project.
        let is_project = template
            .strip_prefix("/v1/")
            .is_some_and(|rest| !rest.contains('/'));
        if !paths.contains_key(&template) && !is_project {
            api.call(format!("OPTIONS {}", example_path(&template)))
                .await
                .is(404);
        }
    }
    assert_references_resolve(&document, &document);
}

fn assert_references_resolve(document: &Value, part: &Value) {
    if let Some(reference) = part["$ref"].as_str() {
        assert!(
            document.pointer(&reference[1..]).is_some(),
            "{reference} points at nothing"
        );
    }
    let fields = part
        .as_object()
        .into_iter()
        .flat_map(|object| object.values());
    fields
        .chain(part.as_array().into_iter().flatten())
        .for_each(|child| assert_references_resolve(document, child));
}

#[tokio::test]
async fn the_fields_and_parameters_of_jobs_are_described_in_v2_alone() {
    let node = start(&[]).await;
    let api = Api::new(&node, "");
    let document = api.call("GET /openapi.json").await.is(200).json();
    let operation = |version: &str, method: &str, tail: &str| {
        &document["paths"][format!("/{version}/queues/{{queue_name}}/{tail}")][method]
    };
    let fields = |operation: &Value| {
        operation["requestBody"]["content"]["application/json"]["schema"]["properties"].clone()
    };

    for version in ["v1.1", "v2"] {
        for (method, tail, name) in [
            ("get", "stats", "detailed"),
            ("get", "messages", "detailed"),
            ("delete", "messages", "detailed"),
            ("get", "messages/{message_id}", "detailed"),
            ("post", "claims", "detailed"),
            ("get", "claims/{claim_id}", "detailed"),
            ("delete", "claims/{claim_id}", "error"),
            ("delete", "claims/{claim_id}", "count"),
            ("delete", "claims/{claim_id}", "dead_letter"),
        ] {
            let parameters = operation(version, method, tail)["parameters"]
                .as_array()
                .unwrap();
            let is_described = parameters.iter().any(|parameter| parameter["name"] == name);
            assert_eq!(
                is_described,
                version == "v2",
                "{version} {method} {tail} {name}"
            );
        }

        let post = fields(operation(version, "post", "messages"));
        for name in ["deliver_in", "deliver_at", "priority", "attributes"] {
            let is_described = post["messages"]["items"]["properties"].get(name).is_some();
            assert_eq!(is_described, version == "v2", "{version} {name}");
        }
    }
    assert!(fields(operation("v2", "post", "redrive"))["ids"].is_object());
}

#[tokio::test]
async fn a_detailed_dead_letter_has_the_keys_that_are_described() {
    let node = start(&[]).await;
    let api = Api::new(&node, "/v2");
    api.send("PUT q", r#"{"_dead_letter_queue": "dead"}"#)
        .await
        .is(201);
    api.post("q", r#"{"body": 0}"#).await;
    let claim = api.claim("q", 1).await.claim_id();
    api.call(format!("DELETE q/claims/{claim}?dead_letter=true"))
        .await
        .is(204);

    let document = api.call("GET /openapi.json").await.is(200).json();
    let described = |name: &str| {
        let mut names = keys(&document["components"]["schemas"][name]["properties"]);
        // One needs a setting, and the other a receive of SQS.
        names.retain(|name| !["checksum", "in_flight"].contains(name));
        names
    };
    for (request, name) in [
        ("GET dead/messages?echo=true&detailed=true", "Message"),
        ("DELETE dead/messages?pop=1&detailed=true", "PoppedMessage"),
    ] {
        let message = &api.call(request).await.messages()[0];
        assert_eq!(keys(message), described(name));
        assert_eq!(keys(&message["dead_letter"]), described("DeadLetter"));
    }
}
