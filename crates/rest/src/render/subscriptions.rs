//! A subscription, as a reply shows it.

use quorate_service::Subscription;
use quorate_state_machine::{SubscriptionId, SubscriptionStatus};
use serde::Serialize;
use serde_json::{Map, Value};

use super::details::rfc_3339;

#[derive(Serialize)]
pub(crate) struct Rendered<'a> {
    age: u64,
    confirmed: bool,
    id: String,
    options: Map<String, Value>,
    source: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    status: Option<Status>,
    subscriber: String,
    ttl: u32,
}

#[derive(Serialize)]
struct Status {
    backlog: u64,
    dropped: u64,
    last_success: Option<String>,
    last_error: Option<LastError>,
}

#[derive(Serialize)]
struct LastError {
    time: String,
    text: String,
}

impl<'a> Rendered<'a> {
    pub fn new(queue_name: &'a str, subscription: Subscription, with_status: bool) -> Self {
        let options = subscription.shown_options();
        let Subscription {
            record,
            age_s,
            status,
        } = subscription;
        Self {
            age: age_s,
            confirmed: record.confirmed,
            id: SubscriptionId(record.id).to_string(),
            options,
            source: queue_name,
            status: with_status.then(|| status.into()),
            subscriber: record.subscriber,
            ttl: record.ttl_s,
        }
    }
}

impl From<SubscriptionStatus> for Status {
    fn from(status: SubscriptionStatus) -> Self {
        let last = status.deliveries;
        Self {
            backlog: status.backlog,
            dropped: last.dropped,
            last_success: last.last_success_unix_ms.map(rfc_3339),
            last_error: last.last_error_unix_ms.map(|unix_ms| LastError {
                time: rfc_3339(unix_ms),
                text: last.last_error,
            }),
        }
    }
}
