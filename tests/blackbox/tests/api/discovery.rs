//! Versions, home documents, health and routing.

use serde_json::json;

use crate::support::{Api, keys, start};

#[tokio::test]
async fn the_root_lists_the_versions() {
    let node = start(&[]).await;
    let versions = Api::new(&node, "")
        .without("client-id")
        .call("GET /")
        .await
        .is(300)
        .json()["versions"]
        .take();
    assert_eq!(versions.as_array().unwrap().len(), 3);

    for (id, status, name) in [
        ("1", "DEPRECATED", "v1"),
        ("1.1", "DEPRECATED", "v1_1"),
        ("2", "CURRENT", "v2"),
    ] {
        let version = versions
            .as_array()
            .unwrap()
            .iter()
            .find(|version| version["id"] == id)
            .unwrap();
        let media_type = format!("application/vnd.openstack.messaging-{name}+json");
        assert_eq!(keys(version), "id links media-types status updated");
        assert_eq!(version["status"], status);
        assert_eq!(
            version["links"],
            json!([{"href": format!("/v{id}/"), "rel": "self"}])
        );
        assert_eq!(
            version["media-types"],
            json!([{"base": "application/json", "type": media_type}])
        );
    }
}

#[tokio::test]
async fn home_documents_point_at_routes_that_exist() {
    let node = start(&[]).await;
    let v1 = "queues queue queue-metadata queue-stats messages post-messages claim";
    let v1_1 = "queues queue queue_stats messages post_messages messages_delete \
                message_delete claim post_claim patch_claim delete_claim ping";
    let v2 = format!("{v1_1} queue_purge message_get");
    for (api, names) in Api::dialects(&node).iter().zip([v1, v1, v1_1, &v2]) {
        let home = api
            .without("client-id")
            .call(format!("GET {}/", api.root))
            .await
            .is(200);
        assert!(
            home.header("content-type")
                .starts_with("application/json-home")
        );
        assert_eq!(home.header("cache-control"), "max-age=86400");

        for accept in ["application/json", "application/json-home"] {
            let answer = api
                .with("accept", accept)
                .call(format!("GET {}", api.root))
                .await
                .is(200);
            assert_eq!(answer.json(), home.json());
        }
        let resources = home.json()["resources"].take();
        assert_eq!(
            resources["rel/claim"]["hints"]["allow"],
            json!([api.v1_or("POST", "GET")])
        );

        for name in names.split(' ') {
            let resource = &resources[format!("rel/{name}")];
            let template = resource["href-template"]
                .as_str()
                .unwrap_or_else(|| panic!("{} lacks {name}", api.root));
            assert!(
                template.starts_with(&format!("{}/", api.root)),
                "{template}"
            );

            for variable in template
                .split('{')
                .skip(1)
                .flat_map(|rest| rest.split('}').next().unwrap().split(','))
            {
                assert!(
                    resource["href-vars"][variable.trim_start_matches('?')].is_string(),
                    "{resource}"
                );
            }
            let hints = &resource["hints"];
            assert_eq!(hints["formats"], json!({"application/json": {}}), "{name}");

            let path = template.split("{?").next().unwrap().replace(['{', '}'], "");
            let options = api.call(format!("OPTIONS {path}")).await.is(200);
            for method in hints["allow"].as_array().unwrap() {
                assert!(
                    options.header("allow").contains(method.as_str().unwrap()),
                    "{resource}"
                );
                assert!(
                    method != "POST" || hints["accept-post"] == json!(["application/json"]),
                    "{resource}"
                );
            }
        }
    }
}

#[tokio::test]
async fn a_working_node_says_so() {
    let node = start(&[]).await;
    let api = Api::new(&node, "/v2").without("client-id");
    for path in ["/v1/health", "/v1/project/health", "/v1.1/ping", "/v2/ping"] {
        api.call(format!("GET {path}")).await.is(204);
        api.call(format!("HEAD {path}")).await.is(204);
    }
    api.call("GET /healthz").await.is(200);
    api.call("GET /readyz").await.is(200);
    let cluster = api.call("GET /admin/cluster").await.is(200).json();
    assert_eq!(
        (
            &cluster["leader"],
            cluster["nodes"].as_array().unwrap().len()
        ),
        (&json!(1), 1)
    );

    let operations = "bulk_delete_messages claim_messages create_queue delete_claim \
                      delete_messages delete_queue list_messages post_messages";
    for root in ["/v1.1", "/v2"] {
        let health = api.call(format!("GET {root}/health")).await.is(200).json();
        assert_eq!(health["storage_reachable"], true);
        assert_eq!(keys(&health["operation_status"]), operations);
        for status in health["operation_status"].as_object().unwrap().values() {
            assert_eq!(
                (keys(status).as_str(), &status["succeeded"]),
                ("ref seconds succeeded", &json!(true))
            );
        }
    }
    assert_eq!(
        api.call("GET").await.json()["queues"],
        json!([]),
        "the check leaves no queue behind"
    );
}

#[tokio::test]
async fn each_version_has_only_its_own_routes() {
    let node = start(&[]).await;
    let api = Api::new(&node, "/v2");
    api.call("PUT q").await.is(201);

    let unknown = [
        "GET /v3/queues",
        "GET /v2/queues/q/unknown",
        "GET /v2/project/queues",
        "GET /v1.1/queues/q/metadata",
        "PUT /v2/queues/q/metadata",
        "POST /v1/queues/q/purge",
        "POST /v1.1/queues/q/purge",
    ];
    for request in unknown {
        api.call(request).await.is(404).titled("Not found");
    }
    for (request, allowed) in [
        ("PATCH /v1/queues/q", "PUT"),
        ("PATCH /v1.1/queues/q", "PUT"),
        ("GET q/claims", "POST"),
    ] {
        let answer = api.call(request).await.is(405);
        assert!(answer.header("allow").contains(allowed), "{request}");
    }
}
