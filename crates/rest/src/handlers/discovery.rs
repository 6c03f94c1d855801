//! The list of versions, each version's home document, and the OpenAPI document.

use std::collections::BTreeMap;

use http::StatusCode;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use quorate_service::Operation::{self, *};
use serde::Serialize;

use crate::call::Call;
use crate::openapi;
use crate::render::reply::{self, Content, JsonText, Response};
use crate::routes::{Version, resources, variable_names};

const JSON: &str = "application/json";

#[derive(Serialize)]
struct VersionList {
    versions: [VersionEntry; 3],
}

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
struct VersionEntry {
    id: &'static str,
    links: [Link; 1],
    media_types: [MediaType; 1],
    status: &'static str,
    updated: &'static str,
}

#[derive(Serialize)]
struct Link {
    href: String,
    rel: &'static str,
}

#[derive(Serialize)]
struct MediaType {
    base: &'static str,
    r#type: String,
}

pub(super) fn versions() -> Response {
    let describe = |version: Version| {
        let id = &version.root()["/v".len()..];
        let media_type = format!(
            "application/vnd.openstack.messaging-v{}+json",
            id.replace('.', "_")
        );
        VersionEntry {
            id,
            links: [Link {
                href: format!("{}/", version.root()),
                rel: "self",
            }],
            media_types: [MediaType {
                base: JSON,
                r#type: media_type,
            }],
            status: if version == Version::V2 {
                "CURRENT"
            } else {
                "DEPRECATED"
            },
            updated: "2026-12-20T00:00:00Z",
        }
    };
    let versions = Version::ALL.map(describe);
    reply::json(StatusCode::MULTIPLE_CHOICES, &VersionList { versions })
}

/// A relation's name, its operations, which share a path, and its query parameters.
type Relation = (&'static str, &'static [Operation], &'static [&'static str]);

const PAGE: &[&str] = &["marker", "limit", "detailed"];
const MESSAGE_PAGE: &[&str] = &["marker", "limit", "echo", "include_claimed"];

#[rustfmt::skip]
const V1_RELATIONS: &[Relation] = &[
    ("queues", &[ListQueues], PAGE),
    ("queue", &[QueueExists, CreateQueue, DeleteQueue], &[]),
    ("queue-metadata", &[GetMetadata, ReplaceMetadata], &[]),
    ("queue-stats", &[QueueStats], &[]),
    ("messages", &[GetMessages], MESSAGE_PAGE),
    ("post-messages", &[PostMessages], &[]),
    ("claim", &[CreateClaim], &["limit"]),
];

#[rustfmt::skip]
const V1_1_RELATIONS: &[Relation] = &[
    ("queues", &[ListQueues], PAGE),
    ("queue", &[GetMetadata, CreateQueue, PatchMetadata, DeleteQueue], &[]),
    ("queue_stats", &[QueueStats], &[]),
    ("messages", &[GetMessages], MESSAGE_PAGE),
    ("post_messages", &[PostMessages], &[]),
    ("messages_delete", &[DeleteMessages], &["ids", "pop"]),
    ("message_delete", &[DeleteMessage], &["claim_id"]),
    ("claim", &[GetClaim], &[]),
    ("post_claim", &[CreateClaim], &["limit"]),
    ("patch_claim", &[RenewClaim], &[]),
    ("delete_claim", &[ReleaseClaim], &[]),
    ("ping", &[Ping], &[]),
    ("health", &[Health], &[]),
];

const ADDED_IN_V2: &[Relation] = &[
    ("queue_purge", &[PurgeQueue], &[]),
    ("queue_share", &[ShareQueue], &[]),
    ("queue_redrive", &[Redrive], &[]),
    (
        "subscriptions_get",
        &[ListSubscriptions],
        &["marker", "limit"],
    ),
    ("subscriptions_post", &[Subscribe], &[]),
    ("subscription", &[GetSubscription, Unsubscribe], &[]),
    ("subscription_patch", &[UpdateSubscription], &[]),
    ("message_get", &[GetMessage], &[]),
];

#[derive(Serialize)]
struct HomeDocument {
    resources: BTreeMap<String, HomeResource>,
}

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
struct HomeResource {
    hints: Hints,
    href_template: String,
    href_vars: BTreeMap<String, String>,
}

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
struct Hints {
    #[serde(skip_serializing_if = "Option::is_none")]
    accept_post: Option<[&'static str; 1]>,
    allow: Vec<String>,
    formats: BTreeMap<&'static str, EmptyObject>,
}

#[derive(Serialize)]
struct EmptyObject {}

pub(super) fn home(call: &Call<'_>) -> Response {
    let relations = match call.version {
        Version::V1 => V1_RELATIONS.to_vec(),
        Version::V1_1 => V1_1_RELATIONS.to_vec(),
        Version::V2 => [V1_1_RELATIONS, ADDED_IN_V2].concat(),
    };
    let mut routes = resources();
    routes.retain(|route| route.version == Some(call.version));
    routes.retain(|route| !route.path.contains("{project_id}"));

    let mut described = BTreeMap::new();
    for (name, operations, parameters) in relations {
        for route in &routes {
            let methods: Vec<_> = route
                .operations
                .iter()
                .filter(|(_, operation)| operations.contains(operation))
                .map(|(method, _)| method.to_string())
                .collect();
            if !methods.is_empty() {
                let path = route.path.replacen(call.version.root(), &call.root, 1);
                described.insert(format!("rel/{name}"), describe(path, methods, parameters));
            }
        }
    }

    let response = reply::json(
        StatusCode::OK,
        &HomeDocument {
            resources: described,
        },
    );
    let response = reply::with_header(response, CONTENT_TYPE, "application/json-home");
    reply::with_header(response, CACHE_CONTROL, "max-age=86400")
}

fn describe(path: String, methods: Vec<String>, parameters: &[&str]) -> HomeResource {
    let href_vars = variable_names(&path)
        .chain(parameters.iter().copied())
        .map(|name| (name.to_owned(), format!("param/{name}")))
        .collect();
    let href_template = match parameters {
        [] => path,
        _ => format!("{path}{{?{}}}", parameters.join(",")),
    };

    let takes_post = methods.iter().any(|method| method == "POST");
    let hints = Hints {
        accept_post: takes_post.then_some([JSON]),
        allow: methods,
        formats: BTreeMap::from([(JSON, EmptyObject {})]),
    };
    HomeResource {
        hints,
        href_template,
        href_vars,
    }
}

pub(super) fn open_api(call: &Call<'_>) -> Response {
    let write = || {
        let mut out = JsonText::default();
        out.value(&openapi::document(&call.app.settings));
        out.into_bytes()
    };
    let document = call.app.open_api.get_or_init(write).clone();
    reply::typed(StatusCode::OK, reply::JSON, Content::Whole(document))
}
