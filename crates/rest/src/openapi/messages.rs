//! The shapes of messages, as they are posted and as they are shown.

use quorate_service::{ATTRIBUTE_NAME_CHARS_MAX, ATTRIBUTES_MAX, DELIVER_IN_S, Limits, PRIORITIES};
use serde_json::{Value, json};

use super::schemas::*;
use crate::routes::Version;

pub(super) fn message(version: Version) -> Value {
    named(match version {
        Version::V1 => "MessageV1",
        Version::V1_1 => "MessageV1_1",
        Version::V2 => "Message",
    })
}

pub(super) fn message_collection(version: Version) -> Value {
    if version == Version::V1 {
        list(message(version))
    } else {
        closed([("messages", list(message(version)))])
    }
}

pub(super) fn popped_message(version: Version) -> Value {
    named(match version {
        Version::V2 => "PoppedMessage",
        _ => "PoppedMessageV1_1",
    })
}

pub(super) fn post_body(version: Version, limits: &Limits) -> Value {
    let body = ("body", json!({}));
    let ttl = whole(limits.message_ttl());
    let message = match version {
        Version::V1 => {
            return list_of_up_to(limits.v1_max_post_messages, open([body, ("ttl", ttl)]));
        }
        Version::V1_1 => open([body, ("ttl?", nullable(ttl))]),
        Version::V2 => new_message(limits),
    };
    open([(
        "messages",
        json!({"type": "array", "items": message, "minItems": 1}),
    )])
}

fn new_message(limits: &Limits) -> Value {
    let optional = |schema, description| explained(nullable(schema), description);
    let message = open([
        ("body", json!({})),
        (
            "ttl?",
            optional(
                whole(limits.message_ttl()),
                "Seconds to live. With a schedule, from when it is due",
            ),
        ),
        (
            "delay?",
            optional(
                whole(limits.message_delay()),
                "Counts only if the queue's _default_message_delay is above 0",
            ),
        ),
        (
            "deliver_in?",
            optional(whole(DELIVER_IN_S), "Seconds until it can be claimed"),
        ),
        (
            "deliver_at?",
            optional(
                time(),
                "When it can be claimed, at most 365 days ahead. The past means now",
            ),
        ),
        (
            "priority?",
            optional(
                whole(PRIORITIES),
                "Higher is claimed first. The default is 4",
            ),
        ),
        (
            "attributes?",
            optional(attributes(), "Shown with detailed=true"),
        ),
        (
            "attribute_types?",
            optional(
                attributes(),
                "SQS's types of the attributes that are not plain strings: Number or Binary",
            ),
        ),
        (
            "group?",
            optional(
                text_of_up_to(limits.max_group_length),
                "A group's messages are claimed in order",
            ),
        ),
    ]);
    explained(
        message,
        "It may have only one of delay, deliver_in and deliver_at",
    )
}

fn attributes() -> Value {
    json!({
        "type": "object",
        "maxProperties": ATTRIBUTES_MAX,
        "propertyNames": text_of_up_to(ATTRIBUTE_NAME_CHARS_MAX as u32),
        "additionalProperties": text(),
    })
}

/// The named shapes that the functions above refer to.
pub(super) fn components() -> [(&'static str, Value); 6] {
    let in_v1 = closed([
        ("href", text()),
        ("ttl", count()),
        ("age", count()),
        ("body", json!({})),
    ]);
    let read = closed([
        ("id", text()),
        ("href", text()),
        ("ttl", count()),
        ("age", count()),
        ("checksum?", text()),
        ("body", json!({})),
    ]);
    let popped = closed([
        ("id", text()),
        ("claim_id", json!({"type": "null"})),
        ("claim_count", count()),
        ("ttl", count()),
        ("age", count()),
        ("checksum?", text()),
        ("body", json!({})),
    ]);
    let dead_letter = closed([
        ("queue", explained(text(), "Where it came from")),
        (
            "reason",
            json!({"enum": ["max_claim_count", "expired", "rejected"]}),
        ),
        (
            "at",
            explained(nullable(time()), "Null if an older release moved it"),
        ),
        ("claim_count", explained(count(), "Its tries in that queue")),
        ("error", nullable(text())),
    ]);

    let mut detailed = with_details(read.clone());
    detailed["properties"]["in_flight"] = explained(
        json!({"const": true}),
        "With detailed=true: only while a receive of SQS hides it",
    );

    [
        ("MessageV1", in_v1),
        ("MessageV1_1", read),
        ("Message", detailed),
        ("PoppedMessageV1_1", popped.clone()),
        ("PoppedMessage", with_details(popped)),
        ("DeadLetter", dead_letter),
    ]
}

/// Adds the optional keys that `detailed=true` asks for.
fn with_details(mut message: Value) -> Value {
    let details = [
        ("claim_count", count(), "1 in its first claim"),
        ("priority", whole(PRIORITIES), "as posted"),
        ("group", nullable(text()), "as posted"),
        ("attributes", attributes(), "as posted"),
        (
            "deliver_at",
            nullable(time()),
            "null unless it was scheduled",
        ),
        ("error", nullable(text()), "the last that a release gave"),
        ("dead_letter", named("DeadLetter"), "only on a dead letter"),
    ];

    for (key, schema, meaning) in details {
        // A popped message has its claim_count without being asked.
        let property = &mut message["properties"][key];
        if property.is_null() {
            *property = explained(schema, &format!("With detailed=true: {meaning}"));
        }
    }
    message
}
