//! The shapes of requests and replies.

use std::ops::RangeInclusive;

use quorate_service::Limits;
use quorate_service::sqs_limits::NAME_CHARS_MAX;
use serde_json::{Map, Value, json};

use crate::routes::Version;

pub(super) fn named(name: &str) -> Value {
    json!({"$ref": format!("#/components/schemas/{name}")})
}

pub(super) fn text() -> Value {
    json!({"type": "string"})
}

pub(super) fn text_of_up_to(length_max: u32) -> Value {
    json!({"type": "string", "minLength": 1, "maxLength": length_max})
}

pub(super) fn time() -> Value {
    json!({"type": "string", "format": "date-time"})
}

pub(super) fn flag() -> Value {
    json!({"type": "boolean"})
}

pub(super) fn count() -> Value {
    json!({"type": "integer", "minimum": 0})
}

pub(super) fn whole(range: RangeInclusive<u32>) -> Value {
    json!({"type": "integer", "minimum": range.start(), "maximum": range.end()})
}

pub(super) fn list(items: Value) -> Value {
    json!({"type": "array", "items": items})
}

pub(super) fn list_of_up_to(count_max: u32, items: Value) -> Value {
    json!({"type": "array", "items": items, "minItems": 1, "maxItems": count_max})
}

pub(super) fn nullable(schema: Value) -> Value {
    json!({"anyOf": [schema, {"type": "null"}]})
}

pub(super) fn explained(mut schema: Value, description: &str) -> Value {
    schema["description"] = description.into();
    schema
}

/// A request's object, whose unknown fields are ignored. A name that ends in `?` is optional.
pub(super) fn open<const N: usize>(fields: [(&str, Value); N]) -> Value {
    let required: Vec<_> = fields
        .iter()
        .map(|(name, _)| *name)
        .filter(|name| !name.ends_with('?'))
        .collect();
    let properties = Map::from_iter(
        fields
            .into_iter()
            .map(|(name, schema)| (name.trim_end_matches('?').to_owned(), schema)),
    );
    json!({"type": "object", "properties": properties, "required": required})
}

/// A reply's object, which has no other fields.
pub(super) fn closed<const N: usize>(fields: [(&str, Value); N]) -> Value {
    let mut schema = open(fields);
    schema["additionalProperties"] = false.into();
    schema
}

pub(super) fn project_id(limits: &Limits) -> Value {
    text_of_up_to(limits.max_project_id_length)
}

pub(super) fn queue_name(version: Version, limits: &Limits) -> Value {
    let pattern = if version == Version::V1 {
        r"^[A-Za-z0-9_-]+(\.fifo)?$"
    } else {
        "^[A-Za-z0-9_.-]+$"
    };
    let length_max = limits.max_queue_name_length;
    let mut schema = text_of_up_to(length_max.max(NAME_CHARS_MAX as u32));
    schema["pattern"] = pattern.into();

    let meaning = format!(
        "Only a queue that exists may have a name of over {length_max} characters, or in v1 a dot"
    );
    explained(schema, &meaning)
}

pub(super) fn components(limits: &Limits) -> Value {
    let end = closed([("href", text()), ("age", count()), ("created", time())]);
    let stats = closed([
        ("free", count()),
        ("claimed", count()),
        (
            "delayed?",
            explained(count(), "In v2 with detailed=true. They also count as free"),
        ),
        ("total", count()),
        ("oldest?", end.clone()),
        ("newest?", end),
    ]);
    let node = closed([
        ("id", count()),
        ("address", text()),
        ("role", json!({"enum": ["leader", "follower", "learner"]})),
        ("problem", nullable(text())),
        ("applied_index", nullable(count())),
        ("lag", nullable(count())),
        ("clock_skew_ms", json!({"type": "integer"})),
        ("disk_low", flag()),
        ("disk_hung", flag()),
        ("disk_slow", flag()),
        ("disk_problem", nullable(text())),
        ("release", nullable(text())),
        ("version_max", nullable(count())),
    ]);
    let step = closed([
        ("succeeded", flag()),
        ("seconds", json!({"type": "number"})),
        ("ref", json!({"type": "null"})),
    ]);
    let link = closed([("rel", json!({"const": "next"})), ("href", text())]);

    Value::from_iter([
        (
            "Error",
            closed([
                ("title", text()),
                ("description", text()),
                ("may_have_happened?", flag()),
            ]),
        ),
        (
            "Unauthorized",
            closed([(
                "error",
                closed([("code", count()), ("title", text()), ("message", text())]),
            )]),
        ),
        (
            "Token",
            closed([
                ("id", text()),
                ("project", text()),
                ("role", text()),
                ("description", text()),
                ("created", text()),
                ("expires", nullable(text())),
                (
                    "made_by?",
                    explained(text(), "The id of the token that made it"),
                ),
                ("sqs?", explained(flag(), "Whether it has keys for SQS")),
                ("token?", text()),
                ("access_key_id?", text()),
                ("secret_access_key?", text()),
            ]),
        ),
        (
            "Links",
            json!({"type": "array", "maxItems": 1, "items": link}),
        ),
        ("Metadata", json!({"type": "object"})),
        (
            "NewMetadata",
            open([
                (
                    "_default_message_ttl?",
                    nullable(whole(limits.message_ttl())),
                ),
                (
                    "_max_messages_post_size?",
                    nullable(whole(1..=limits.max_post_bytes)),
                ),
                (
                    "_default_message_delay?",
                    nullable(whole(0..=limits.max_message_delay)),
                ),
                ("_max_claim_count?", nullable(whole(1..=u32::MAX))),
                (
                    "_dead_letter_queue?",
                    nullable(queue_name(Version::V2, limits)),
                ),
                (
                    "_dead_letter_queue_messages_ttl?",
                    nullable(whole(limits.message_ttl())),
                ),
                ("_dead_letter_on_expiry?", nullable(flag())),
                ("_retry_policy?", nullable(json!({"type": "object"}))),
                ("_enable_encrypt_messages?", nullable(flag())),
            ]),
        ),
        (
            "Summary",
            closed([
                ("free", count()),
                ("claimed", count()),
                ("delayed", count()),
                ("total", count()),
                ("bytes", count()),
                ("oldest_age", nullable(count())),
                ("posted", count()),
                ("deleted", count()),
                ("expired", count()),
                ("dead_lettered", count()),
            ]),
        ),
        (
            "Subscription",
            closed([
                ("id", text()),
                ("source", text()),
                ("subscriber", text()),
                ("ttl", count()),
                ("age", count()),
                ("options", json!({"type": "object"})),
                ("confirmed", flag()),
                (
                    "status?",
                    closed([
                        ("backlog", count()),
                        ("dropped", count()),
                        ("last_success", nullable(time())),
                        (
                            "last_error",
                            nullable(closed([("time", time()), ("text", text())])),
                        ),
                    ]),
                ),
            ]),
        ),
        ("Stats", closed([("messages", stats)])),
        (
            "Health",
            closed([
                ("storage_reachable", flag()),
                (
                    "operation_status",
                    json!({"type": "object", "additionalProperties": step}),
                ),
            ]),
        ),
        (
            "Cluster",
            closed([
                ("leader", nullable(count())),
                ("nodes", list(node)),
                ("node_id", count()),
                ("cluster_id", nullable(text())),
                ("term", count()),
                ("log_first_index", count()),
                ("log_last_index", nullable(count())),
                ("version", nullable(count())),
            ]),
        ),
    ])
}
