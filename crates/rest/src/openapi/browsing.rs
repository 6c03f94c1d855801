//! The routes by which an operator looks into projects, queues and messages.

use quorate_service::{LONG_PAGE_LIMITS, PRIORITIES};
use serde_json::{Value, json};

use super::description::Description;
use super::schemas::*;
use crate::handlers::{ORDERS, SCOPES, SORT_KEYS};

/// The first is the default.
fn choice<T>(choices: &[(&str, T)]) -> Value {
    let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
    json!({"enum": names, "default": names[0]})
}

fn paged(summary: &'static str) -> Description {
    Description::new(summary)
        .query("marker", text(), "Where to go on. Take it from the link")
        .query("limit", whole(LONG_PAGE_LIMITS), "Items on the page")
}

pub(super) fn browse_messages() -> Description {
    let texts = || json!({"type": "object", "additionalProperties": text()});
    let only_if = |meaning| explained(json!({"const": true}), meaning);
    let until = "When its claim, its visibility timeout or its delay ends";
    let message = closed([
        ("id", text()),
        ("href", text()),
        ("state", json!({"enum": ["free", "claimed", "delayed"]})),
        ("until", explained(nullable(time()), until)),
        ("blocked?", only_if("It is behind another of its group")),
        ("group_is_tenant?", only_if("Its group orders nothing")),
        ("in_flight?", only_if("A receive of SQS hides it")),
        ("posted_at", time()),
        ("claim_count", count()),
        ("priority", whole(PRIORITIES)),
        ("group", nullable(text())),
        ("attributes", texts()),
        (
            "attribute_types?",
            explained(texts(), "Those from SQS that are not plain strings"),
        ),
        ("deliver_at", nullable(time())),
        ("error", nullable(text())),
        ("dead_letter?", named("DeadLetter")),
        ("ttl", count()),
        ("age", count()),
        ("body", json!({})),
    ]);

    paged("List messages by state, claiming none")
        .query(
            "state",
            choice(&SCOPES),
            "The dead ones are those in its dead-letter queue that came from it",
        )
        .json(
            200,
            "A page. Even an empty one may link to another",
            closed([
                ("queue", explained(nullable(text()), "Where they are")),
                ("links", named("Links")),
                ("messages", list(message)),
            ]),
        )
        .error(404, "There is no such queue")
}

pub(super) fn remove_message() -> Description {
    Description::new("Delete a message, whatever its state")
        .empty(204, "It was there, and is gone")
        .error(404, "There is no such queue or message")
}

pub(super) fn overview() -> Description {
    let queue = closed([
        ("name", text()),
        ("href", text()),
        ("dead_letter_queue", nullable(text())),
        ("stats", named("Summary")),
    ]);
    let totals = closed([
        ("queues", count()),
        ("free", count()),
        ("claimed", count()),
        ("delayed", count()),
        ("total", count()),
        ("bytes", count()),
        ("posted", count()),
        ("deleted", count()),
        ("expired", count()),
        ("dead_lettered", count()),
    ]);

    paged("List the project's queues with their counts, in any order")
        .query("sort", choice(&SORT_KEYS), "Ties go by name")
        .query("order", choice(&ORDERS), "The direction")
        .query("name", text(), "Only names that contain this, in any case")
        .query("with_totals", flag(), "Add up all the queues that match")
        .json(
            200,
            "A page",
            closed([
                ("count", explained(count(), "All of the project's queues")),
                ("links", named("Links")),
                ("queues", list(queue)),
                ("totals?", totals),
            ]),
        )
}

pub(super) fn list_projects() -> Description {
    let project = closed([
        ("id", text()),
        ("href", text()),
        ("queues", count()),
        ("bytes", explained(count(), "Its messages' bodies")),
        ("stored_bytes", explained(count(), "What its quota counts")),
    ]);
    paged("List the projects that store anything").json(
        200,
        "A page",
        closed([("links", named("Links")), ("projects", list(project))]),
    )
}
