//! The OpenAPI document, made from the table of routes and this node's limits.

mod operations;
mod schemas;

use http::Method;
use quorate_auth::{Permission, Role};
use serde_json::{Map, Value, json};

use crate::routes::{Operation, Resource, Version, resources};
use crate::{Limits, Settings};

/// One operation in one version.
#[derive(Default)]
struct Description {
    summary: &'static str,
    parameters: Vec<Value>,
    body: Option<Value>,
    responses: Map<String, Value>,
}

impl Description {
    fn new(summary: &'static str) -> Self {
        Self {
            summary,
            ..Self::default()
        }
    }

    fn when(self, condition: bool, add: impl FnOnce(Self) -> Self) -> Self {
        if condition { add(self) } else { self }
    }

    fn query(mut self, name: &str, schema: Value, description: &str) -> Self {
        self.parameters
            .push(json!({"name": name, "in": "query", "explode": false, "schema": schema, "description": description}));
        self
    }

    fn idempotent(mut self) -> Self {
        let (schema, description) = (
            json!({"type": "string", "minLength": 1, "maxLength": 255}),
            "A repeat gets the first answer",
        );
        self.parameters
            .push(json!({"name": "Idempotency-Key", "in": "header", "schema": schema, "description": description}));
        self.error(
            409,
            "The Idempotency-Key has been used for a different request",
        )
    }

    fn body(self, required: bool, schema: Value) -> Self {
        self.typed_body("application/json", required, schema)
    }

    fn typed_body(mut self, media_type: &str, required: bool, schema: Value) -> Self {
        self.body =
            Some(json!({"required": required, "content": {media_type: {"schema": schema}}}));
        self
    }

    fn empty(mut self, status: u16, description: &str) -> Self {
        self.responses
            .insert(status.to_string(), json!({"description": description}));
        self
    }

    fn json(self, status: u16, description: &str, schema: Value) -> Self {
        self.typed(status, description, "application/json", schema)
    }

    fn typed(mut self, status: u16, description: &str, media_type: &str, schema: Value) -> Self {
        self.responses.insert(
            status.to_string(),
            json!({"description": description, "content": {media_type: {"schema": schema}}}),
        );
        self
    }

    fn error(self, status: u16, description: &str) -> Self {
        self.json(status, description, schemas::named("Error"))
    }

    /// For the errors that any route can give, unless it has more to say of them.
    fn common_error(self, status: u16, description: &str) -> Self {
        let is_new = !self.responses.contains_key(&status.to_string());
        self.when(is_new, |this| this.error(status, description))
    }
}

pub(crate) fn document(settings: &Settings) -> Value {
    let mut paths = Map::new();
    for resource in resources() {
        let methods = resource.operations.iter().map(|(method, operation)| {
            (
                method.as_str().to_ascii_lowercase(),
                describe(&resource, method, *operation, settings),
            )
        });
        paths.insert(resource.path.clone(), Map::from_iter(methods).into());
    }
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "Quorate",
            "version": env!("CARGO_PKG_VERSION"),
            "description": "The Zaqar / Cloud Queues API. The ranges are those of the node that served this document.",
        },
        "paths": paths,
        "components": {
            "schemas": schemas::components(&settings.limits),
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
    let (version, is_guarded) = (
        resource.version,
        operation.permission() != Permission::Nothing,
    );
    let mut description = operations::describe(operation, version.unwrap_or(Version::V2), settings)
        .common_error(400, "The request is malformed, or a value is out of range")
        .when(resource.path.contains('{'), |this| this.common_error(404, "The path is no route"))
        .when(version.is_some(), |this| this.common_error(406, "Accept rules out JSON"))
        .when(is_guarded, |this| {
            this.json(401, "The token is missing, unknown, expired or revoked", schemas::named("Unauthorized"))
        })
        .common_error(403, "The token's role does not allow this, a quota is used up, or the page of another site asks")
        .when(version.is_some(), |this| this.common_error(429, "The project's rate limit is reached; see Retry-After"))
        .common_error(503, "The node cannot serve the request now; see Retry-After and may_have_happened");
    if method == Method::HEAD {
        description
            .responses
            .values_mut()
            .filter_map(Value::as_object_mut)
            .for_each(|response| drop(response.remove("content")));
    }
    let mut parameters = path_parameters(resource, &settings.limits);
    if let Some(version) = version {
        let client_id = json!({"type": "string", "format": "uuid"});
        parameters.push(json!({"name": "Client-ID", "in": "header", "required": operation.needs_client_id(version), "schema": client_id}));
        parameters
            .push(json!({"name": "X-Project-Id", "in": "header", "schema": schemas::project_id(&settings.limits)}));
    }
    parameters.extend(description.parameters);
    let tag = version.map_or("node", |version| &version.root()[1..]);
    let variants = [("{project_id}", "InProject"), ("{file}", "File")];
    let in_path = variants
        .iter()
        .find(|(variable, _)| resource.path.contains(variable))
        .map_or("", |(_, suffix)| suffix);
    let head = if method == Method::HEAD { "Head" } else { "" };
    let mut described = json!({
        "operationId": format!("{}{operation:?}{head}{in_path}", tag.replace('.', "_")),
        "tags": [tag],
        "summary": description.summary,
        "parameters": parameters,
        "responses": description.responses,
    });
    if is_guarded {
        // An open node needs neither.
        described["security"] = json!([{"token": []}, {"bearer": []}, {}]);
        described["x-roles"] = json!(Vec::from_iter(
            Role::all().filter(|role| role.allows(operation.permission()))
        ));
    }
    if let Some(body) = description.body {
        described["requestBody"] = body;
    }
    described
}

fn path_parameters(resource: &Resource, limits: &Limits) -> Vec<Value> {
    let names = resource
        .path
        .split('/')
        .filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}'));
    let describe = |name| {
        let schema = match name {
            "project_id" => schemas::project_id(limits),
            "queue_name" => schemas::queue_name(resource.version.unwrap_or(Version::V2), limits),
            "node_id" => json!({"type": "integer", "minimum": 1}),
            _ => json!({"type": "string", "minLength": 1}),
        };
        json!({"name": name, "in": "path", "required": true, "schema": schema})
    };
    names.map(describe).collect()
}
