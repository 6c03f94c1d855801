//! `RedrivePolicy` and `RedriveAllowPolicy`, which name other queues by their ARNs.
//!
//! Each error speaks of the attribute as "it".

use quorate_service::{DeadLetterRule, Queue, SourcePolicy, excerpt};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::address::Arn;
use crate::call::Call;

/// Several times what the longest name needs, with any spacing.
const RULE_BYTES_MAX: usize = 2048;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct RedrivePolicy {
    dead_letter_target_arn: String,
    /// A number, or a string that holds one.
    max_receive_count: Value,
}

/// Reads a `RedrivePolicy`. Empty text removes the rule.
pub(super) fn rule(call: &Call<'_>, text: &str) -> Result<Option<DeadLetterRule>, String> {
    if text.is_empty() {
        return Ok(None);
    }
    if text.len() > RULE_BYTES_MAX {
        return Err(format!("it may have at most {RULE_BYTES_MAX} bytes"));
    }
    // serde would take an array for a struct.
    if !text.trim_start().starts_with('{') {
        return Err("it is not a JSON object".into());
    }

    let policy: RedrivePolicy = serde_json::from_str(text).map_err(|error| error.to_string())?;
    let count = match policy.max_receive_count {
        Value::String(text) => text,
        other => other.to_string(),
    };
    let Ok(receives_max) = count.parse() else {
        let count = excerpt(&count);
        return Err(format!(
            "its maxReceiveCount is {count}, not a whole number in its range"
        ));
    };

    let target = own_queue(call, &policy.dead_letter_target_arn)?;
    Ok(Some(DeadLetterRule {
        queue: target.name().to_owned(),
        receives_max,
    }))
}

pub(super) fn text_of(call: &Call<'_>, rule: &DeadLetterRule) -> String {
    let policy = json!({
        "deadLetterTargetArn": call.queue_arn(&rule.queue),
        "maxReceiveCount": rule.receives_max,
    });
    policy.to_string()
}

/// Checks a `RedriveAllowPolicy`, and gives it back as it is. Its queues need not exist yet.
pub(super) fn sources(call: &Call<'_>, text: &str) -> Result<String, String> {
    if !text.is_empty() {
        for arn in SourcePolicy::parse(text)?.sources {
            own_queue(call, &arn)?;
        }
    }
    Ok(text.to_owned())
}

fn own_queue(call: &Call<'_>, arn: &str) -> Result<Queue, String> {
    let queue = Arn::parse(arn).and_then(|arn| call.queue_of_arn(&arn));
    queue.ok_or_else(|| {
        let arn = excerpt(arn);
        let account = call.account();
        format!("{arn:?} is not the ARN of a queue of the account {account}")
    })
}
