//! Reads a queue's metadata, and patches to it.

use std::collections::HashMap;

use quorate_service::metadata::{Kind, is_reserved, kind_of_reserved};
use quorate_service::{Caller, excerpt};
use quorate_state_machine::proto::{Metadata, MetadataEdit, MetadataEntry};

use super::json::Json;
use crate::error::{ApiError, ApiResult};
use crate::routes::Version;

/// A key that is given twice has the place of its first value, and the text of its last.
pub(crate) fn parse(
    document: Json<'_>,
    version: Version,
    caller: &Caller<'_>,
) -> ApiResult<Metadata> {
    let object = document.object("the metadata")?;
    let mut last_values: HashMap<_, _> = object.fields().collect();

    let mut entries = Vec::new();
    for (key, _) in object.fields() {
        let Some(value) = last_values.remove(key) else {
            continue;
        };
        if version == Version::V1 && is_reserved(key) {
            let key = excerpt(key);
            return Err(ApiError::invalid(format!(
                "the key {key:?} begins with an underscore, which v1 does not allow"
            )));
        }
        if let Some(value) = stored_value(key, value, caller)? {
            entries.push(MetadataEntry {
                key: key.to_owned(),
                value,
            });
        }
    }
    Ok(Metadata { entries })
}

pub(crate) fn parse_patch(document: Json<'_>, caller: &Caller<'_>) -> ApiResult<Vec<MetadataEdit>> {
    let changes = document.array("the patch")?.into_iter().enumerate();
    changes
        .map(|(index, change)| parse_change(index, change, caller))
        .collect()
}

fn parse_change(index: usize, change: Json<'_>, caller: &Caller<'_>) -> ApiResult<MetadataEdit> {
    let what = format!("change {index} of the patch");
    let change = change.object(&what)?;
    let op = change.require("op", &what)?.string("op")?;
    let path = change.require("path", &what)?.string("path")?;
    let key = key_of_path(&path)?;

    let value = match op.as_str() {
        "add" | "replace" => {
            let missing = || ApiError::invalid_body(format!("{what} has no \"value\""));
            let value = change.get_even_null("value").ok_or_else(missing)?;
            stored_value(&key, value, caller)?
        }
        "remove" => None,
        _ => {
            let problem = format!(
                "op is {:?}, but must be add, replace or remove",
                excerpt(&op)
            );
            return Err(ApiError::invalid_body(problem));
        }
    };

    // Reserved keys always count as present.
    let must_exist = op != "add" && !is_reserved(&key);
    Ok(MetadataEdit {
        must_exist,
        key,
        value,
    })
}

/// The text to store for a key. `None` leaves a reserved key unset.
fn stored_value(key: &str, value: Json<'_>, caller: &Caller<'_>) -> ApiResult<Option<String>> {
    if !is_reserved(key) {
        return Ok(Some(value.text().to_owned()));
    }
    if value.is_null() {
        return Ok(None);
    }

    // Numbers and names are stored in their plainest spelling, which the state machine reads.
    let text = match kind_of_reserved(key, caller.limits())? {
        Kind::Whole(range) => value.whole(key, range)?.to_string(),
        Kind::QueueName => serde_json::Value::from(value.string(key)?).to_string(),
        Kind::RetryPolicy => value.tree().map(|_| value.text().to_owned())?,
        Kind::Encryption | Kind::Flag => value.boolean(key)?.to_string(),
    };
    caller.check_metadata_entry(key, &text)?;
    Ok(Some(text))
}

/// The path is a JSON Pointer to one key.
fn key_of_path(path: &str) -> ApiResult<String> {
    let is_one_key = |key: &&str| {
        let mut after_tildes = key.split('~').skip(1);
        !key.is_empty()
            && !key.contains('/')
            && after_tildes.all(|rest| rest.starts_with(['0', '1']))
    };
    match path.strip_prefix("/metadata/").filter(is_one_key) {
        Some(key) => Ok(key.replace("~1", "/").replace("~0", "~")),
        None => Err(ApiError::invalid_body(format!(
            "path is {:?}, but must be /metadata/KEY, with ~1 for a slash and ~0 for a tilde",
            excerpt(path)
        ))),
    }
}
