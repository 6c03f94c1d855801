//! The OpenAPI document, made from the table of routes and this node's limits.
//!
//! This file adds what all routes have in common. `operations` has what is particular to each,
//! written with the builder in `description` and the shapes in `schemas` and `messages`. `browsing`
//! has the routes of an operator's view.

mod browsing;
mod description;
mod messages;
mod operations;
mod schemas;

use description::Description;
use http::Method;
use quorate_auth::{Permission, Role};
use quorate_service::{Limits, Operation};
use serde_json::{Map, Value, json};

use crate::routes::{Resource, Version, resources, variable_names};
use crate::settings::Settings;

const ABOUT: &str =
    "The Zaqar / Cloud Queues API. The ranges are those of the node that served this document.";

pub(crate) fn document(settings: &Settings) -> Value {
    let mut paths = Map::new();
    for resource in resources() {
        let methods = resource.operations.iter().map(|(method, operation)| {
            let name = method.as_str().to_ascii_lowercase();
            (name, describe(&resource, method, *operation, settings))
        });
        paths.insert(resource.path.clone(), Map::from_iter(methods).into());
    }

    let mut shapes = schemas::components(&settings.limits);
    for (name, shape) in messages::components() {
        shapes[name] = shape;
    }

    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "Quorate",
            "version": env!("CARGO_PKG_VERSION"),
            "description": ABOUT,
        },
        "paths": paths,
        "components": {
            "schemas": shapes,
            "securitySchemes": {
                "token": {"type": "apiKey", "in": "header", "name": "X-Auth-Token"},
                "bearer": {"type": "http", "scheme": "bearer"},
            },
        },
    })
}

fn describe(
    resource: &Resource,
    method: &Method,
    operation: Operation,
    settings: &Settings,
) -> Value {
    let version = resource.version;
    let needs_token = operation.permission() != Permission::Nothing;
    let description = operations::describe(operation, version.unwrap_or(Version::V2), settings);
    let mut description = with_common_errors(description, resource, needs_token);
    if method == Method::HEAD {
        for response in description
            .responses
            .values_mut()
            .filter_map(Value::as_object_mut)
        {
            response.remove("content");
        }
    }

    let mut parameters = path_parameters(resource, &settings.limits);
    if let Some(version) = version {
        parameters.extend(header_parameters(version, operation, &settings.limits));
    }
    parameters.extend(description.parameters);

    let tag = version.map_or("node", |version| &version.root()[1..]);
    let mut described = json!({
        "operationId": operation_id(tag, resource, method, operation),
        "tags": [tag],
        "summary": description.summary,
        "parameters": parameters,
        "responses": description.responses,
    });
    if needs_token {
        let permission = if resource.is_for_admins() {
            Permission::Administer
        } else {
            operation.permission()
        };
        let roles = Role::all().filter(|role| role.allows(permission));
        described["x-roles"] = json!(Vec::from_iter(roles));
        // An open node needs neither.
        described["security"] = json!([{"token": []}, {"bearer": []}, {}]);
    }
    if let Some(body) = description.body {
        described["requestBody"] = body;
    }
    described
}

fn with_common_errors(
    description: Description,
    resource: &Resource,
    needs_token: bool,
) -> Description {
    let is_versioned = resource.version.is_some();
    let unauthorized = "The token is missing, unknown, expired or revoked";
    let forbidden = "The token's role does not allow this, a quota is used up, or the page of \
                     another site asks";
    let rate_limited = "The project's rate limit is reached; see Retry-After";
    let unavailable =
        "The node cannot serve the request now; see Retry-After and may_have_happened";

    description
        .common_error(400, "The request is malformed, or a value is out of range")
        .when(resource.path.contains('{'), |this| {
            this.common_error(404, "The path is no route")
        })
        .when(is_versioned, |this| {
            this.common_error(406, "Accept rules out JSON")
        })
        .when(needs_token, |this| {
            this.json(401, unauthorized, schemas::named("Unauthorized"))
        })
        .common_error(403, forbidden)
        .when(is_versioned, |this| this.common_error(429, rate_limited))
        .common_error(503, unavailable)
}

/// Unique, although an operation may have several routes in one version.
fn operation_id(tag: &str, resource: &Resource, method: &Method, operation: Operation) -> String {
    let mut id = format!("{}{operation:?}", tag.replace('.', "_"));
    if method == Method::HEAD {
        id += "Head";
    }
    if resource.path.contains("{project_id}") {
        id += "InProject";
    }
    if resource.path.contains("{file}") {
        id += "File";
    }
    id
}

fn header_parameters(version: Version, operation: Operation, limits: &Limits) -> [Value; 2] {
    let client_id = json!({
        "name": "Client-ID",
        "in": "header",
        "required": version.needs_client_id(operation),
        "schema": {"type": "string", "format": "uuid"},
    });
    let project_id = json!({
        "name": "X-Project-Id",
        "in": "header",
        "schema": schemas::project_id(limits),
    });
    [client_id, project_id]
}

fn path_parameters(resource: &Resource, limits: &Limits) -> Vec<Value> {
    let describe = |name| {
        let schema = match name {
            "project_id" => schemas::project_id(limits),
            "queue_name" => schemas::queue_name(resource.version.unwrap_or(Version::V2), limits),
            "node_id" => json!({"type": "integer", "minimum": 1}),
            _ => json!({"type": "string", "minLength": 1}),
        };
        json!({"name": name, "in": "path", "required": true, "schema": schema})
    };
    variable_names(&resource.path).map(describe).collect()
}
