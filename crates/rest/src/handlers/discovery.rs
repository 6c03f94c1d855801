//! The list of versions, and each version's home document.

use http::StatusCode;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use serde_json::{Map, Value, json};

use crate::call::Call;
use crate::openapi;
use crate::reply::{self, Content, JsonText, Response};
use crate::routes::{Operation, Version, resources};

pub(super) fn versions() -> Response {
    let describe = |version: Version| {
        let id = &version.root()["/v".len()..];
        let media_type = format!(
            "application/vnd.openstack.messaging-v{}+json",
            id.replace('.', "_")
        );
        json!({
            "id": id,
            "status": if version == Version::V2 { "CURRENT" } else { "DEPRECATED" },
            "updated": "2026-12-20T00:00:00Z",
            "media-types": [{"base": "application/json", "type": media_type}],
            "links": [{"href": format!("{}/", version.root()), "rel": "self"}],
        })
    };
    reply::json(
        StatusCode::MULTIPLE_CHOICES,
        &json!({"versions": Version::ALL.map(describe)}),
    )
}

/// A relation's name, its operations, which share a path, and its query parameters.
type Relation = (&'static str, &'static [Operation], &'static [&'static str]);

const PAGE: &[&str] = &["marker", "limit", "detailed"];
const MESSAGE_PAGE: &[&str] = &["marker", "limit", "echo", "include_claimed"];

const V1_RELATIONS: &[Relation] = &[
    ("queues", &[Operation::ListQueues], PAGE),
    (
        "queue",
        &[
            Operation::QueueExists,
            Operation::CreateQueue,
            Operation::DeleteQueue,
        ],
        &[],
    ),
    (
        "queue-metadata",
        &[Operation::GetMetadata, Operation::ReplaceMetadata],
        &[],
    ),
    ("queue-stats", &[Operation::QueueStats], &[]),
    ("messages", &[Operation::GetMessages], MESSAGE_PAGE),
    ("post-messages", &[Operation::PostMessages], &[]),
    ("claim", &[Operation::CreateClaim], &["limit"]),
];

const V1_1_RELATIONS: &[Relation] = &[
    ("queues", &[Operation::ListQueues], PAGE),
    (
        "queue",
        &[
            Operation::GetMetadata,
            Operation::CreateQueue,
            Operation::PatchMetadata,
            Operation::DeleteQueue,
        ],
        &[],
    ),
    ("queue_stats", &[Operation::QueueStats], &[]),
    ("messages", &[Operation::GetMessages], MESSAGE_PAGE),
    ("post_messages", &[Operation::PostMessages], &[]),
    (
        "messages_delete",
        &[Operation::DeleteMessages],
        &["ids", "pop"],
    ),
    ("message_delete", &[Operation::DeleteMessage], &["claim_id"]),
    ("claim", &[Operation::GetClaim], &[]),
    ("post_claim", &[Operation::CreateClaim], &["limit"]),
    ("patch_claim", &[Operation::RenewClaim], &[]),
    ("delete_claim", &[Operation::ReleaseClaim], &[]),
    ("ping", &[Operation::Ping], &[]),
    ("health", &[Operation::Health], &[]),
];

const ADDED_IN_V2: &[Relation] = &[
    ("queue_purge", &[Operation::PurgeQueue], &[]),
    ("queue_share", &[Operation::ShareQueue], &[]),
    ("queue_redrive", &[Operation::Redrive], &[]),
    (
        "subscriptions_get",
        &[Operation::ListSubscriptions],
        &["marker", "limit"],
    ),
    ("subscriptions_post", &[Operation::Subscribe], &[]),
    (
        "subscription",
        &[Operation::GetSubscription, Operation::Unsubscribe],
        &[],
    ),
    ("subscription_patch", &[Operation::UpdateSubscription], &[]),
    ("message_get", &[Operation::GetMessage], &[]),
];

pub(super) fn home(call: &Call<'_>) -> Response {
    let relations = match call.version {
        Version::V1 => V1_RELATIONS.to_vec(),
        Version::V1_1 => V1_1_RELATIONS.to_vec(),
        Version::V2 => [V1_1_RELATIONS, ADDED_IN_V2].concat(),
    };
    let (resources, mut described) = (resources(), Map::new());
    for (name, operations, parameters) in relations {
        for resource in resources.iter().filter(|resource| {
            resource.version == Some(call.version) && !resource.path.contains("{project_id}")
        }) {
            let methods = resource
                .operations
                .iter()
                .filter(|(_, operation)| operations.contains(operation));
            let methods: Vec<_> = methods.map(|(method, _)| method.as_str()).collect();
            if !methods.is_empty() {
                let path = format!(
                    "{}{}",
                    call.root,
                    &resource.path[call.version.root().len()..]
                );
                described.insert(format!("rel/{name}"), describe(&path, &methods, parameters));
            }
        }
    }
    let response = reply::json(StatusCode::OK, &json!({"resources": described}));
    reply::with_header(
        reply::with_header(response, CONTENT_TYPE, "application/json-home"),
        CACHE_CONTROL,
        "max-age=86400",
    )
}

fn describe(path: &str, methods: &[&str], parameters: &[&str]) -> Value {
    let in_path = path
        .split('/')
        .filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}'));
    let variables = in_path
        .chain(parameters.iter().copied())
        .map(|name| (name.to_owned(), json!(format!("param/{name}"))));
    let query = if parameters.is_empty() {
        String::new()
    } else {
        format!("{{?{}}}", parameters.join(","))
    };
    let mut hints = json!({"allow": methods, "formats": {"application/json": {}}});
    if methods.contains(&"POST") {
        hints["accept-post"] = json!(["application/json"]);
    }
    json!({"href-template": format!("{path}{query}"), "href-vars": Map::from_iter(variables), "hints": hints})
}

/// The document depends on the settings alone, so it is written once.
pub(super) fn open_api(call: &Call<'_>) -> Response {
    let write = || {
        let mut out = JsonText::default();
        out.value(&openapi::document(&call.app.settings));
        out.into_bytes()
    };
    reply::typed(
        StatusCode::OK,
        reply::JSON,
        Content::Whole(call.app.open_api.get_or_init(write).clone()),
    )
}
