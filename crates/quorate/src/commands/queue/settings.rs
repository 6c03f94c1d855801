//! `quorate queue create`, `show` and `set`: a queue's metadata.

use std::collections::BTreeMap;

use anyhow::ensure;
use http::{HeaderValue, StatusCode};
use quorate_state_machine::metadata::{DEAD_LETTER_ON_EXPIRY, DEAD_LETTER_QUEUE, MAX_CLAIM_COUNT};
use serde::Serialize;
use serde_json::value::RawValue;
use serde_json::{Map, Value, json};

use super::counts::{Stats, fetch_stats};
use crate::commands::common::{Common, Whole};
use crate::output::{self, json_in_one_line, printable};
use crate::remote::queue_path;

const JSON_PATCH: &str = "application/openstack-messaging-v2.0-json-patch";
const POLICY_KEYS: [&str; 3] = [DEAD_LETTER_QUEUE, MAX_CLAIM_COUNT, DEAD_LETTER_ON_EXPIRY];
const FAILURES_STAY: &str = "a message that keeps failing is tried until it expires";
const EXPIRED_ARE_DROPPED: &str = "expired messages are dropped";

/// The values are kept as text, since they may be any JSON, such as a number of 30 digits.
type Metadata = BTreeMap<String, Box<RawValue>>;

#[derive(Serialize)]
struct CreateReport<'a> {
    created: bool,
    name: &'a str,
}

pub async fn create(
    name: &str,
    metadata: Map<String, Value>,
    common: &Common,
) -> anyhow::Result<()> {
    let mut client = common.remote.client()?;
    let request = client.put(queue_path(name)).json_body(&metadata);
    let created = request.send_with_failover().await?.status == StatusCode::CREATED;
    ensure!(
        created || metadata.is_empty(),
        "the queue {name} exists, and has kept its metadata; `quorate queue set` changes that"
    );

    if let Some(warning) = dead_letter_warning(&metadata) {
        output::note(format_args!("warning: {warning}"));
    }

    let text = match created {
        true => format!("Created {name}."),
        false => format!("{name} exists."),
    };
    common.report(&CreateReport { created, name }, text)
}

#[derive(Serialize)]
struct ShowReport<'a> {
    metadata: &'a Metadata,
    name: &'a str,
    stats: &'a Whole<Stats>,
}

pub async fn show(name: &str, common: &Common) -> anyhow::Result<()> {
    let mut client = common.remote.client()?;
    let stats = fetch_stats(&mut client, name).await?;
    let reply = client.get(queue_path(name)).send_with_failover().await?;
    let metadata: Metadata = reply.parse()?;
    if common.json {
        return output::json(&ShowReport {
            metadata: &metadata,
            name,
            stats: &stats,
        });
    }

    let name = printable(name);
    output::line(format_args!("{name} has {}\n", stats.known.describe()))?;
    let rows = metadata
        .iter()
        .map(|(key, value)| [key.clone(), json_in_one_line(value.get())]);
    output::table(["SETTING", "VALUE"], rows)?;
    warn_of_half_a_policy(&metadata);
    Ok(())
}

#[derive(Serialize)]
struct SetReport<'a> {
    metadata: &'a Metadata,
    name: &'a str,
}

/// All of the changes are made, or none.
pub async fn set(
    name: &str,
    entries: &[(String, Value)],
    removed_keys: &[String],
    common: &Common,
) -> anyhow::Result<()> {
    let path_of = |key: &str| format!("/metadata/{}", key.replace('~', "~0").replace('/', "~1"));
    let mut patch = Vec::new();
    for (key, value) in entries {
        ensure!(
            !removed_keys.contains(key),
            "{key:?} is both set and removed; nothing was changed"
        );
        patch.push(json!({"op": "add", "path": path_of(key), "value": value}));
    }
    for key in removed_keys {
        patch.push(json!({"op": "remove", "path": path_of(key)}));
    }

    let mut client = common.remote.client()?;
    let request = client
        .patch(queue_path(name))
        .header("content-type", HeaderValue::from_static(JSON_PATCH))
        .json_body(&patch);
    let metadata: Metadata = request.send_with_failover().await?.parse()?;
    // A reserved key that is set to null may be left out.
    let is_shown = |(key, value): &(String, Value)| value.is_null() || metadata.contains_key(key);
    ensure!(
        entries.iter().all(is_shown),
        "the reply is not what a Quorate node would send: it lacks the new keys"
    );
    warn_of_half_a_policy(&metadata);

    let report = SetReport {
        metadata: &metadata,
        name,
    };
    common.report(&report, format_args!("Changed {name}."))
}

fn warn_of_half_a_policy(metadata: &Metadata) {
    let entry = |key: &str| {
        let value = serde_json::from_str(metadata.get(key)?.get()).ok()?;
        Some((key.to_owned(), value))
    };
    let policy = POLICY_KEYS.into_iter().filter_map(entry).collect();
    if let Some(warning) = dead_letter_warning(&policy) {
        output::note(format_args!("warning: {warning}"));
    }
}

/// The API accepts half of a dead-letter policy, as Zaqar does, though it does nothing. The
/// console's `queue.js` has the same rule.
fn dead_letter_warning(metadata: &Map<String, Value>) -> Option<String> {
    let is_set = |key| metadata.get(key).is_some_and(|value| !value.is_null());
    let has_queue = is_set(DEAD_LETTER_QUEUE);
    let has_maximum = is_set(MAX_CLAIM_COUNT);
    let moves_expired = metadata.get(DEAD_LETTER_ON_EXPIRY) == Some(&Value::Bool(true));

    let (set, missing, result) = match (has_queue, has_maximum, moves_expired) {
        (false, true, _) => (MAX_CLAIM_COUNT, DEAD_LETTER_QUEUE, FAILURES_STAY),
        (true, false, false) => (DEAD_LETTER_QUEUE, MAX_CLAIM_COUNT, FAILURES_STAY),
        (false, false, true) => (
            DEAD_LETTER_ON_EXPIRY,
            DEAD_LETTER_QUEUE,
            EXPIRED_ARE_DROPPED,
        ),
        _ => return None,
    };
    Some(format!("{set} is set without {missing}, so {result}"))
}
