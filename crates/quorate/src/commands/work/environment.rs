//! The variables that tell a job about its message.
//!
//! Attributes come from whoever posts. So they only ever set names with our prefix, and nothing in
//! them can make `exec` fail.

use std::collections::BTreeMap;

use serde_json::json;
use tokio::process::Command;

use super::claim::Message;
use crate::output;

const ATTEMPT: &str = "QUORATE_ATTEMPT";
const ATTRIBUTE_PREFIX: &str = "QUORATE_ATTRIBUTE_";
/// Of the attributes as JSON. Linux starts no program with a variable of over 128 KiB, and older
/// macOS none with over 256 KiB in all.
const ATTRIBUTES_BYTES_MAX: usize = 64 << 10;

type Attributes<'a> = BTreeMap<&'a str, &'a str>;

pub fn describe_message(command: &mut Command, queue: &str, message: &Message) {
    // A worker that was started by a job must not pass on what that job was told.
    for (name, _) in std::env::vars_os() {
        if name == ATTEMPT || name.to_string_lossy().starts_with(ATTRIBUTE_PREFIX) {
            command.env_remove(name);
        }
    }

    command.env("QUORATE_QUEUE", queue);
    command.env("QUORATE_MESSAGE_ID", &message.id);
    if let Some(attempt) = message.claim_count {
        command.env(ATTEMPT, attempt.to_string());
    }

    let attributes = attributes_that_fit(message);
    command.env("QUORATE_ATTRIBUTES", json!(attributes).to_string());
    command.envs(own_variables(&attributes));
}

/// Leaves out the largest, if it must, and says so.
fn attributes_that_fit(message: &Message) -> Attributes<'_> {
    let mut by_size = Vec::new();
    for (name, value) in &message.attributes {
        let json_bytes = json!({name: value}).to_string().len();
        by_size.push((json_bytes, name, value));
    }
    by_size.sort_unstable();

    let mut attributes = Attributes::new();
    let mut total_bytes = 0;
    for (json_bytes, name, value) in by_size {
        total_bytes += json_bytes;
        if total_bytes <= ATTRIBUTES_BYTES_MAX {
            attributes.insert(name, value);
        } else {
            output::note(format_args!(
                "the attribute {name:?} of {} is left out: a job gets at most \
                 {ATTRIBUTES_BYTES_MAX} bytes of attributes",
                message.id
            ));
        }
    }
    attributes
}

/// Attributes that would share a variable get none, so that neither can pass for the other.
fn own_variables<'a>(attributes: &Attributes<'a>) -> Vec<(String, &'a str)> {
    let mut values_by_variable = BTreeMap::<String, Vec<&str>>::new();
    for (name, value) in attributes {
        if let Some(variable) = variable_for(name) {
            values_by_variable.entry(variable).or_default().push(value);
        }
    }

    values_by_variable
        .into_iter()
        .filter_map(|(variable, values)| match values[..] {
            [value] if !value.contains('\0') => Some((variable, value)),
            _ => None,
        })
        .collect()
}

/// `trace-id` has `QUORATE_ATTRIBUTE_TRACE_ID`. `None` if a shell could not name the variable.
fn variable_for(name: &str) -> Option<String> {
    let suffix = name.to_ascii_uppercase().replace(['-', '.'], "_");
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'_';
    suffix
        .bytes()
        .all(is_plain)
        .then(|| format!("{ATTRIBUTE_PREFIX}{suffix}"))
}
