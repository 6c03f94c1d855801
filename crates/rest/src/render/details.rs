//! What `detailed=true` adds to a message.

use std::borrow::Cow;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use jiff::Timestamp;
use quorate_state_machine::proto::{Attribute, DeadLetterReason, Envelope};
use quorate_state_machine::{Details, Message};
use serde::Serialize;

use super::reply::JsonText;

#[derive(Serialize)]
struct DeadLetter<'a> {
    at: Option<String>,
    claim_count: u32,
    error: Option<&'a str>,
    queue: &'a str,
    reason: &'static str,
}

/// Adds fields to an object that has some already. The message's own `claim_count` is the caller's
/// to write.
pub(super) fn write(out: &mut JsonText, message: &Message) {
    let defaults = Details::default();
    let details = message.details.as_deref().unwrap_or(&defaults);
    let envelope = Envelope::from_encoded(details.envelope.clone());
    let error = unless_empty(&details.error);

    out.raw(r#","priority":"#).value(&details.priority);
    out.raw(r#","group":"#)
        .value(&unless_empty(&envelope.group));
    out.raw(r#","attributes":{"#);
    out.each(&envelope.attributes, |out, attribute| {
        out.value(&attribute.name)
            .raw(":")
            .value(&text_of(attribute));
    });
    out.raw(r#"},"deliver_at":"#)
        .value(&details.deliver_at_ms.map(rfc_3339));
    out.raw(r#","error":"#).value(&error);

    if details.is_in_flight {
        out.raw(r#","in_flight":true"#);
    }
    if let Some(dead_letter) = &details.dead_letter {
        let reason = match dead_letter.reason {
            DeadLetterReason::MaxClaimCount => "max_claim_count",
            DeadLetterReason::Expired => "expired",
            DeadLetterReason::Rejected => "rejected",
        };
        out.raw(r#","dead_letter":"#).value(&DeadLetter {
            at: dead_letter.at_ms.map(rfc_3339),
            claim_count: dead_letter.tries,
            error,
            queue: &dead_letter.queue,
            reason,
        });
    }
}

/// REST's attributes are strings, so a binary one from SQS is shown in base64.
fn text_of(attribute: &Attribute) -> Cow<'_, str> {
    if attribute.binary.is_empty() {
        attribute.value.as_str().into()
    } else {
        BASE64_STANDARD.encode(&attribute.binary).into()
    }
}

fn unless_empty(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}

pub(super) fn rfc_3339(unix_ms: u64) -> String {
    Timestamp::from_millisecond(unix_ms as i64)
        .unwrap_or(Timestamp::MAX)
        .to_string()
}
