//! Checks queue metadata. Keys that begin with an underscore are the server's: each is honoured or
//! refused.

use std::collections::HashMap;

use quorate_notify::{RETRY_POLICY, RetryPolicy};
use quorate_state_machine::metadata::*;
use quorate_state_machine::proto::{Metadata, MetadataEdit, MetadataEntry};

use super::json::{Json, Object};
use crate::Limits;
use crate::call::{Call, check_queue_name};
use crate::error::{ApiError, ApiResult, excerpt};
use crate::routes::Version;

/// The reserved keys, with the JSON that v2 shows while they are unset.
pub(crate) fn reserved_defaults(limits: &Limits) -> [(&'static str, String); 7] {
    [
        (DEFAULT_MESSAGE_TTL, limits.default_message_ttl.to_string()),
        (MAX_MESSAGES_POST_SIZE, limits.max_post_bytes.to_string()),
        (DEFAULT_MESSAGE_DELAY, "0".into()),
        (MAX_CLAIM_COUNT, "null".into()),
        (DEAD_LETTER_QUEUE, "null".into()),
        (DEAD_LETTER_QUEUE_MESSAGES_TTL, "null".into()),
        (ENABLE_ENCRYPT_MESSAGES, "false".into()),
    ]
}

fn is_reserved(key: &str) -> bool {
    key.starts_with('_')
}

/// The text to store for a key. `None` leaves a reserved key unset.
fn stored_value(key: &str, value: Json<'_>, call: &Call<'_>) -> ApiResult<Option<String>> {
    let limits = call.limits();
    let whole = |range| Ok(Some(value.whole(key, range)?.to_string()));
    match key {
        _ if !is_reserved(key) => Ok(Some(value.text().to_owned())),
        _ if value.is_null() => Ok(None),
        DEFAULT_MESSAGE_TTL | DEAD_LETTER_QUEUE_MESSAGES_TTL => whole(limits.message_ttl()),
        MAX_MESSAGES_POST_SIZE => whole(1..=limits.max_post_bytes),
        DEFAULT_MESSAGE_DELAY => whole(0..=limits.max_message_delay),
        MAX_CLAIM_COUNT => whole(1..=u32::MAX),
        DEAD_LETTER_QUEUE => {
            let name = value.string(key)?;
            check_queue_name(key, &name, Version::V2, limits)?;
            Ok(Some(format!("\"{name}\"")))
        }
        RETRY_POLICY => RetryPolicy::parse(&value.tree()?)
            .map(|_| Some(value.text().to_owned()))
            .map_err(ApiError::invalid),
        ENABLE_ENCRYPT_MESSAGES if value.boolean(key)? && call.app.security.keyring.is_empty() => {
            Err(ApiError::invalid(format!(
                "{key} is true, but the server has no key; see --encryption-key-file"
            )))
        }
        ENABLE_ENCRYPT_MESSAGES => Ok(Some(value.text().to_owned())),
        _ => Err(ApiError::invalid(format!(
            "the key {:?} is not supported; those that may begin with an underscore are {}, {RETRY_POLICY}",
            excerpt(key),
            reserved_defaults(limits).map(|(key, _)| key).join(", ")
        ))),
    }
}

pub(crate) fn parse(object: Object<'_>, call: &Call<'_>) -> ApiResult<Metadata> {
    let last_values: HashMap<&str, Json<'_>> = object
        .0
        .iter()
        .map(|(key, value)| (&**key, *value))
        .collect();
    let (mut unseen, mut entries) = (last_values, Vec::new());
    for (key, _) in &object.0 {
        let Some(value) = unseen.remove(&**key) else {
            continue;
        };
        if call.is_v1() && is_reserved(key) {
            return Err(ApiError::invalid(format!(
                "the key {:?} begins with an underscore, which v1 does not allow",
                excerpt(key)
            )));
        }
        entries.extend(stored_value(key, value, call)?.map(|value| MetadataEntry {
            key: key.to_string(),
            value,
        }));
    }
    Ok(Metadata { entries })
}

pub(crate) fn parse_patch(document: Json<'_>, call: &Call<'_>) -> ApiResult<Vec<MetadataEdit>> {
    let edit = |(index, change): (usize, Json<'_>)| {
        let what = format!("change {index} of the patch");
        let change = change.object(&what)?;
        let op = change.require("op", &what)?.string("op")?;
        let key = key_of_path(&change.require("path", &what)?.string("path")?)?;
        let value = match op.as_str() {
            "add" | "replace" => {
                let value = change
                    .get_even_null("value")
                    .ok_or_else(|| ApiError::invalid_body(format!("{what} has no \"value\"")))?;
                stored_value(&key, value, call)?
            }
            "remove" => None,
            _ => {
                return Err(ApiError::invalid_body(format!(
                    "op is {:?}, but must be add, replace or remove",
                    excerpt(&op)
                )));
            }
        };
        // Reserved keys always count as present.
        Ok(MetadataEdit {
            must_exist: op != "add" && !is_reserved(&key),
            key,
            value,
        })
    };
    document
        .array("the patch")?
        .into_iter()
        .enumerate()
        .map(edit)
        .collect()
}

fn key_of_path(path: &str) -> ApiResult<String> {
    let is_escaped = |key: &&str| {
        key.split('~')
            .skip(1)
            .all(|rest| rest.starts_with(['0', '1']))
    };
    let key = path
        .strip_prefix("/metadata/")
        .filter(|key| !key.is_empty() && !key.contains('/'))
        .filter(is_escaped);
    key.map(|key| key.replace("~1", "/").replace("~0", "~"))
        .ok_or_else(|| {
            ApiError::invalid_body(format!(
                "path is {:?}, but must be /metadata/KEY, with ~1 for a slash and ~0 for a tilde",
                excerpt(path)
            ))
        })
}
