//! The statuses with which a node says that it did what a command asked.
//!
//! Anything else comes from another server, such as a proxy that answers 200 with its login page.
//! `Remote::client` holds every request to this table, so no command has to look for itself.

use http::{Method, StatusCode};

const OK: StatusCode = StatusCode::OK;
const CREATED: StatusCode = StatusCode::CREATED;
const ACCEPTED: StatusCode = StatusCode::ACCEPTED;
const NO_CONTENT: StatusCode = StatusCode::NO_CONTENT;

/// `target` is a path, perhaps with a query. A write that is not listed never succeeds.
pub fn expected_statuses(method: &Method, target: &str) -> &'static [StatusCode] {
    let (path, _query) = target.split_once('?').unwrap_or((target, ""));
    let segments: Vec<_> = path.split('/').skip(1).collect();

    match (method.as_str(), &segments[..]) {
        ("GET", _) => &[OK],
        ("HEAD" | "DELETE", _) => &[NO_CONTENT],

        ("PUT", ["v2", "queues", _]) => &[CREATED, NO_CONTENT],
        ("PATCH", ["v2", "queues", _]) => &[OK],
        ("PATCH", ["v2", "queues", _, "claims", _]) => &[NO_CONTENT],
        ("POST", ["v2", "queues", _, "messages" | "subscriptions"]) => &[CREATED],
        ("POST", ["v2", "queues", _, "claims"]) => &[CREATED, NO_CONTENT],
        ("POST", ["v2", "queues", _, "purge"]) => &[NO_CONTENT],
        ("POST", ["v2", "queues", _, "redrive"]) => &[OK],

        ("PUT", ["admin", "cluster", "nodes", _]) => &[ACCEPTED, NO_CONTENT],
        ("POST", ["admin", "cluster", "leader"]) => &[NO_CONTENT],
        ("POST", ["admin", "tokens"]) => &[CREATED],
        _ => &[],
    }
}
